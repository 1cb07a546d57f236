//! How the requests have ended, for `GET /metrics`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Purged,
    /// The client had neither the token nor an allowed address.
    Denied,
    /// The request was not understood, or passed a limit.
    Rejected,
    /// The mount did not confirm the purge.
    Failed,
}

impl Outcome {
    const ALL: [Self; 4] = [Self::Purged, Self::Denied, Self::Rejected, Self::Failed];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Purged => "purged",
            Self::Denied => "denied",
            Self::Rejected => "rejected",
            Self::Failed => "failed",
        }
    }
}

#[derive(Default)]
pub(super) struct Counters([AtomicU64; Outcome::ALL.len()]);

impl Counters {
    /// Returns the new count.
    pub(super) fn add(&self, outcome: Outcome) -> u64 {
        self.0[outcome as usize].fetch_add(1, Relaxed) + 1
    }

    /// In Prometheus's text format.
    pub(super) fn render(&self) -> String {
        let name = "hashcachefs_serve_requests_total";
        let mut text = format!("# HELP {name} Purge requests, by how they ended.\n# TYPE {name} counter\n");
        for outcome in Outcome::ALL {
            text += &format!("{name}{{outcome=\"{}\"}} {}\n", outcome.name(), self.0[outcome as usize].load(Relaxed));
        }
        text
    }
}
