//! Buffers for batches and large reads. They are used again, which saves zeroing them and faulting their pages in.

use std::cmp::Reverse;

use crate::store::budget::Budget;
use crate::store::device::Buffer;

/// Huge pages are worth their RAM if the write queue has room for two for each disk, as each stream may fill one.
const MIN_HUGE_WRITE_QUEUE_BYTES: usize = 4 << 20;

pub(crate) struct Spares {
    /// Largest first.
    buffers: Vec<Buffer>,
    write_queue_bytes: usize,
    may_be_huge: bool,
    is_in_use: bool,
}

impl Spares {
    pub(super) fn new(budget: Budget, disks: usize) -> Self {
        let may_be_huge =
            budget.write_queue_bytes >= disks * MIN_HUGE_WRITE_QUEUE_BYTES && crate::sys::may_have_huge_pages();
        Self { buffers: Vec::new(), write_queue_bytes: budget.write_queue_bytes, may_be_huge, is_in_use: false }
    }

    /// An empty buffer. With `is_bulk`, it is for a large file.
    pub(super) fn take(&mut self, capacity_bytes: usize, is_bulk: bool) -> Buffer {
        self.is_in_use = true;
        let may_be_huge = is_bulk && self.may_be_huge;
        let spare = self.buffers.extract_if(.., |spare| spare.room_bytes() >= capacity_bytes).next();
        let huge = || may_be_huge.then(|| Buffer::huge(capacity_bytes)).flatten();
        spare.or_else(huge).unwrap_or_else(|| Buffer::with_capacity(capacity_bytes))
    }

    /// Keeps a buffer, unless the spares and the `waiting_bytes` of batches would exceed the write queue's share.
    pub(super) fn put(&mut self, mut buffer: Buffer, waiting_bytes: usize) {
        buffer.resize(0);
        self.buffers.push(buffer);
        self.buffers.sort_by_key(|spare| Reverse(spare.room_bytes()));
        let mut total_bytes = waiting_bytes;
        self.buffers.retain(|spare| {
            let fits = total_bytes <= self.write_queue_bytes;
            total_bytes += spare.room_bytes();
            fits
        });
    }

    pub(crate) fn count(&self) -> usize {
        self.buffers.len()
    }

    /// Frees them if none was wanted since the last call.
    pub(crate) fn review(&mut self) {
        if !std::mem::take(&mut self.is_in_use) {
            self.buffers.clear();
        }
    }
}
