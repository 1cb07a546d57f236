//! What the follower's thread tells the others.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::Serialize;

use super::entries::Receipt;
use crate::tree::Position;

/// docs/fleet.md describes each.
#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct FleetStats {
    pub fleet_connected: bool,
    pub fleet_hiding_files: bool,
    pub fleet_lag_seconds: u64,
    pub fleet_lag_entries: u64,
    pub fleet_applied_entries: u64,
    pub fleet_bad_entries: u64,
    pub fleet_gaps: u64,
    pub fleet_failures: u64,
}

pub(super) struct State {
    pub stats: FleetStats,
    pub position: Position,
    /// When the node last knew that it had applied everything, or else when it was mounted.
    pub current_at: Instant,
    /// Whether the follower should try again without finishing its pause.
    pub is_wanted: bool,
    pub has_left: bool,
}

pub(super) struct Status {
    state: Mutex<State>,
    changed: Condvar,
}

impl Status {
    pub(super) fn new() -> Self {
        let (stats, position) = Default::default();
        let state = State { stats, position, current_at: Instant::now(), is_wanted: false, has_left: false };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.state.lock());
        self.changed.notify_all();
        outcome
    }

    pub(super) fn has_left(&self) -> bool {
        self.state.lock().has_left
    }

    pub(super) fn stats(&self) -> FleetStats {
        let state = self.state.lock();
        let is_current = state.stats.fleet_connected && state.stats.fleet_lag_entries == 0;
        let fleet_lag_seconds = if is_current { 0 } else { state.current_at.elapsed().as_secs() };
        FleetStats { fleet_lag_seconds, ..state.stats.clone() }
    }

    pub(super) fn pause(&self, limit: Duration) {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !state.is_wanted && !state.has_left, limit);
        state.is_wanted = false;
    }

    /// Returns whether the entry was applied in time.
    pub(super) fn await_applied(&self, receipt: Receipt, limit: Duration) -> bool {
        self.update(|state| state.is_wanted = !state.stats.fleet_connected);
        let is_applied = |state: &State| state.position.covers(receipt.epoch, receipt.id);
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !is_applied(state) && !state.has_left, limit);
        is_applied(&state)
    }
}
