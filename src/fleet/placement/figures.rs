//! What a plan would do for the log that it was made from.

use serde::Serialize;

use super::{Fleet, Holdings, NodeId, Plan, Route, Workload};

#[derive(Debug, Serialize)]
pub(crate) struct Figures {
    pub requests: usize,
    pub documents: usize,
    pub groups: usize,
    /// Of one copy of each document.
    pub document_bytes: u64,
    /// The busiest node's load over the mean, each for its capacity: 1 is even.
    pub load_balance: f64,
    pub bytes_moved: u64,
    pub sessions: usize,
    /// Requests for which a session has to leave the node that it was on.
    pub redirections: usize,
    /// Of the requests from a known region, the share that a node of that region serves.
    pub local_share: Option<f64>,
    pub nodes: Vec<NodeFigures>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct NodeFigures {
    pub name: String,
    pub address: String,
    pub capacity_bytes: u64,
    pub documents: usize,
    pub stored_bytes: u64,
    pub bytes_moved: u64,
    /// Of all the bytes that are served.
    pub load_share: f64,
}

impl Figures {
    pub(crate) fn new(plan: &Plan, workload: &Workload, fleet: &Fleet, previous: &Holdings, route: Route) -> Self {
        let mut nodes = contents(plan, workload, fleet, previous);
        let (served_bytes, local_share) = load(plan, workload, fleet, route);
        let all_served_bytes = served_bytes.iter().sum::<f64>().max(1.0);
        nodes.iter_mut().zip(&served_bytes).for_each(|(node, bytes)| node.load_share = bytes / all_served_bytes);
        Self {
            requests: workload.visits.len(),
            documents: workload.documents.len(),
            groups: plan.groups.len(),
            document_bytes: workload.size_bytes(),
            load_balance: fleet.peak_to_mean(&served_bytes),
            bytes_moved: nodes.iter().map(|node| node.bytes_moved).sum(),
            sessions: workload.sessions().count(),
            redirections: redirections(plan, workload, fleet, route),
            local_share,
            nodes,
        }
    }
}

pub(super) fn contents(plan: &Plan, workload: &Workload, fleet: &Fleet, previous: &Holdings) -> Vec<NodeFigures> {
    let empty = fleet.nodes.iter().map(|node| NodeFigures {
        name: node.name.clone(),
        address: node.address.clone(),
        capacity_bytes: node.capacity_bytes,
        ..NodeFigures::default()
    });
    let mut nodes: Vec<_> = empty.collect();
    for (id, document) in workload.documents.iter().enumerate() {
        for &node in plan.holders(id) {
            nodes[node].documents += 1;
            nodes[node].stored_bytes += document.size_bytes;
            nodes[node].bytes_moved += if previous.has(id, node) { 0 } else { document.size_bytes };
        }
    }
    nodes
}

/// The bytes that each node serves if replicas share requests evenly, and the local share.
fn load(plan: &Plan, workload: &Workload, fleet: &Fleet, route: Route) -> (Vec<f64>, Option<f64>) {
    let (mut served_bytes, mut local, mut located) = (vec![0.0; fleet.nodes.len()], 0.0, 0.0);
    for visit in &workload.visits {
        let region = workload.region(visit);
        let serving = fleet.serving(plan.holders(visit.document), route, region);
        let share_bytes = workload.documents[visit.document].size_bytes as f64 / serving.len() as f64;
        serving.iter().for_each(|&node| served_bytes[node] += share_bytes);
        if region.is_some() {
            local += serving.iter().filter(|&&node| fleet.nodes[node].region == region).count() as f64
                / serving.len() as f64;
            located += 1.0;
        }
    }
    (served_bytes, (located > 0.0).then(|| local / located))
}

/// A session stays on a node for as long as that has what it asks for.
fn redirections(plan: &Plan, workload: &Workload, fleet: &Fleet, route: Route) -> usize {
    let (mut count, mut turn) = (0, 0);
    for session in workload.sessions() {
        let mut current: Option<NodeId> = None;
        for visit in session {
            let holders = plan.holders(visit.document);
            if current.is_none_or(|node| holders.binary_search(&node).is_err()) {
                count += usize::from(current.is_some());
                let serving = fleet.serving(holders, route, workload.region(visit));
                current = Some(serving[turn % serving.len()]);
                turn += 1;
            }
        }
    }
    count
}
