//! The commands of `.hashcache/control`, and the words and values that they take.

pub(crate) mod command;
pub(crate) mod tunables;
pub(crate) mod words;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Counts the files that some commands remove.
#[derive(Debug, Clone, Default)]
pub(crate) struct RemovedCount(Arc<AtomicU64>);

impl RemovedCount {
    pub(crate) fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
