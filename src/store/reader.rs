//! Reads for operations that hold the engine's lock.
//!
//! An operation that needs the disk does not wait for it. It notes the read in its `Reads` and fails with
//! `Error::NEEDS_READ`. The engine then reads outside the lock and runs the operation again, in another *round*. Once an
//! operation starts to change things it stops deferring, and the rare read that it still needs is made on the spot.

use std::ops::Range;
use std::sync::Arc;

use super::backing::Backing;
use super::device::{BLOCK_BYTES, Buffer, Bytes};
use super::disks::Disks;
use super::layout::Spot;
use super::read_ahead::SharedRead;
use super::read_cache::ReadCache;
use super::{Place, Store, Stored};
use crate::error::{Error, Result};

/// The most buffers that reads under the lock leave behind.
const MAX_READ_BUFFERS: usize = 8;
/// After this many rounds an operation reads under the lock, so that it ends.
const MAX_ROUNDS: usize = 24;
/// The most buffers that one round passes on to the next.
const MAX_OLD_READ_BUFFERS: usize = 64;

/// Bytes to read. `version` changes whenever what lies there may have, so a stale buffer matches no request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ReadRequest {
    pub version: u64,
    pub spot: Spot,
    pub len_bytes: usize,
}

impl ReadRequest {
    pub(crate) fn whole_blocks(self) -> Self {
        let before = self.spot.offset as usize % BLOCK_BYTES;
        let spot = Spot { offset: self.spot.offset - before as u64, ..self.spot };
        Self { spot, len_bytes: (before + self.len_bytes).next_multiple_of(BLOCK_BYTES), ..self }
    }

    /// Where `part` lies within this.
    fn range_of(&self, part: &Self) -> Option<Range<usize>> {
        let start = part.spot.offset.checked_sub(self.spot.offset)? as usize;
        let same = (self.version, self.spot.disk) == (part.version, part.spot.disk);
        (same && start + part.len_bytes <= self.len_bytes).then_some(start..start + part.len_bytes)
    }

    pub(crate) fn perform(self, disks: &Disks) -> ReadBuffer {
        self.perform_in(disks, Buffer::with_capacity(self.whole_blocks().len_bytes))
    }

    /// The same in an empty buffer that has room for the whole blocks.
    pub(crate) fn perform_in(self, disks: &Disks, mut buffer: Buffer) -> ReadBuffer {
        let request = self.whole_blocks();
        disks.salvage_into(request.spot, buffer.extend(request.len_bytes));
        ReadBuffer { request, buffer: Arc::new(buffer), for_read_cache: true }
    }

    /// For whole blocks that somebody else has read from the device.
    pub(crate) fn complete(self, disks: &Disks, buffer: Buffer) -> ReadBuffer {
        disks.count_read(buffer.len());
        ReadBuffer { request: self, buffer: Arc::new(buffer), for_read_cache: true }
    }
}

#[derive(Clone)]
pub(crate) struct ReadBuffer {
    request: ReadRequest,
    pub buffer: Arc<Buffer>,
    /// Whether it may still go into the read cache.
    pub for_read_cache: bool,
}

impl ReadBuffer {
    pub(super) fn part(&self, request: &ReadRequest) -> Option<Bytes> {
        self.request.range_of(request).map(|range| Bytes::Shared(Arc::clone(&self.buffer), range))
    }

    fn keep_in(&self, read_cache: &mut ReadCache) {
        read_cache.insert((self.request.version, self.request.spot), &self.buffer);
    }
}

/// Whether bytes from the disk are likely to be wanted again soon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reuse {
    Likely,
    Unlikely,
}

/// The reads of one request, over all its rounds. The request owns it, and lends it to the store for each round.
#[derive(Default)]
pub(crate) struct Reads {
    rounds: usize,
    /// What has been read for it.
    read_buffers: Vec<ReadBuffer>,
    /// What the present round has asked for.
    wanted: Vec<ReadRequest>,
    /// What must be read before the next round.
    pending: Vec<Arc<SharedRead>>,
    defers: bool,
    /// The request only looks, so what it reads must displace nothing in RAM.
    pub(super) is_browsing: bool,
    /// The verified record of the head that this round found last, and where its inline body lies.
    pub(super) last_found: Option<(Place, Bytes, Range<usize>)>,
}

impl Reads {
    /// The blocks to read, if one read is all that the next round needs.
    pub(crate) fn only_pending(&self) -> Option<ReadRequest> {
        if let [read] = &self.pending[..] { Some(read.request.whole_blocks()) } else { None }
    }

    /// Adds bytes that somebody else has read for this request.
    pub(crate) fn add(&mut self, read_buffer: ReadBuffer) {
        self.read_buffers.push(read_buffer);
    }

    /// Makes the reads that the last round asked for. The caller must not hold the engine's lock.
    pub(crate) fn perform(&mut self, disks: &Disks) {
        self.read_buffers.extend(self.pending.drain(..).map(|read| read.run(disks)));
    }
}

