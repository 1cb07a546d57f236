//! How many segments must stay free, and for whom.
//!
//! From the bottom up, free segments are kept for commits, for copying out of a segment that is being cleaned, for
//! merges, and then for new data. Each can therefore always finish the work that gives room back to those above it.

use super::victim;
use crate::store::Store;
use crate::store::layout::DiskId;
use crate::store::reserves::{CLEANING_SEGMENTS, MERGE_SEGMENTS, has_spare_bytes, is_crowded, round, segments_for};

/// A lookup reads up to a page of each run.
const MAX_RUNS: usize = 40;
/// A row that cannot be evicted is stored twice, may have an old version beside it, and is copied by a merge.
const ROW_COPIES: u64 = 6;
/// A store with less room than this can fill before its files have had time to show their use.
const AMPLE_BYTES: u64 = 256 << 20;

/// What an operation does to the room in the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// Gives room back in the end, so it may use the reserve, and goes on even when nothing can be evicted.
    Removal,
    /// Changes a name or an attribute. The kernel holds a directory's lock meanwhile, so it comes before data.
    Name,
    /// Writes this many bytes.
    Data(usize),
}

/// The store's room, with what is promised to bytes that are still in RAM.
pub(crate) struct Space<'a> {
    pub store: &'a Store,
    pub promised_bytes: usize,
}

impl Space<'_> {
    pub(crate) const URGENT_PERCENT: u64 = 51;

    fn segments_for(&self, bytes: usize) -> usize {
        segments_for(self.store.layout(), bytes)
    }

    fn for_commits(&self) -> usize {
        let streams = self.store.layout().disks.len();
        self.store.checkpoint_segments() + self.segments_for(self.promised_bytes) + streams
    }

    fn for_cleaning(&self) -> usize {
        self.for_commits() + CLEANING_SEGMENTS
    }

    fn needed(&self, need: Need) -> usize {
        match need {
            Need::Removal => self.for_commits(),
            Need::Name => self.for_cleaning() + MERGE_SEGMENTS,
            Need::Data(bytes) => self.for_cleaning() + MERGE_SEGMENTS + self.segments_for(bytes).max(1),
        }
    }

    fn free(&self) -> usize {
        self.store.segments().free_count()
    }

    pub(crate) fn has_room(&self, need: Need) -> bool {
        self.free() >= self.needed(need)
    }

    /// Whether there is room in the reserve, which is what cleaning and merging have left of the segments kept for them.
    /// It is for small changes that cannot wait for cleaning.
    pub(crate) fn has_reserve(&self, bytes: usize) -> bool {
        self.free() >= self.for_commits() + self.segments_for(bytes).max(1) && self.commit_backlog_percent() <= 100
    }

    /// A small merge gives back more than it takes, and at once.
    pub(crate) fn can_merge(&self, input_bytes: u64) -> bool {
        let is_small = input_bytes <= self.store.layout().segment_bytes().into();
        self.free() >= MERGE_SEGMENTS + if is_small { self.for_commits() } else { self.for_cleaning() }
            && !self.is_lopsided()
    }

    /// Whether cleaning has to make room on a second disk, or both copies of the catalog would soon go to one.
    fn is_lopsided(&self) -> bool {
        self.store.segments().lopsided().is_some_and(|roomy| victim::exists_beside(self.store, roomy))
    }

    /// The disk where cleaning would not help with that.
    pub(super) fn disk_to_spare(&self) -> Option<DiskId> {
        self.store.segments().lopsided_after_commit().filter(|&roomy| victim::exists_beside(self.store, roomy))
    }

    pub(crate) fn can_copy(&self) -> bool {
        self.free() >= self.for_cleaning()
    }

    /// Reclaiming starts a round ahead of the writers, so that they do not wait for it.
    fn low_mark(&self) -> usize {
        self.needed(Need::Data(self.store.layout().max_write_bytes())) + round(self.store.layout()) / 2
    }

    pub(crate) fn high_mark(&self) -> usize {
        self.low_mark() + round(self.store.layout())
    }

    pub(crate) fn is_low(&self) -> bool {
        self.free() < self.low_mark() || self.is_lopsided()
    }

    /// Whether the next commit would end the round.
    pub(crate) fn has_enough_dead(&self) -> bool {
        self.has_enough_in_all() && self.disk_to_spare().is_none()
    }

    pub(super) fn has_enough_in_all(&self) -> bool {
        self.free() + self.store.segments().dead_count() >= self.high_mark()
    }

    /// Whether the index is so full that new names would soon collide, with enough segments to evict by age instead.
    pub(crate) fn is_crowded(&self) -> bool {
        let stored_bytes = self.store.segments().stored_bytes;
        self.store.occupied_slots().is_some_and(|occupied| is_crowded(self.store.layout(), occupied, stored_bytes))
    }

    /// Whether RAM or the log holds so much that is uncommitted that a commit should not wait for its time.
    pub(crate) fn wants_commit(&self) -> bool {
        self.commit_backlog_percent() >= Self::URGENT_PERCENT
    }

    pub(crate) fn commit_backlog_percent(&self) -> u64 {
        let (budget, (staged, staged_bytes)) = (self.store.budget(), self.store.staged_heads());
        let rows = (self.store.changed_row_bytes().max(staged * 128) * 100 / budget.memtable_bytes) as u64;
        rows.max(
            staged_bytes * 100 / (self.store.layout().log_capacity_bytes() / 8).min(budget.read_cache_bytes as u64),
        )
    }

    /// Whether writers must wait for the disks to catch up.
    pub(crate) fn is_behind(&self) -> bool {
        self.store.is_write_queue_full() || self.commit_backlog_percent() > 100 || !self.has_few_runs()
    }

    pub(crate) fn has_few_runs(&self) -> bool {
        self.store.catalog_run_count() <= MAX_RUNS
    }

    /// What directories and pinned files take.
    pub(crate) fn fixed_bytes(&self) -> u64 {
        self.store.segments().pinned_bytes + ROW_COPIES * self.store.totals().fixed_row_bytes
    }

    /// Whether directories and pinned files can take `bytes` more and leave the log room to turn.
    pub(crate) fn can_fix(&self, bytes: u64) -> bool {
        self.fixed_bytes() + bytes <= self.store.layout().log_capacity_bytes() / 16 * 15
    }

    /// Whether so much must still be written before the first eviction that uses need not be known yet.
    pub(crate) fn is_far_from_evicting(&self) -> bool {
        let (layout, stored_bytes) = (self.store.layout(), self.store.segments().stored_bytes);
        let is_half_empty =
            stored_bytes < layout.log_capacity_bytes() / 2 && self.store.totals().files < layout.slots() / 2;
        is_half_empty && layout.log_capacity_bytes() - stored_bytes > AMPLE_BYTES
    }

    /// Whether cleaning can keep every file.
    pub(crate) fn is_roomy(&self) -> bool {
        !self.is_crowded() && has_spare_bytes(self.store.layout(), self.store.segments().stored_bytes)
    }
}
