//! The dependence graph, in the catalog.
//!
//! Most of it is not here: a plain file's dependencies are in its head. Here are the edges that `link` makes, and the
//! *sources*, paths that something depends on. A source's own dependencies are copied here as edges, so that a change
//! passes through it without a sweep, and still does after its file has been evicted.

use std::collections::{BTreeMap, BTreeSet};

use serde_bytes::ByteBuf;

use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::graph::{Edge, EdgeOrigin, is_path};
use crate::store::ids::IdHash;
use crate::store::listings::dependents_row;
use crate::store::meta::{Staleness, Weight, Xattrs};

/// The most ids that one `changed` may reach through links.
pub(crate) const MAX_REACH: usize = 100_000;
/// A source with more sources than this behind it is kept without looking further.
const MAX_SEARCH: usize = 256;

/// Where one change leads.
#[derive(Default)]
pub(crate) struct Reach {
    /// The ids that change, the first included.
    pub ids: BTreeSet<IdHash>,
    /// The sources that it came to, with their staleness unless that reached the threshold.
    sources: BTreeMap<ByteBuf, Option<Staleness>>,
    /// The files that it came to by links, which their heads know nothing of.
    pub linked: Vec<(ByteBuf, Weight)>,
}

pub(crate) struct Graph<'a>(pub &'a mut Store);

impl Graph<'_> {
    pub(crate) fn unlink(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        for origin in [EdgeOrigin::Link, EdgeOrigin::Copied] {
            if let Some(edge) = self.0.edge(from, to, origin)? {
                self.0.remove_edge(&edge);
            }
        }
        Ok(())
    }

    /// Removes every edge of `id`.
    pub(crate) fn forget(&mut self, id: &[u8]) -> Result<()> {
        self.0.edges_from(id)?.iter().for_each(|edge| self.0.remove_edge(edge));
        self.0.edges_to(id)?.iter().for_each(|edge| self.0.remove_edge(edge));
        Ok(())
    }

    /// Makes `path` a source, with the dependencies of the file that is there now.
    pub(crate) fn describe(&mut self, path: &[u8], file: Option<&Xattrs>) -> Result<()> {
        if self.0.source(path)?.is_none() {
            self.0.count_new_source(path);
        }
        self.0.save_source(path, file.map(|xattrs| xattrs.staleness).unwrap_or_default());
        self.drop_copies(path)?;
        file.iter().flat_map(|xattrs| &xattrs.depends).filter(|dependency| dependency.id != path).try_for_each(
            |dependency| {
                self.0.add_edge(&Edge {
                    from: dependency.id.clone(),
                    to: ByteBuf::from(path),
                    origin: EdgeOrigin::Copied,
                    weight: dependency.weight,
                })
            },
        )
    }

    fn drop_copies(&mut self, path: &[u8]) -> Result<()> {
        let inbound = self.0.edges_to(path)?;
        inbound.iter().filter(|edge| edge.origin == EdgeOrigin::Copied).for_each(|edge| self.0.remove_edge(edge));
        Ok(())
    }

    /// Whether a change to `path` can still reach a stored file, one that `is_awaited`, or a link.
    fn matters(&mut self, path: &[u8], is_awaited: impl Fn(&[u8]) -> bool) -> Result<Option<bool>> {
        let (mut seen, mut next) = (BTreeSet::from([ByteBuf::from(path)]), vec![ByteBuf::from(path)]);
        let mut waits = false;
        while let Some(path) = next.pop() {
            let dependents = dependents_row(self.0.id_hash(&path));
            if seen.len() > MAX_SEARCH || !self.0.members(&dependents, 1)?.is_empty() {
                return Ok(Some(true));
            }
            let (outbound, inbound) = (self.0.edges_from(&path)?, self.0.edges_to(&path)?);
            if outbound.iter().chain(&inbound).any(|edge| edge.origin == EdgeOrigin::Link) {
                return Ok(Some(true));
            }
            waits |= is_awaited(&path);
            next.extend(outbound.into_iter().map(|edge| edge.to).filter(|to| seen.insert(to.clone())));
        }
        Ok((!waits).then_some(false))
    }

    /// Drops a source that may be unused, if no change to it can reach anything. Returns whether that could be decided yet.
    pub(crate) fn drop_if_unused(&mut self, path: &[u8], is_awaited: impl Fn(&[u8]) -> bool) -> Result<bool> {
        let matters = if self.0.source(path)?.is_some() { self.matters(path, is_awaited)? } else { Some(true) };
        if matters == Some(false) {
            self.drop_copies(path)?;
            self.0.remove_source(path);
        }
        if matters.is_some() {
            self.0.remove_unused_source_candidate(path);
        }
        Ok(matters.is_some())
    }

    /// Follows a change to `id`. Each id changes once, so cycles end. Nothing is changed yet.
    pub(crate) fn reach(&mut self, id: &[u8], most_ids: usize) -> Result<Reach> {
        let mut reach = Reach { ids: BTreeSet::from([self.0.id_hash(id)]), ..Reach::default() };
        // Only links count toward the limit. Any user can make files depend on one another.
        let (mut next, mut linked_ids) = (vec![ByteBuf::from(id)], 1);
        while let Some(id) = next.pop() {
            for edge in self.0.edges_from(&id)? {
                let to = self.0.id_hash(&edge.to);
                if !reach.ids.contains(&to) && (!is_path(&edge.to) || self.reaches_threshold(&edge, &mut reach)?) {
                    reach.ids.insert(to);
                    linked_ids += usize::from(edge.origin == EdgeOrigin::Link);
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

    fn reaches_threshold(&mut self, edge: &Edge, reach: &mut Reach) -> Result<bool> {
        let known = reach.sources.get(&edge.to).copied().flatten();
        let mut staleness = match known {
            Some(staleness) => staleness,
            None => self.0.source(&edge.to)?.unwrap_or_default(),
        };
        let is_out = staleness.add(edge.weight);
        reach.sources.insert(edge.to.clone(), (!is_out).then_some(staleness));
        if edge.origin == EdgeOrigin::Link {
            reach.linked.push((edge.to.clone(), edge.weight));
        }
        Ok(is_out)
    }

    /// Records what a change did to the sources that it came to.
    pub(crate) fn record_staleness(&mut self, reach: &Reach) -> Result<()> {
        for (path, staleness) in &reach.sources {
            match staleness {
                Some(staleness) => self.0.save_source(path, *staleness),
                None => self.describe(path, None)?,
            }
        }
        Ok(())
    }
}
