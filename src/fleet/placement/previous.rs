//! What the nodes hold before a plan takes effect.

use std::path::Path;

use foldhash::HashMap;
use serde::Deserialize;

use super::{DocumentId, Fleet, NodeId, Workload, text};
use crate::error::{Error, Result};

/// The nodes that have each document, in ascending order.
#[derive(Default)]
pub(crate) struct Holdings(pub(super) Vec<Vec<NodeId>>);

#[derive(Deserialize)]
#[serde(expecting = "an object with `placement`")]
struct Saved<'a> {
    #[serde(borrow)]
    placement: HashMap<String, Vec<&'a str>>,
}

impl Holdings {
    /// From the output of `--json`. Nodes that have left and URLs that are no longer asked for do not matter.
    pub(crate) fn read(path: &Path, workload: &Workload, fleet: &Fleet) -> Result<Self> {
        let text = text::read(path)?;
        let Saved { placement } = serde_json::from_str(&text).map_err(|error| {
            Error::invalid(format!("{} is not a plan ({error}); give the output of `plan --json`", path.display()))
        })?;
        let ids: HashMap<&str, NodeId> = fleet.nodes.iter().map(|node| node.name.as_str()).zip(0..).collect();
        let holders = workload.documents.iter().map(|document| {
            let names = placement.get(&document.url).into_iter().flatten();
            let mut nodes: Vec<_> = names.filter_map(|name| ids.get(name).copied()).collect();
            nodes.sort_unstable();
            nodes.dedup();
            nodes
        });
        Ok(Self(holders.collect()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(Vec::is_empty)
    }

    pub(super) fn of(&self, document: DocumentId) -> &[NodeId] {
        self.0.get(document).map_or(&[], Vec::as_slice)
    }

    pub(super) fn has(&self, document: DocumentId, node: NodeId) -> bool {
        self.of(document).binary_search(&node).is_ok()
    }
}
