//! Which nodes hold which documents, after Zhuo, Wang and Lau, "Document Replication and Distribution in Extensible
//! Geographically Distributed Web Server": group the documents, count each group's replicas, and distribute them.

mod cliques;
pub(crate) mod comparison;
mod density;
mod distribution;
pub(crate) mod emit;
mod figures;
mod grouping;
mod network;
mod nodes;
mod nodes_file;
mod previous;
#[cfg(test)]
mod tests;
mod text;
mod workload;

pub(crate) use distribution::Algorithm;
pub(crate) use figures::Figures;
use grouping::Group;
pub(crate) use grouping::Grouping;
pub(crate) use nodes::{Fleet, Route};
pub(crate) use previous::Holdings;
pub(crate) use workload::Workload;

use crate::error::{Error, Result};
use crate::units::format_size;

/// Positions in `Fleet::nodes`, `Fleet::regions`, `Workload::documents` and `Plan::groups`.
type NodeId = usize;
type RegionId = usize;
type DocumentId = usize;
type GroupId = usize;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Method {
    pub grouping: Grouping,
    pub algorithm: Algorithm,
    pub route: Route,
}

/// No node is overfilled, and every document is on at least one.
pub(crate) struct Plan {
    /// The densest first.
    groups: Vec<Group>,
    /// For each group, in ascending order.
    holders: Vec<Vec<NodeId>>,
    group_of: Vec<GroupId>,
    /// Groups that did not fit in one piece.
    pub split_groups: usize,
}

impl Plan {
    pub(crate) fn new(workload: &Workload, fleet: &Fleet, previous: &Holdings, method: Method) -> Result<Self> {
        check_room(workload, fleet)?;
        let whole = method.grouping.apply(workload);
        let (smallest_bytes, largest_bytes) = fleet.capacity_range();
        // Smaller pieces are easier to pack, down to single documents.
        for limit_bytes in [largest_bytes, smallest_bytes / 8, 0] {
            let (mut groups, split_groups) = grouping::within(&whole, workload, limit_bytes);
            groups.sort_by(|a, b| b.density().total_cmp(&a.density()));
            let replicas = density::replica_counts(&groups, fleet.capacity_bytes(), fleet.nodes.len());
            let group_of = grouping::invert(&groups, workload.documents.len());
            let task = distribution::Task {
                workload,
                fleet,
                groups: &groups,
                group_of: &group_of,
                replicas: &replicas,
                previous,
            };
            if let Some(holders) = method.algorithm.distribute(&task) {
                return Ok(Self { groups, holders, group_of, split_groups });
            }
        }
        let (size, capacity) = (format_size(workload.size_bytes()), format_size(fleet.capacity_bytes()));
        Err(Error::invalid(format!(
            "the documents take {size} of the nodes' {capacity}, and no way was found to pack them whole; \
             raise a capacity or add a node"
        )))
    }

    pub(crate) fn holders(&self, document: DocumentId) -> &[NodeId] {
        &self.holders[self.group_of[document]]
    }

    /// The densest first.
    fn documents(&self) -> impl Iterator<Item = DocumentId> {
        self.groups.iter().flat_map(|group| group.members.iter().copied())
    }
}

fn check_room(workload: &Workload, fleet: &Fleet) -> Result<()> {
    let (_, largest_bytes) = fleet.capacity_range();
    if let Some(document) = workload.documents.iter().find(|document| document.size_bytes > largest_bytes) {
        return Err(Error::invalid(format!(
            "{:?} has {} bytes, and the largest node's capacity is {largest_bytes}; \
             raise a capacity, or filter that URL out of the log",
            document.url, document.size_bytes
        )));
    }
    let (size_bytes, capacity_bytes) = (workload.size_bytes(), fleet.capacity_bytes());
    if size_bytes > capacity_bytes {
        return Err(Error::invalid(format!(
            "one copy of every document takes {}, which is {} more than the nodes' capacity of {}; \
             add capacity, or plan from a shorter log",
            format_size(size_bytes),
            format_size(size_bytes - capacity_bytes),
            format_size(capacity_bytes)
        )));
    }
    Ok(())
}
