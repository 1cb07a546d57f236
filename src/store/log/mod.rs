//! The log: records gathered into large writes.

mod segments;
mod spares;
pub(crate) mod walk;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub(crate) use segments::{Claim, Role, Segment, SegmentUsage, Segments};
use spares::Spares;

use super::budget::Budget;
use super::device::{BLOCK_BYTES, Buffer, Bytes};
use super::disks::Disks;
use super::ids::Address;
use super::layout::DiskId;
use super::reader::{ReadBuffer, ReadRequest, Reader, Reuse};
use super::record::PIECE_BYTES;
use crate::error::{Error, Result};
use crate::policy::Queue;

/// Records from this size on belong to large files, which would only flush the read cache.
const BULK_BYTES: usize = 256 << 10;
/// From this size on, a new buffer for a read would cost more than its checksums.
const LARGE_READ_BYTES: usize = 128 << 10;
/// Enough for the kernel's read-ahead of one file. Under a memory limit, more would only squeeze the page cache.
const MAX_READ_SPARES: usize = 3;

/// One of the places where the log is written.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stream {
    pub disk: DiskId,
    pub queue: Queue,
}

impl Stream {
    fn number(self) -> usize {
        self.disk * Queue::COUNT + self.queue as usize
    }
}

/// The batch that a stream is filling.
struct OpenBatch {
    start: Address,
    buffer: Buffer,
    reuse: Reuse,
}

/// Whole records in whole blocks, on their way to a disk.
#[derive(Clone)]
pub(crate) struct Batch {
    /// Batches are numbered in the order in which they were finished.
    pub number: u64,
    pub start: Address,
    pub buffer: Arc<Buffer>,
    reuse: Reuse,
}

pub(crate) struct Log {
    disks: Arc<Disks>,
    pub segments: Segments,
    open_batches: Vec<Option<OpenBatch>>,
    /// The finished batches of each disk, oldest first.
    write_queues: Vec<VecDeque<Batch>>,
    pub spares: Spares,
    batch_bytes: usize,
    pub write_queue_bytes: usize,
    pub batches: u64,
    /// All the room that was used up since the store was opened, padding included.
    pub consumed_bytes: u64,
}

impl Log {
    pub(crate) fn new(disks: Arc<Disks>, segments: Segments, budget: Budget) -> Self {
        let count = disks.layout.disks.len();
        let (open_batches, write_queues) =
            ((0..Queue::COUNT * count).map(|_| None).collect(), vec![VecDeque::new(); count]);
        Self {
            disks,
            segments,
            open_batches,
            write_queues,
            spares: Spares::new(budget, count),
            batch_bytes: budget.batch_bytes,
            write_queue_bytes: 0,
            batches: 0,
            consumed_bytes: 0,
        }
    }

    /// What is left of the stream's segment.
    pub(crate) fn room_bytes(&self, stream: Stream) -> usize {
        let segment_bytes = self.disks.layout.segment_bytes() as usize;
        self.open_batches[stream.number()]
            .as_ref()
            .map_or(0, |open| segment_bytes - open.start.offset as usize - open.buffer.len())
    }

    /// Prepares the stream for a record of `most_bytes`, or as few as `least_bytes` at the end of a segment. Returns the
    /// room that there is.
    pub(crate) fn reserve(&mut self, stream: Stream, least_bytes: usize, most_bytes: usize) -> Result<usize> {
        if least_bytes > self.disks.layout.segment_bytes() as usize {
            return Err(Error::new(libc::EFBIG, "the file is in too many pieces for this store"));
        }
        let wanted_bytes = self.disks.layout.aligned_bytes(most_bytes).min(self.room_bytes(stream));
        if self.open_batches[stream.number()].as_ref().is_some_and(|open| open.buffer.room_bytes() < wanted_bytes) {
            self.finish_batch(stream.number());
        }
        if self.room_bytes(stream) < least_bytes {
            self.next_segment(stream)?;
        }
        Ok(self.room_bytes(stream))
    }

    fn next_segment(&mut self, stream: Stream) -> Result<()> {
        let segment = self.segments.open(stream.disk, stream.queue)?;
        self.finish_batch(stream.number());
        self.consumed_bytes += self.room_bytes(stream) as u64;
        let start = Address { segment, generation: self.segments.get(segment).usage.generation, offset: 0 };
        let open = OpenBatch { start, buffer: Buffer::default(), reuse: Reuse::Likely };
        if let Some(old) = self.open_batches[stream.number()].replace(open) {
            self.segments.update(old.start, |segment| segment.role = Role::Closed);
        }
        Ok(())
    }

    /// Adds a record, which `fill` writes. The caller claims it before the next commit.
    pub(crate) fn append(
        &mut self,
        stream: Stream,
        len_bytes: usize,
        fill: impl FnOnce(Address, &mut [u8]),
    ) -> Result<Address> {
        let aligned_bytes = self.disks.layout.aligned_bytes(len_bytes);
        let capacity_bytes = self.reserve(stream, len_bytes, len_bytes)?.min(self.batch_bytes).max(aligned_bytes);
        let open = self.open_batches[stream.number()].as_mut().expect("room was reserved");
        if open.buffer.is_empty() {
            open.buffer = self.spares.take(capacity_bytes, len_bytes >= BULK_BYTES);
        }
        let before = open.buffer.len();
        let address = open.start.plus(before);
        fill(address, open.buffer.extend(len_bytes));
        open.buffer.resize(before + aligned_bytes);
        if len_bytes >= BULK_BYTES {
            open.reuse = Reuse::Unlikely;
        }
        self.segments.update(address, |segment| segment.usage.end = address.plus(aligned_bytes).offset);
        self.consumed_bytes += aligned_bytes as u64;
        Ok(address)
    }