impl Store {
    /// Starts a round of a request.
    pub(crate) fn begin_round(&mut self, reads: Reads) {
        self.backing.reader.reads = Reads { defers: reads.rounds < MAX_ROUNDS, ..reads };
    }

    /// Ends the round, and gives the request its reads back, with those that it now waits for.
    pub(crate) fn end_round(&mut self) -> Reads {
        let Backing { reader, log, read_ahead, .. } = &mut self.backing;
        let Reads { rounds, mut read_buffers, wanted, .. } = std::mem::take(&mut reader.reads);
        if wanted.is_empty() {
            log.recycle_reads(&mut read_buffers);
        }
        // Work that goes on from round to round is done with what it read long ago.
        read_buffers.drain(..read_buffers.len().saturating_sub(MAX_OLD_READ_BUFFERS));
        let start =
            |request| read_ahead.take(request).unwrap_or_else(|| SharedRead::new(request, log.buffer_for(request)));
        Reads { rounds: rounds + 1, read_buffers, pending: wanted.into_iter().map(start).collect(), ..Reads::default() }
    }

    /// Outside a round, replaces the bytes that reads on the spot have left behind by `read_buffers`.
    pub(crate) fn reset_reads(&mut self, read_buffers: Vec<ReadBuffer>) {
        self.backing.reader.reads = Reads { read_buffers, ..Reads::default() };
    }

    /// Returns whether reads were deferred until now.
    pub(crate) fn set_defers(&mut self, defers: bool) -> bool {
        std::mem::replace(&mut self.backing.reader.reads.defers, defers)
    }

    /// Runs a change that is complete in itself, within an operation that may still be run again.
    pub(super) fn without_deferring<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let defers = self.set_defers(false);
        let outcome = change(self);
        self.set_defers(defers);
        outcome
    }

    /// Keeps what this round reads out of the read cache and the index's cache.
    pub(crate) fn browse(&mut self) {
        self.backing.reader.reads.is_browsing = true;
    }

    /// The record of `stored` and the range of its inline body, if the last search of this round has just verified it.
    pub(crate) fn take_found_record(&mut self, stored: &Stored) -> Option<(Bytes, Range<usize>)> {
        let (place, bytes, inline) = self.backing.reader.reads.last_found.take()?;
        (place == stored.place).then_some((bytes, inline))
    }

    /// Puts what was read outside any round into the read cache.
    pub(crate) fn keep_in_read_cache(&mut self, read_buffer: &ReadBuffer) {
        read_buffer.keep_in(&mut self.backing.reader.read_cache);
    }
}

pub(crate) struct Reader {
    pub disks: Arc<Disks>,
    pub read_cache: ReadCache,
    /// Those of the request whose round it is.
    pub(super) reads: Reads,
}

impl Reader {
    pub(crate) fn new(disks: Arc<Disks>, read_cache: ReadCache) -> Self {
        Self { disks, read_cache, reads: Reads::default() }
    }

    /// The bytes of `request`, or as few as `least_bytes` of them if that saves a read.
    pub(crate) fn read(&mut self, request: ReadRequest, least_bytes: usize, reuse: Reuse) -> Result<Bytes> {
        if let Some(bytes) = self.borrow(&request, reuse) {
            return Ok(bytes);
        }
        if let Some(bytes) =
            self.recall(request, least_bytes).or_else(|| self.disks.lend(request.spot, request.len_bytes))
        {
            return Ok(bytes);
        }
        if self.reads.defers {
            if !self.reads.wanted.contains(&request) {
                self.reads.wanted.push(request);
            }
            return Err(Error::NEEDS_READ);
        }
        if self.reads.read_buffers.len() >= MAX_READ_BUFFERS {
            self.reads.read_buffers.pop();
        }
        self.reads.read_buffers.push(request.perform(&self.disks));
        Ok(self.borrow(&request, reuse).expect("a buffer covers its own request"))
    }

    /// The same, if the read cache has them.
    pub(super) fn recall(&mut self, request: ReadRequest, least_bytes: usize) -> Option<Bytes> {
        self.read_cache
            .get((request.version, request.spot), least_bytes, request.len_bytes)
            .map(|bytes| Bytes::Copied(bytes.into()))
    }

    fn borrow(&mut self, request: &ReadRequest, reuse: Reuse) -> Option<Bytes> {
        let mut newest_first = self.reads.read_buffers.iter_mut().rev();
        let (bytes, read_buffer) = newest_first.find_map(|buffer| Some((buffer.part(request)?, buffer)))?;
        if reuse == Reuse::Likely && !self.reads.is_browsing && std::mem::take(&mut read_buffer.for_read_cache) {
            read_buffer.keep_in(&mut self.read_cache);
        }
        Some(bytes)
    }
}

/// Runs `read` on every item even after one is deferred, so that one round reads for them all.
pub(crate) fn gather<T>(items: impl IntoIterator<Item = T>, mut read: impl FnMut(T) -> Result<()>) -> Result<()> {
    let mut outcome = Ok(());
    for item in items {
        match read(item) {
            Err(error) if error.needs_read() => outcome = Err(error),
            other => other?,
        }
    }
    outcome
}
