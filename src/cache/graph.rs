//! The dependence graph, in the catalog.
//!
//! Most of it is not here: a plain file's dependencies are in its head. Here are the edges that `link` makes, and the
//! *sources*, paths that something depends on. A source's own dependencies are copied here as edges, so that a change
//! passes through it without a sweep, and still does after its file has been evicted.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::catalog::{List, Row};
use crate::store::ids::IdHash;
use crate::store::listings::dependents_row;
use crate::store::meta::{Hints, Wear, Weight};

/// The most ids that one `changed` may reach through links.
pub(crate) const MAX_REACH: usize = 100_000;
/// A source with more sources than this behind it is kept without looking further.
const MAX_SEARCH: usize = 256;
/// Beside the ids, about what the rows of an edge or a source take.
const ROW_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    Link = 0,
    /// Copied from the dependencies of a source.
    Copied = 1,
}

/// Stored under both of its ends.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub from: ByteBuf,
    pub to: ByteBuf,
    pub origin: Origin,
    pub weight: Weight,
}

/// Where one change leads.
#[derive(Default)]
pub(crate) struct Reach {
    /// The ids that change, the first included.
    pub ids: BTreeSet<IdHash>,
    /// The sources that it came to, with their wear unless that reached the threshold.
    sources: BTreeMap<ByteBuf, Option<Wear>>,
    /// The files that it came to by links, which their heads know nothing of.
    pub linked: Vec<(ByteBuf, Weight)>,
}

pub(crate) fn is_path(id: &[u8]) -> bool {
    id.starts_with(b"/")
}

fn source_row(path: &[u8]) -> Row {
    List::Source.row().bytes(path)
}

pub(crate) struct Graph<'a>(pub &'a mut Store);

