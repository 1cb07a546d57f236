//! Dispatches the requests of a replay, and measures how evenly they fall.

use foldhash::HashMap;

use super::{Fleet, NodeId, Outcome, Replay, Route, Visit};

const WINDOW_SECS: u32 = 600;

pub(super) struct Meter<'a> {
    replay: &'a Replay<'a>,
    /// Each set of nodes takes turns by itself, as an upstream does.
    turns: HashMap<Vec<NodeId>, usize>,
    nth_window: u32,
    windows: Balance,
    periods: Balance,
}

/// The paper's load balance metric: the mean of peak-to-mean ratios, weighted by load.
struct Balance {
    served_bytes: Vec<f64>,
    weighted_sum: f64,
    all_bytes: f64,
}

impl<'a> Meter<'a> {
    pub(super) fn new(replay: &'a Replay<'a>) -> Self {
        let balance =
            || Balance { served_bytes: vec![0.0; replay.fleet.nodes.len()], weighted_sum: 0.0, all_bytes: 0.0 };
        Self { replay, turns: HashMap::default(), nth_window: 0, windows: balance(), periods: balance() }
    }

    /// Returns the node whose turn it was.
    pub(super) fn serve(&mut self, visit: &Visit, holders: &[NodeId], route: Route) -> NodeId {
        let Replay { workload, fleet, .. } = self.replay;
        if std::mem::replace(&mut self.nth_window, visit.time_secs / WINDOW_SECS) != self.nth_window {
            self.windows.sample(fleet);
        }
        let serving = fleet.serving(holders, route, workload.region(visit));
        let turn = self.turns.entry(serving.clone()).or_default();
        let node = serving[*turn % serving.len()];
        *turn += 1;
        let size_bytes = workload.documents[visit.document].size_bytes as f64;
        self.windows.served_bytes[node] += size_bytes;
        self.periods.served_bytes[node] += size_bytes;
        node
    }

    pub(super) fn end_period(&mut self) {
        self.periods.sample(self.replay.fleet);
    }

    pub(super) fn outcome(mut self, scheme: String, bytes_moved: u64, join_bytes_moved: Option<u64>) -> Outcome {
        self.windows.sample(self.replay.fleet);
        let (load_balance, load_balance_10m) = (self.periods.mean(), self.windows.mean());
        Outcome { scheme, load_balance, load_balance_10m, bytes_moved, join_bytes_moved }
    }
}

impl Balance {
    fn sample(&mut self, fleet: &Fleet) {
        let bytes: f64 = self.served_bytes.iter().sum();
        self.weighted_sum += bytes * fleet.peak_to_mean(&self.served_bytes);
        self.all_bytes += bytes;
        self.served_bytes.fill(0.0);
    }

    fn mean(&self) -> f64 {
        if self.all_bytes > 0.0 { self.weighted_sum / self.all_bytes } else { 1.0 }
    }
}
