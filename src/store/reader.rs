//! Reads for operations that hold the engine's lock.
//!
//! An operation that needs the disk does not wait for it. It leaves a `Fetch` here and fails with `Error::DEFERRED`; its
//! caller reads outside the lock and runs it again with the bytes on loan. Once an operation starts to change things it
//! stops deferring, and the rare read that it still needs is made on the spot.

use std::ops::Range;
use std::sync::Arc;

use super::Place;
use super::device::{BLOCK_BYTES, Buffer, Bytes};
use super::disks::Disks;
use super::layout::Spot;
use super::tier::Tier;
use crate::error::{Error, Result};

/// Bounds the loans that reads on the spot leave behind.
const MAX_LOANS: usize = 8;

/// Bytes to read. `version` changes whenever what lies there may have, so a loan that has gone stale matches nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fetch {
    pub version: u64,
    pub spot: Spot,
    pub len_bytes: usize,
}

impl Fetch {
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

    pub(crate) fn perform(self, disks: &Disks) -> Loan {
        self.perform_in(disks, Buffer::with_capacity(self.whole_blocks().len_bytes))
    }

    /// The same in an empty buffer that has room for the whole blocks.
    pub(crate) fn perform_in(self, disks: &Disks, mut buffer: Buffer) -> Loan {
        let fetch = self.whole_blocks();
        disks.salvage_into(fetch.spot, buffer.extend(fetch.len_bytes));
        Loan { fetch, buffer: Arc::new(buffer), for_tier: true }
    }

    /// For whole blocks that somebody else has read from the device.
    pub(crate) fn complete(self, disks: &Disks, buffer: Buffer) -> Loan {
        disks.count_read(buffer.len());
        Loan { fetch: self, buffer: Arc::new(buffer), for_tier: true }
    }
}

#[derive(Clone)]
pub(crate) struct Loan {
    fetch: Fetch,
    pub buffer: Arc<Buffer>,
    /// Whether it may still go into the memory tier.
    pub for_tier: bool,
}

impl Loan {
    pub(super) fn part(&self, fetch: &Fetch) -> Option<Bytes> {
        self.fetch.range_of(fetch).map(|range| Bytes::Shared(Arc::clone(&self.buffer), range))
    }

    pub(crate) fn keep_in(&self, tier: &mut Tier) {
        tier.insert((self.fetch.version, self.fetch.spot), &self.buffer);
    }
}

/// Whether bytes from the disk are likely to be wanted again soon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reuse {
    Likely,
    Unlikely,
}

pub(crate) struct Reader {
    pub disks: Arc<Disks>,
    pub tier: Tier,
    /// The verified record of the head that this operation found last, and where its inline body lies.
    pub last_found: Option<(Place, Bytes, Range<usize>)>,
    /// This operation only looks, so what it reads must displace nothing in RAM.
    pub is_browsing: bool,
    loans: Vec<Loan>,
    wanted: Vec<Fetch>,
    defers: bool,
}

impl Reader {
    pub(crate) fn new(disks: Arc<Disks>, tier: Tier) -> Self {
        Self { disks, tier, last_found: None, is_browsing: false, loans: Vec::new(), wanted: Vec::new(), defers: false }
    }

    /// Starts an operation.
    pub(crate) fn lend(&mut self, loans: Vec<Loan>, defers: bool) {
        self.loans = loans;
        (self.defers, self.last_found) = (defers, None);
    }

    /// Ends an operation, and gives what it still wants.
    pub(crate) fn take_back(&mut self) -> (Vec<Loan>, Vec<Fetch>) {
        (self.defers, self.is_browsing, self.last_found) = (false, false, None);
        (std::mem::take(&mut self.loans), std::mem::take(&mut self.wanted))
    }

    /// Returns whether reads were deferred until now.
    pub(crate) fn set_defers(&mut self, defers: bool) -> bool {
        std::mem::replace(&mut self.defers, defers)
    }

    /// The bytes of `fetch`, or as few as `least_bytes` of them if that saves a read.
    pub(crate) fn read(&mut self, fetch: Fetch, least_bytes: usize, reuse: Reuse) -> Result<Bytes> {
        if let Some(bytes) = self.borrow(&fetch, reuse) {
            return Ok(bytes);
        }
        if let Some(bytes) = self.recall(fetch, least_bytes).or_else(|| self.disks.lend(fetch.spot, fetch.len_bytes)) {
            return Ok(bytes);
        }
        if self.defers {
            if !self.wanted.contains(&fetch) {
                self.wanted.push(fetch);
            }
            return Err(Error::DEFERRED);
        }
        if self.loans.len() >= MAX_LOANS {
            self.loans.pop();
        }
        self.loans.push(fetch.perform(&self.disks));
        Ok(self.borrow(&fetch, reuse).expect("a loan covers its own fetch"))
    }

    /// The same, if the memory tier has them.
    pub(super) fn recall(&mut self, fetch: Fetch, least_bytes: usize) -> Option<Bytes> {
        self.tier
            .get((fetch.version, fetch.spot), least_bytes, fetch.len_bytes)
            .map(|bytes| Bytes::Copied(bytes.into()))
    }

    fn borrow(&mut self, fetch: &Fetch, reuse: Reuse) -> Option<Bytes> {
        let (bytes, loan) = self.loans.iter_mut().rev().find_map(|loan| Some((loan.part(fetch)?, loan)))?;
        if reuse == Reuse::Likely && !self.is_browsing && std::mem::take(&mut loan.for_tier) {
            loan.keep_in(&mut self.tier);
        }
        Some(bytes)
    }
}

/// Runs `read` on every item even after one is deferred, so that one round fetches for them all.
pub(crate) fn gather<T>(items: impl IntoIterator<Item = T>, mut read: impl FnMut(T) -> Result<()>) -> Result<()> {
    let mut outcome = Ok(());
    for item in items {
        match read(item) {
            Err(error) if error.is_deferred() => outcome = Err(error),
            other => other?,
        }
    }
    outcome
}
