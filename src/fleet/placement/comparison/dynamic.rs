//! The dynamic scheme that the paper compares itself with, from DC-Apache.
//!
//! Each document has an owner, here by consistent hashing. Every half hour each owner makes one change: if it is
//! overloaded, it copies its busiest document to the idlest node with room; if not, it revokes its busiest replica from
//! a node that is overloaded.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Meter, NodeId, Outcome, Replay, Route};
use crate::fleet::placement::DocumentId;

const CHECK_SECS: u32 = 1800;
/// Times the mean load.
const OVERLOAD: f64 = 1.5;

struct Scheme<'a> {
    replay: &'a Replay<'a>,
    /// The owner first.
    holders: Vec<Vec<NodeId>>,
    stored_bytes: Vec<u64>,
    /// Since the last check, by node and by document.
    served_bytes: Vec<f64>,
    demand_bytes: BTreeMap<DocumentId, u64>,
    bytes_moved: u64,
}

pub(super) fn replay(replay: &Replay<'_>) -> Outcome {
    let mut scheme = Scheme::new(replay);
    let (mut meter, mut nth_check) = (Meter::new(replay), 0);
    for (nth, &period) in replay.periods.iter().enumerate() {
        for visit in period {
            if std::mem::replace(&mut nth_check, visit.time_secs / CHECK_SECS) != nth_check {
                scheme.check();
            }
            let node = meter.serve(visit, &scheme.holders[visit.document], Route::RoundRobin);
            let size_bytes = scheme.size_bytes(visit.document);
            scheme.served_bytes[node] += size_bytes as f64;
            let demand_bytes = scheme.demand_bytes.entry(visit.document).or_default();
            *demand_bytes = demand_bytes.saturating_add(size_bytes);
        }
        meter.end_period();
        if nth == 0 {
            (meter, scheme.bytes_moved) = (Meter::new(replay), 0);
        }
    }
    meter.outcome("dynamic".into(), scheme.bytes_moved, None)
}

impl<'a> Scheme<'a> {
    fn new(replay: &'a Replay<'a>) -> Self {
        let mut stored_bytes = vec![0; replay.fleet.nodes.len()];
        for (document, &home) in replay.workload.documents.iter().zip(&replay.homes) {
            stored_bytes[home] += document.size_bytes;
        }
        let (holders, served_bytes) =
            (replay.homes.iter().map(|&home| vec![home]).collect(), vec![0.0; stored_bytes.len()]);
        Self { replay, holders, stored_bytes, served_bytes, demand_bytes: BTreeMap::new(), bytes_moved: 0 }
    }

    fn size_bytes(&self, document: DocumentId) -> u64 {
        self.replay.workload.documents[document].size_bytes
    }

    /// Over the mean, for its capacity.
    fn load(&self, node: NodeId) -> f64 {
        let fleet = self.replay.fleet;
        let share = self.served_bytes[node] / self.served_bytes.iter().sum::<f64>();
        share * fleet.capacity_bytes() as f64 / fleet.nodes[node].capacity_bytes as f64
    }

    fn check(&mut self) {
        let mut busiest: Vec<_> = std::mem::take(&mut self.demand_bytes).into_iter().collect();
        busiest.sort_by_key(|&(document, bytes)| Reverse(bytes / self.holders[document].len() as u64));
        let mut has_acted = vec![false; self.served_bytes.len()];
        for (document, demand_bytes) in busiest {
            let owner = self.holders[document][0];
            if !has_acted[owner] {
                let changed =
                    if self.load(owner) > OVERLOAD { self.with_copy(document) } else { self.revoked(document) };
                if let Some(holders) = changed {
                    self.spread(document, -(demand_bytes as f64));
                    self.hold(document, holders);
                    self.spread(document, demand_bytes as f64);
                    has_acted[owner] = true;
                }
            }
        }
        self.served_bytes.fill(0.0);
    }

    fn with_copy(&self, document: DocumentId) -> Option<Vec<NodeId>> {
        let (holders, nodes) = (&self.holders[document], &self.replay.fleet.nodes);
        let has_room = |node: NodeId| self.stored_bytes[node] + self.size_bytes(document) <= nodes[node].capacity_bytes;
        let idle = (0..nodes.len()).filter(|&node| has_room(node) && !holders.contains(&node) && self.load(node) < 1.0);
        let idlest = idle.min_by(|&a, &b| self.load(a).total_cmp(&self.load(b)))?;
        Some([holders, &[idlest][..]].concat())
    }

    fn revoked(&self, document: DocumentId) -> Option<Vec<NodeId>> {
        let holders = &self.holders[document];
        let overloaded = holders[1..].iter().find(|&&node| self.load(node) > OVERLOAD)?;
        Some(holders.iter().copied().filter(|node| node != overloaded).collect())
    }

    fn hold(&mut self, document: DocumentId, holders: Vec<NodeId>) {
        let size_bytes = self.size_bytes(document);
        self.bytes_moved += if holders.len() > self.holders[document].len() { size_bytes } else { 0 };
        self.holders[document].iter().for_each(|&node| self.stored_bytes[node] -= size_bytes);
        holders.iter().for_each(|&node| self.stored_bytes[node] += size_bytes);
        self.holders[document] = holders;
    }

    /// Adds load to a document's holders, so that the next owner decides on what this one has changed.
    fn spread(&mut self, document: DocumentId, bytes: f64) {
        let holders = &self.holders[document];
        holders.iter().for_each(|&node| self.served_bytes[node] += bytes / holders.len() as f64);
    }
}
