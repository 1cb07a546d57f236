//! Consistent hashing, with as many points for each node as nginx has.

use siphasher::sip::SipHasher13;

use crate::fleet::placement::nodes::Node;
use crate::fleet::placement::{NodeId, Workload};

/// For a node with the capacity of the first.
const POINTS: f64 = 160.0;
const MAX_POINTS: u64 = 16_000;

pub(super) struct Ring(Vec<(u64, NodeId)>);

impl Ring {
    pub(super) fn new(nodes: &[Node]) -> Self {
        let mut points = Vec::new();
        for (id, node) in nodes.iter().enumerate() {
            let count = (POINTS * node.capacity_bytes as f64 / nodes[0].capacity_bytes as f64) as u64;
            let point = |nth| (SipHasher13::new_with_keys(1, nth).hash(node.name.as_bytes()), id);
            points.extend((0..count.clamp(1, MAX_POINTS)).map(point));
        }
        points.sort_unstable();
        Self(points)
    }

    /// The node of each document.
    pub(super) fn homes(&self, workload: &Workload) -> Vec<NodeId> {
        let hashes = workload.documents.iter().map(|document| SipHasher13::new().hash(document.url.as_bytes()));
        hashes.map(|hash| self.0[self.0.partition_point(|&(point, _)| point < hash) % self.0.len()].1).collect()
    }
}