    fn finish_batch(&mut self, stream: usize) {
        let Some(open) = self.open_batches[stream].as_mut().filter(|open| !open.buffer.is_empty()) else {
            return;
        };
        let mut buffer = std::mem::take(&mut open.buffer);
        buffer.pad_to(BLOCK_BYTES);
        let (start, reuse) = (open.start, std::mem::replace(&mut open.reuse, Reuse::Likely));
        open.start = start.plus(buffer.len());
        self.write_queue_bytes += buffer.ram_bytes();
        let batch = Batch { number: self.batches, start, buffer: Arc::new(buffer), reuse };
        self.write_queues[self.disks.layout.disk_of(start.segment)].push_back(batch);
        self.batches += 1;
    }

    /// Queues all that was appended for the disks.
    pub(crate) fn finish_batches(&mut self) {
        (0..self.open_batches.len()).for_each(|stream| self.finish_batch(stream));
    }

    /// Makes every stream go on in a new segment.
    pub(crate) fn close_segments(&mut self) {
        self.finish_batches();
        for open in self.open_batches.iter_mut().filter_map(Option::take) {
            self.segments.update(open.start, |segment| segment.role = Role::Closed);
        }
    }

    /// The batch to write next. It stays readable here until `written` is called.
    pub(crate) fn next_batch(&self, disk: DiskId) -> Option<&Batch> {
        self.write_queues[disk].front()
    }

    /// Drops a disk's first batch. If the write failed there is no `reader`, as a cached copy would hide the loss.
    pub(crate) fn written(&mut self, disk: DiskId, reader: Option<&mut Reader>) {
        let Some(Batch { start, buffer, reuse, .. }) = self.write_queues[disk].pop_front() else { return };
        self.write_queue_bytes -= buffer.ram_bytes();
        self.segments.update(start, |segment| segment.written_bytes = start.plus(buffer.len()).offset);
        if let Some(reader) = reader.filter(|_| reuse == Reuse::Likely && !self.disks.devices[disk].is_memory()) {
            reader.read_cache.insert((start.generation.0, self.disks.spot(start)), &buffer);
        }
        self.recycle(buffer);
    }

    /// The sizes of the reads whose buffers are worth using again, and are about those of a batch.
    fn large_read_bytes(&self) -> RangeInclusive<usize> {
        LARGE_READ_BYTES..=self.batch_bytes + 2 * PIECE_BYTES + 2 * BLOCK_BYTES
    }

    /// A buffer for a read, if that is large. All have one size, so that any read can use any of them.
    pub(crate) fn buffer_for(&mut self, request: ReadRequest) -> Option<Buffer> {
        let sizes = self.large_read_bytes();
        sizes.contains(&request.whole_blocks().len_bytes).then(|| self.spares.take(*sizes.end(), false))
    }

    /// Takes back the buffers of large reads that are over.
    pub(crate) fn recycle_reads(&mut self, read_buffers: &mut Vec<ReadBuffer>) {
        let sizes = self.large_read_bytes();
        for read_buffer in read_buffers.extract_if(.., |read_buffer| sizes.contains(&read_buffer.buffer.len())) {
            if self.spares.count() < MAX_READ_SPARES {
                self.recycle(read_buffer.buffer);
            }
        }
    }

    /// Keeps a buffer for another batch or large read, unless somebody still has it.
    fn recycle(&mut self, buffer: Arc<Buffer>) {
        Arc::into_inner(buffer).into_iter().for_each(|spare| self.spares.put(spare, self.write_queue_bytes));
    }

    /// The part of a range that has reached the device.
    pub(crate) fn request(&self, address: Address, len_bytes: usize) -> Option<ReadRequest> {
        let written_bytes = self.segments.current(address)?.written_bytes.checked_sub(address.offset)? as usize;
        let request = ReadRequest {
            version: address.generation.0,
            spot: self.disks.spot(address),
            len_bytes: len_bytes.min(written_bytes),
        };
        (written_bytes > 0).then_some(request)
    }

    /// Up to `most_bytes` from `address`, and at least `least_bytes` if the record there has as many.
    pub(crate) fn read(
        &self,
        reader: &mut Reader,
        address: Address,
        (least_bytes, most_bytes): (usize, usize),
        reuse: Reuse,
    ) -> Result<Bytes> {
        if let Some(request) = self.request(address, most_bytes) {
            return reader.read(request, least_bytes.min(request.len_bytes), reuse);
        }
        let within = |start: Address, buffer: &Buffer| {
            let first = address.offset.checked_sub(start.offset)? as usize;
            (start.generation == address.generation && first < buffer.len())
                .then(|| first..buffer.len().min(first + most_bytes))
        };
        let mut waiting = self.write_queues.iter().flatten();
        let in_write_queue =
            waiting.find_map(|batch| Some(Bytes::Shared(batch.buffer.clone(), within(batch.start, &batch.buffer)?)));
        let in_open_batch = || {
            let mut open_batches = self.open_batches.iter().flatten();
            open_batches.find_map(|open| Some(Bytes::Copied(open.buffer[within(open.start, &open.buffer)?].to_vec())))
        };
        Ok(in_write_queue.or_else(in_open_batch).unwrap_or(Bytes::Copied(Vec::new())))
    }
}
