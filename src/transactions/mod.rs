//! The transaction log: one line of JSON for each thing that happens to a file.
//!
//! Callers only add to a bounded queue in RAM. One thread does all the writing, and what it cannot write is counted.

mod destination;
mod queue;
mod record;
mod sink;
#[cfg(test)]
mod tests;
mod writer;

use std::num::NonZeroU32;
use std::sync::Arc;

pub(crate) use destination::Destination;
use queue::Queue;
pub(crate) use record::{Operation, Record};
pub(crate) use writer::Writer;

/// The side that the cache sees. The default one is off.
#[derive(Clone, Default)]
pub(crate) struct TransactionLog {
    /// One bit for each operation that is wanted.
    operations: u16,
    queue: Option<Arc<Queue>>,
}

/// Records since the mount.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub written: u64,
    pub dropped: u64,
}

impl TransactionLog {
    /// Records wait until a [`Writer`] is started.
    pub(crate) fn new(operations: &[Operation], records_per_flush: NonZeroU32) -> Self {
        let operations = operations.iter().fold(0, |bits, operation| bits | operation.bit());
        Self { operations, queue: Some(Arc::new(Queue::new(records_per_flush))) }
    }

    /// Ask before doing any work to make a record.
    #[inline]
    pub(crate) fn wants(&self, operation: Operation) -> bool {
        self.operations & operation.bit() != 0
    }

    /// Never waits for the file.
    pub(crate) fn add(&self, record: &Record<'_>) {
        if let Some(queue) = self.queue.as_ref().filter(|_| self.wants(record.operation)) {
            queue.add(record);
        }
    }

    /// Has the waiting records written, and then the file opened again by its name.
    pub(crate) fn reopen(&self) {
        self.queue.iter().for_each(|queue| queue.ask_to_reopen());
    }

    pub(crate) fn counts(&self) -> Counts {
        self.queue.as_ref().map(|queue| queue.counts()).unwrap_or_default()
    }
}
