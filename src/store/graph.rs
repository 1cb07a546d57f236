//! The rows of the dependence graph: its edges, and its *sources*, which are the paths that something depends on.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Store;
use super::catalog::{List, Row};
use super::ids::IdHash;
use super::meta::{Staleness, Weight};
use crate::error::Result;

/// Beside the ids, about what the rows of an edge or a source take.
const ROW_BYTES: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum EdgeOrigin {
    Link = 0,
    /// Copied from the dependencies of a source.
    Copied = 1,
}

/// Stored under both of its ends.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub from: ByteBuf,
    pub to: ByteBuf,
    pub origin: EdgeOrigin,
    pub weight: Weight,
}

pub(crate) fn is_path(id: &[u8]) -> bool {
    id.starts_with(b"/")
}

fn source_row(path: &[u8]) -> Row {
    List::Source.row().bytes(path)
}

impl Store {
    pub(crate) fn id_hash(&self, id: &[u8]) -> IdHash {
        IdHash::new(self.backing.disks.secret(), id)
    }

    pub(crate) fn edges_from(&mut self, id: &[u8]) -> Result<Vec<Edge>> {
        self.edges_of(List::Outbound, id)
    }

    pub(crate) fn edges_to(&mut self, id: &[u8]) -> Result<Vec<Edge>> {
        self.edges_of(List::Inbound, id)
    }

    fn edges_of(&mut self, list: List, id: &[u8]) -> Result<Vec<Edge>> {
        if self.totals.edges == 0 {
            return Ok(Vec::new());
        }
        let prefix = list.row().hash(self.id_hash(id).0);
        Ok(self.backing.scan(&prefix, &prefix, usize::MAX)?.into_iter().map(|(_, edge)| edge).collect())
    }

    fn edge_rows(&self, from: &[u8], to: &[u8], origin: EdgeOrigin) -> [Row; 2] {
        let (from, to) = (self.id_hash(from).0, self.id_hash(to).0);
        [(List::Outbound, from, to), (List::Inbound, to, from)]
            .map(|(list, near, far)| list.row().hash(near).hash(far).bytes(&[origin as u8]))
    }

    fn count_graph_bytes(&mut self, id_bytes: usize, sign: i64) {
        let change = sign * (ROW_BYTES + id_bytes) as i64;
        self.totals.fixed_row_bytes = self.totals.fixed_row_bytes.saturating_add_signed(change);
    }

    pub(crate) fn edge(&mut self, from: &[u8], to: &[u8], origin: EdgeOrigin) -> Result<Option<Edge>> {
        let [row, _] = self.edge_rows(from, to, origin);
        self.backing.get(&row)
    }

    /// Adds an edge, or changes its weight.
    pub(crate) fn add_edge(&mut self, edge: &Edge) -> Result<()> {
        if self.edge(&edge.from, &edge.to, edge.origin)?.is_none() {
            self.totals.edges += 1;
            self.count_graph_bytes(2 * (edge.from.len() + edge.to.len()), 1);
        }
        for row in self.edge_rows(&edge.from, &edge.to, edge.origin) {
            self.backing.catalog.put(&row, edge);
        }
        Ok(())
    }

    pub(crate) fn remove_edge(&mut self, edge: &Edge) {
        for row in self.edge_rows(&edge.from, &edge.to, edge.origin) {
            self.backing.catalog.delete(&row);
        }
        self.totals.edges = self.totals.edges.saturating_sub(1);
        self.count_graph_bytes(2 * (edge.from.len() + edge.to.len()), -1);
        self.suspect_unused_source(&edge.from);
        if edge.origin == EdgeOrigin::Link {
            self.suspect_unused_source(&edge.to);
        }
    }

    pub(crate) fn source(&mut self, path: &[u8]) -> Result<Option<Staleness>> {
        self.backing.get(&source_row(path))
    }

    /// The sources beneath a directory's path, and that path itself.
    pub(crate) fn sources_beneath(&mut self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        let prefix = source_row(path.strip_suffix(b"/").unwrap_or(path)).bytes(b"/");
        let rows = self.backing.scan::<Staleness>(&prefix, &prefix, usize::MAX)?;
        Ok(rows.into_iter().map(|(row, _)| row[1..].to_vec()).chain([path.to_vec()]).collect())
    }

    /// Counts a source that is about to be saved for the first time.
    pub(crate) fn count_new_source(&mut self, path: &[u8]) {
        self.totals.sources += 1;
        self.count_graph_bytes(path.len(), 1);
        // Whatever asked for it may never be stored.
        self.suspect_unused_source(path);
    }

    pub(crate) fn save_source(&mut self, path: &[u8], staleness: Staleness) {
        self.backing.catalog.put(&source_row(path), &staleness);
    }

    pub(crate) fn remove_source(&mut self, path: &[u8]) {
        self.backing.catalog.delete(&source_row(path));
        self.totals.sources = self.totals.sources.saturating_sub(1);
        self.count_graph_bytes(path.len(), -1);
    }

    /// Notes that something has ceased to depend on `id`. If that is a source, the sweep checks whether it is still used.
    pub(crate) fn suspect_unused_source(&mut self, id: &[u8]) {
        if is_path(id) {
            self.backing.catalog.put(&List::UnusedSourceCandidate.row().bytes(id), &());
            self.may_have_unused_sources = true;
        }
    }

    pub(crate) fn may_have_unused_sources(&self) -> bool {
        self.may_have_unused_sources
    }

    /// The first source to check, or the first after `last`.
    pub(crate) fn next_unused_source_candidate(&mut self, last: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let list = List::UnusedSourceCandidate.row();
        let from = last.map_or(list.clone(), |last| list.clone().bytes(last).successor());
        let next = self.backing.scan::<()>(&list, &from, 1)?.pop().map(|(row, ())| row[1..].to_vec());
        if next.is_none() {
            self.may_have_unused_sources = last.is_some() && !self.backing.scan::<()>(&list, &list, 1)?.is_empty();
        }
        Ok(next)
    }

    pub(crate) fn remove_unused_source_candidate(&mut self, path: &[u8]) {
        self.backing.catalog.delete(&List::UnusedSourceCandidate.row().bytes(path));
    }
}
