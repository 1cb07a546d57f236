//! Replays a log through each algorithm, consistent hashing and the paper's dynamic scheme.
//!
//! A plan is made from one period and judged on the next, so no scheme knows the requests that it is measured by.

mod dynamic;
mod meter;
mod ring;

use std::time::Duration;

use clap::ValueEnum;
use meter::Meter;
use ring::Ring;
use serde::Serialize;

use super::workload::Visit;
use super::{Algorithm, Fleet, Holdings, Method, NodeId, Plan, Route, Workload, figures};
use crate::error::{Error, Result};
use crate::units::format_duration;

#[derive(Debug, Serialize)]
pub(crate) struct Outcome {
    pub scheme: String,
    /// Peak over mean, of the periods and of every ten minutes, weighted by their load.
    pub load_balance: f64,
    pub load_balance_10m: f64,
    /// Copies made ahead of requests, other than those of the first plan.
    pub bytes_moved: u64,
    /// With the whole log, when the last node joins the others. `None` if they cannot hold it, or the scheme has no rule.
    pub join_bytes_moved: Option<u64>,
}

struct Replay<'a> {
    workload: &'a Workload,
    fleet: &'a Fleet,
    /// In order of time. The first only prepares the schemes.
    periods: Vec<&'a [Visit]>,
    /// Each document's node by consistent hashing.
    homes: Vec<NodeId>,
}

/// `method` gives the way to run each algorithm.
pub(crate) fn compare(
    workload: &Workload,
    fleet: &Fleet,
    period: Duration,
    method: impl Fn(Algorithm) -> Method,
) -> Result<Vec<Outcome>> {
    let mut visits = workload.visits.clone();
    visits.sort_by_key(|visit| visit.time_secs);
    let nth_period = |visit: &Visit| u64::from(visit.time_secs - visits[0].time_secs) / period.as_secs().max(1);
    let periods: Vec<_> = visits.chunk_by(|a, b| nth_period(a) == nth_period(b)).collect();
    if periods.len() < 2 {
        let period = format_duration(period);
        return Err(Error::invalid(format!("the log covers less than {period}; give --compare a shorter period")));
    }
    super::check_room(workload, fleet)?;
    let replay = Replay { workload, fleet, periods, homes: Ring::new(&fleet.nodes).homes(workload) };
    let planned = Algorithm::value_variants().iter().map(|&algorithm| replay.planned(method(algorithm)));
    planned.chain([Ok(replay.hashed()), Ok(dynamic::replay(&replay))]).collect()
}

impl Replay<'_> {
    fn planned(&self, method: Method) -> Result<Outcome> {
        let (mut meter, mut bytes_moved) = (Meter::new(self), 0);
        let mut held = Holdings::default();
        for (nth, pair) in self.periods.windows(2).enumerate() {
            let (past, originals) = self.workload.part(pair[0]);
            let previous = Holdings(originals.iter().map(|&document| held.of(document).to_vec()).collect());
            let plan = Plan::new(&past, self.fleet, &previous, method)?;
            bytes_moved += if nth == 0 { 0 } else { moved_bytes(&plan, &past, self.fleet, &previous) };
            held = Holdings(vec![Vec::new(); self.homes.len()]);
            originals.iter().enumerate().for_each(|(id, &original)| held.0[original] = plan.holders(id).to_vec());
            for visit in pair[1] {
                match held.of(visit.document) {
                    [] => meter.serve(visit, &[self.homes[visit.document]], method.route),
                    holders => meter.serve(visit, holders, method.route),
                };
            }
            meter.end_period();
        }
        Ok(meter.outcome(method.algorithm.name(), bytes_moved, self.planned_join(method)))
    }

    fn without_last_node(&self) -> Option<Fleet> {
        let mut fleet = self.fleet.clone();
        fleet.nodes.pop();
        (!fleet.nodes.is_empty()).then_some(fleet)
    }

    fn planned_join(&self, method: Method) -> Option<u64> {
        let before = Plan::new(self.workload, &self.without_last_node()?, &Holdings::default(), method).ok()?;
        let previous = Holdings((0..self.homes.len()).map(|document| before.holders(document).to_vec()).collect());
        let after = Plan::new(self.workload, self.fleet, &previous, method).ok()?;
        Some(moved_bytes(&after, self.workload, self.fleet, &previous))
    }

    fn hashed(&self) -> Outcome {
        let mut meter = Meter::new(self);
        for &period in &self.periods[1..] {
            for visit in period {
                meter.serve(visit, &[self.homes[visit.document]], Route::RoundRobin);
            }
            meter.end_period();
        }
        let join_bytes = self.without_last_node().map(|fleet| {
            let before = Ring::new(&fleet.nodes).homes(self.workload);
            let moved = (0..before.len()).filter(|&document| before[document] != self.homes[document]);
            moved.map(|document| self.workload.documents[document].size_bytes).sum()
        });
        meter.outcome("consistent-hashing".into(), 0, join_bytes)
    }
}

fn moved_bytes(plan: &Plan, workload: &Workload, fleet: &Fleet, previous: &Holdings) -> u64 {
    figures::contents(plan, workload, fleet, previous).iter().map(|node| node.bytes_moved).sum()
}
