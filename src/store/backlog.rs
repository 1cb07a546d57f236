//! The work that a store has waiting for background threads, and the RAM and room that this work takes meanwhile.

use std::sync::Arc;

use super::Store;
use super::read_ahead::SharedRead;

/// Which background threads the store has work for.
pub(crate) struct PendingIo {
    pub wants_merge: bool,
    pub wants_read_ahead: bool,
    /// There is a bit for each disk that has a batch to write.
    pub disks_to_flush: u64,
}

impl Store {
    pub(crate) fn pending_io(&self) -> PendingIo {
        let mut disks_to_flush = 0;
        for disk in 0..self.layout().disks.len() {
            disks_to_flush |= u64::from(self.backing.log.next_batch(disk).is_some()) << disk;
        }
        PendingIo {
            wants_merge: self.backing.catalog.merge_count(None) > 0,
            wants_read_ahead: self.backing.read_ahead.has_unstarted(),
            disks_to_flush,
        }
    }

    /// Whether RAM is in use that `review_buffers` or `offer_cached_pages` will give back if nobody wants it again.
    pub(crate) fn holds_buffers(&self) -> bool {
        self.backing.reader.read_cache.is_touched()
            || self.backing.log.spares.count() > 0
            || !self.backing.read_ahead.is_empty()
    }

    /// Frees the buffers that nobody has wanted since the last call.
    pub(crate) fn review_buffers(&mut self) {
        self.backing.read_ahead.review();
        self.backing.log.spares.review();
    }

    /// Lets the kernel take back the pages of the read cache when it is short of RAM.
    pub(crate) fn offer_cached_pages(&mut self) {
        self.backing.reader.read_cache.offer();
    }

    pub(crate) fn start_read_ahead(&mut self) -> Option<Arc<SharedRead>> {
        self.backing.read_ahead.start_one()
    }

    /// Whether more batches wait for the disks than their share of RAM allows.
    pub(crate) fn is_write_queue_full(&self) -> bool {
        self.backing.log.write_queue_bytes > self.budget.write_queue_bytes
    }

    /// Queues all that was appended for the disks, and returns the number that the next batch will have.
    pub(crate) fn finish_batches(&mut self) -> u64 {
        self.backing.log.finish_batches();
        self.backing.log.batches
    }

    /// How many heads are on their way from the log to the disk table, and their room in the log.
    pub(crate) fn staged_heads(&self) -> (usize, u64) {
        self.index.backlog()
    }

    /// The RAM that the catalog's changed rows take.
    pub(crate) fn changed_row_bytes(&self) -> usize {
        self.backing.catalog.changed_bytes()
    }

    /// The segments that a checkpoint of those rows would take.
    pub(crate) fn checkpoint_segments(&self) -> usize {
        self.backing.catalog.checkpoint_segments()
    }

    pub(crate) fn catalog_run_count(&self) -> usize {
        self.backing.catalog.runs().len()
    }
}
