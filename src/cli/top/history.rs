//! The latest samples of the counters.

use std::collections::VecDeque;
use std::time::Instant;

use crate::cli::stats::Counters;

/// More than any graph is wide.
const MAX_SAMPLES: usize = 400;

/// Oldest first, and never empty.
pub(super) struct History(VecDeque<(Instant, Counters)>);

impl History {
    pub(super) fn new(time: Instant, first: Counters) -> Self {
        Self([(time, first)].into())
    }

    pub(super) fn add(&mut self, time: Instant, counters: Counters) {
        // The cache has been mounted anew.
        if counters.get("uptime_seconds") < self.last().get("uptime_seconds") {
            self.0.clear();
        }
        if self.0.len() == MAX_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back((time, counters));
    }

    pub(super) fn last(&self) -> &Counters {
        &self.0[self.0.len() - 1].1
    }

    pub(super) fn last_time(&self) -> Instant {
        self.0[self.0.len() - 1].0
    }

    /// How much a counter rose over up to `count` of the latest intervals, and in how many seconds.
    pub(super) fn rise(&self, key: &str, count: usize) -> (u64, f64) {
        self.between(key, (self.0.len() - 1).saturating_sub(count), self.0.len() - 1)
    }

    fn between(&self, key: &str, first: usize, last: usize) -> (u64, f64) {
        let ((start, before), (end, after)) = (&self.0[first], &self.0[last]);
        (after.get(key).saturating_sub(before.get(key)), end.duration_since(*start).as_secs_f64())
    }

    /// A counter's rise a second in up to `count` of the latest intervals, oldest first.
    pub(super) fn rates(&self, key: &str, count: usize) -> Vec<f64> {
        let ends = self.0.len().saturating_sub(count).max(1)..self.0.len();
        ends.map(|end| self.between(key, end - 1, end)).map(|(rise, secs)| rise as f64 / secs.max(1e-3)).collect()
    }
}
