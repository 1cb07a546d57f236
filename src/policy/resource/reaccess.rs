//! WLRU-n: the mean time between uses, with weights that fall with age, so that no history is needed.

use serde::{Deserialize, Serialize};

/// The weight of the past against the latest gap.
const ALPHA: f64 = 0.5;

/// In ticks of any clock that does not go back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reaccess {
    pub mean_ticks: u64,
    pub used_at_tick: u64,
}

impl Reaccess {
    /// The expected time to the next use. It grows while there is none.
    pub(crate) fn estimate_ticks(self, now_tick: u64) -> f64 {
        let idle_ticks = now_tick.saturating_sub(self.used_at_tick) as f64;
        ((1.0 - ALPHA) * idle_ticks + ALPHA * self.mean_ticks as f64).max(1.0)
    }

    /// The estimate after `uses` more uses, which are taken to be evenly spread and to end now.
    pub(crate) fn after(self, uses: u8, now_tick: u64) -> Self {
        if uses == 0 {
            return self;
        }
        let gap_ticks = now_tick.saturating_sub(self.used_at_tick) as f64 / f64::from(uses);
        let past = ALPHA.powi(uses.into());
        Self { mean_ticks: ((1.0 - past) * gap_ticks + past * self.mean_ticks as f64) as u64, used_at_tick: now_tick }
    }
}