impl Graph<'_> {
    pub(crate) fn hash(&self, id: &[u8]) -> IdHash {
        IdHash::new(self.0.backing.disks.secret(), id)
    }

    fn edges(&mut self, list: List, id: &[u8]) -> Result<Vec<Edge>> {
        if self.0.totals.edges == 0 {
            return Ok(Vec::new());
        }
        let prefix = list.row().hash(self.hash(id).0);
        Ok(self.0.backing.scan(&prefix, &prefix, usize::MAX)?.into_iter().map(|(_, edge)| edge).collect())
    }

    fn rows(&self, from: &[u8], to: &[u8], origin: Origin) -> [Row; 2] {
        let (from, to) = (self.hash(from).0, self.hash(to).0);
        [(List::Outbound, from, to), (List::Inbound, to, from)]
            .map(|(list, near, far)| list.row().hash(near).hash(far).bytes(&[origin as u8]))
    }

    fn count_bytes(&mut self, id_bytes: usize, sign: i64) {
        let totals = &mut self.0.totals;
        totals.fixed_row_bytes = totals.fixed_row_bytes.saturating_add_signed(sign * (ROW_BYTES + id_bytes) as i64);
    }

    /// Adds an edge, or changes its weight.
    pub(crate) fn add(&mut self, edge: &Edge) -> Result<()> {
        let rows = self.rows(&edge.from, &edge.to, edge.origin);
        if self.0.backing.get::<Edge>(&rows[0])?.is_none() {
            self.0.totals.edges += 1;
            self.count_bytes(2 * (edge.from.len() + edge.to.len()), 1);
        }
        rows.iter().for_each(|row| self.0.backing.catalog.put(row, edge));
        Ok(())
    }

    fn remove(&mut self, edge: &Edge) {
        self.rows(&edge.from, &edge.to, edge.origin).iter().for_each(|row| self.0.backing.catalog.delete(row));
        self.0.totals.edges = self.0.totals.edges.saturating_sub(1);
        self.count_bytes(2 * (edge.from.len() + edge.to.len()), -1);
        self.doubt(&edge.from);
        if edge.origin == Origin::Link {
            self.doubt(&edge.to);
        }
    }

    fn doubt(&mut self, id: &[u8]) {
        if is_path(id) {
            self.0.doubt(id);
        }
    }

    pub(crate) fn unlink(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        for origin in [Origin::Link, Origin::Copied] {
            let [row, _] = self.rows(from, to, origin);
            self.0.backing.get::<Edge>(&row)?.inspect(|edge| self.remove(edge));
        }
        Ok(())
    }

    /// Removes every edge of `id`.
    pub(crate) fn forget(&mut self, id: &[u8]) -> Result<()> {
        for list in [List::Outbound, List::Inbound] {
            self.edges(list, id)?.iter().for_each(|edge| self.remove(edge));
        }
        Ok(())
    }

    pub(crate) fn source(&mut self, path: &[u8]) -> Result<Option<Wear>> {
        self.0.backing.get(&source_row(path))
    }

    /// The sources at or beneath a directory's path.
    pub(crate) fn sources_beneath(&mut self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        let prefix = source_row(path.strip_suffix(b"/").unwrap_or(path)).bytes(b"/");
        let rows = self.0.backing.scan::<Wear>(&prefix, &prefix, usize::MAX)?;
        Ok(rows.into_iter().map(|(row, _)| row[1..].to_vec()).chain([path.to_vec()]).collect())
    }

    /// Makes `path` a source, with the dependencies of the file that is there now.
    pub(crate) fn describe(&mut self, path: &[u8], file: Option<&Hints>) -> Result<()> {
        if self.source(path)?.is_none() {
            self.0.totals.sources += 1;
            self.count_bytes(path.len(), 1);
            // Whatever asked for it may never be stored.
            self.doubt(path);
        }
        self.0.backing.catalog.put(&source_row(path), &file.map(|hints| hints.wear).unwrap_or_default());
        self.drop_copies(path)?;
        file.iter().flat_map(|hints| &hints.depends).filter(|dependency| dependency.id != path).try_for_each(
            |dependency| {
                self.add(&Edge {
                    from: dependency.id.clone(),
                    to: ByteBuf::from(path),
                    origin: Origin::Copied,
                    weight: dependency.weight,
                })
            },
        )
    }

    fn drop_copies(&mut self, path: &[u8]) -> Result<()> {
        let inbound = self.edges(List::Inbound, path)?;
        inbound.iter().filter(|edge| edge.origin == Origin::Copied).for_each(|edge| self.remove(edge));
        Ok(())
    }

    /// Whether a change to `path` can still reach a stored file, one that `is_awaited`, or a link.
    fn matters(&mut self, path: &[u8], is_awaited: impl Fn(&[u8]) -> bool) -> Result<Option<bool>> {
        let (mut seen, mut next) = (BTreeSet::from([ByteBuf::from(path)]), vec![ByteBuf::from(path)]);
        let mut waits = false;
        while let Some(path) = next.pop() {
            let dependents = dependents_row(self.hash(&path));
            if seen.len() > MAX_SEARCH || !self.0.members(&dependents, 1)?.is_empty() {
                return Ok(Some(true));
            }
            let (outbound, inbound) = (self.edges(List::Outbound, &path)?, self.edges(List::Inbound, &path)?);
            if outbound.iter().chain(&inbound).any(|edge| edge.origin == Origin::Link) {
                return Ok(Some(true));
            }
            waits |= is_awaited(&path);
            next.extend(outbound.into_iter().map(|edge| edge.to).filter(|to| seen.insert(to.clone())));
        }
        Ok((!waits).then_some(false))
    }

    /// Drops a doubted source if it no longer matters. Returns whether that could be decided yet.
    pub(crate) fn resolve_doubt(&mut self, path: &[u8], is_awaited: impl Fn(&[u8]) -> bool) -> Result<bool> {
        let matters = if self.source(path)?.is_some() { self.matters(path, is_awaited)? } else { Some(true) };
        if matters == Some(false) {
            self.drop_copies(path)?;
            self.0.backing.catalog.delete(&source_row(path));
            self.0.totals.sources = self.0.totals.sources.saturating_sub(1);
            self.count_bytes(path.len(), -1);
        }
        if matters.is_some() {
            self.0.backing.catalog.delete(&List::Doubt.row().bytes(path));
        }
        Ok(matters.is_some())
    }

    /// Follows a change to `id`. Each id changes once, so cycles end. Nothing is changed yet.
    pub(crate) fn reach(&mut self, id: &[u8], most_ids: usize) -> Result<Reach> {
        let mut reach = Reach { ids: BTreeSet::from([self.hash(id)]), ..Reach::default() };
        // Only links count toward the limit. Any user can make files depend on one another.
        let (mut next, mut linked_ids) = (vec![ByteBuf::from(id)], 1);
        while let Some(id) = next.pop() {
            for edge in self.edges(List::Outbound, &id)? {
                let to = self.hash(&edge.to);
                if !reach.ids.contains(&to) && (!is_path(&edge.to) || self.wears_out(&edge, &mut reach)?) {
                    reach.ids.insert(to);
                    linked_ids += usize::from(edge.origin == Origin::Link);
                    next.push(edge.to);
                }
            }
            if linked_ids > most_ids {
                return Err(Error::invalid(format!(
                    "that change reaches over {most_ids} ids; change nearer ones, or use `clear`"
                )));
            }
        }
        Ok(reach)
    }

    fn wears_out(&mut self, edge: &Edge, reach: &mut Reach) -> Result<bool> {
        let known = reach.sources.get(&edge.to).copied().flatten();
        let mut wear = match known {
            Some(wear) => wear,
            None => self.source(&edge.to)?.unwrap_or_default(),
        };
        let is_out = wear.add(edge.weight);
        reach.sources.insert(edge.to.clone(), (!is_out).then_some(wear));
        if edge.origin == Origin::Link {
            reach.linked.push((edge.to.clone(), edge.weight));
        }
        Ok(is_out)
    }

    /// Records what a change did to the sources that it came to.
    pub(crate) fn wear(&mut self, reach: &Reach) -> Result<()> {
        for (path, wear) in &reach.sources {
            match wear {
                Some(wear) => self.0.backing.catalog.put(&source_row(path), wear),
                None => self.describe(path, None)?,
            }
        }
        Ok(())
    }
}
