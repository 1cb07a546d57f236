//! Which files the new store has room for.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::source::{Fate, Source};
use super::{Pass, Progress};
use crate::error::Result;
use crate::policy::Queue;
use crate::store::Stored;
use crate::store::layout::Layout;
use crate::store::meta::Priority;
use crate::store::record::{HEADER_BYTES, MAX_INLINE_BYTES, chunk_record_bytes, encoded_bytes};

/// Ages are told apart to this many bits after their first, which bounds the ranks at a few thousand of each kind.
const AGE_BITS: u32 = 7;
/// A row is stored twice, and a merge needs room for some of them again.
const ROW_COPIES: u64 = 3;

/// The greater is the more valuable.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Evictable {
        priority: u8,
        is_in_main: bool,
        age_millis: Reverse<u64>,
    },
    /// The file is purged, but it is kept so that the sweep finds it and invalidates its dependents.
    Awaited,
    Pinned,
}

impl Rank {
    pub(super) fn evictable(priority: Option<Priority>, queue: Queue, age: Duration) -> Self {
        let priority = match priority {
            Some(Priority::Low) => 0,
            None | Some(Priority::Normal) => 1,
            Some(Priority::High) => 2,
        };
        let millis = u64::try_from(age.as_millis()).unwrap_or(u64::MAX);
        let shift = millis.max(1).ilog2().saturating_sub(AGE_BITS);
        Self::Evictable { priority, is_in_main: queue == Queue::Main, age_millis: Reverse(millis >> shift << shift) }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Cost {
    log_bytes: u64,
    slots: u64,
}

impl Cost {
    /// An estimate. `None` if the file is larger than such a store allows.
    pub(super) fn of(file: &Stored, layout: &Layout) -> Option<Self> {
        let (head, index) = (&file.head, layout.geometry.index);
        let (segment_bytes, align_bytes) = (u64::from(layout.segment_bytes()), u64::from(layout.geometry.align_bytes));
        let extent_bytes: u64 = head.extents.iter().map(|extent| u64::from(extent.len_bytes)).sum();
        let data_bytes = u64::from(file.inline_bytes) + extent_bytes;
        let chunks = data_bytes / layout.chunk_bytes() as u64;
        let bare_bytes = (HEADER_BYTES + encoded_bytes(&head.meta) + 24) as u64 + 32 * chunks;
        let has_bin = index.kind.has_table() && !head.meta.is_pinned() && head.cluster.is_none();
        let inline_bytes = match has_bin {
            true if chunks == 0 => data_bytes.min(u64::from(index.block_bytes).saturating_sub(bare_bytes + 96)),
            false if data_bytes <= MAX_INLINE_BYTES as u64 => data_bytes,
            _ => 0,
        };
        // A head does not cross into the next segment.
        let head_bytes = (bare_bytes + inline_bytes).next_multiple_of(align_bytes);
        let head_bytes = segment_bytes / (segment_bytes / head_bytes).max(1);
        // A head whose bins are taken stays in the log. These are the shares that do when the table is full.
        let head_bytes = match (has_bin, index.ways) {
            (false, _) => head_bytes,
            (true, ..4) => head_bytes * 3 / 8,
            (true, _) => head_bytes / 6,
        };
        let body_bytes = match data_bytes - inline_bytes {
            0 => 0,
            bytes => chunk_record_bytes(bytes as usize) as u64 + (2 * chunks + 1) * align_bytes + bytes / 128,
        };
        let row_bytes =
            (48 + head.meta.name.len() + head.meta.xattr_bytes() + 24 * head.meta.xattrs().depends.len()) as u64;
        let cost = Self {
            log_bytes: head_bytes + body_bytes + ROW_COPIES * row_bytes,
            slots: (!head.meta.is_pinned()).into(),
        };
        (head.size_bytes <= layout.max_object_bytes()).then_some(cost)
    }

    fn plus(self, other: Self) -> Self {
        Self { log_bytes: self.log_bytes + other.log_bytes, slots: self.slots + other.slots }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            log_bytes: self.log_bytes.saturating_sub(other.log_bytes),
            slots: self.slots.saturating_sub(other.slots),
        }
    }

    fn is_within(self, room: Self) -> bool {
        self.log_bytes <= room.log_bytes && self.slots <= room.slots
    }
}

pub(super) enum Plan {
    All,
    /// Every file above `rank` is kept. Files of that rank are dropped until what is `left` of them fits in `room`.
    DownTo {
        rank: Rank,
        left: Cost,
        room: Cost,
    },
}

impl Plan {
    pub(super) fn make(source: &mut Source, layout: &Layout, progress: Progress<'_>) -> Result<Self> {
        let totals = *source.store().totals();
        // A log index with more than this starts to evict.
        let slots = if layout.geometry.index.kind.has_table() { layout.slots() } else { layout.slots() / 32 * 31 };
        let room =
            Cost { log_bytes: layout.log_capacity_bytes().saturating_sub(ROW_COPIES * totals.fixed_row_bytes), slots };
        let old = source.store().layout();
        let most = Cost { log_bytes: old.geometry.total_bytes() / 4 * 5, slots: totals.files };
        if old.geometry.align_bytes >= layout.geometry.align_bytes && most.is_within(room) {
            return Ok(Self::All);
        }
        let mut costs = BTreeMap::<Rank, Cost>::new();
        source.each_file(&|done, all| progress(Pass::Survey, done, all), |source, file| {
            if let (Fate::Wanted(rank), Some(cost)) = (source.classify(file)?, Cost::of(file, layout)) {
                let sum = costs.entry(rank).or_default();
                *sum = sum.plus(cost);
            }
            Ok(())
        })?;
        Ok(Self::within(costs, room))
    }

    fn within(costs: BTreeMap<Rank, Cost>, mut room: Cost) -> Self {
        for (rank, left) in costs.into_iter().rev() {
            if !left.is_within(room) && matches!(rank, Rank::Evictable { .. }) {
                return Self::DownTo { rank, left, room };
            }
            room = room.minus(left);
        }
        Self::All
    }

    pub(super) fn admits(&mut self, of: Rank, cost: Cost) -> bool {
        match self {
            Self::All => true,
            Self::DownTo { rank, .. } if of != *rank => of > *rank,
            Self::DownTo { left, room, .. } => {
                let fits = left.is_within(*room);
                *left = left.minus(cost);
                fits
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_go_by_pin_then_priority_then_queue_then_age() {
        let rank = |priority, queue, secs| Rank::evictable(priority, queue, Duration::from_secs(secs));
        let rising = [
            rank(Some(Priority::Low), Queue::Main, 0),
            rank(None, Queue::Probation, 1020),
            rank(Some(Priority::Normal), Queue::Probation, 1000),
            rank(None, Queue::Main, 9999),
            rank(Some(Priority::High), Queue::Probation, u64::MAX),
            Rank::Pinned,
        ];
        assert!(rising.is_sorted_by(|lower, higher| lower < higher));
    }

    #[test]
    fn the_rank_that_fits_in_part_keeps_its_last_files() {
        let [old, middle, new] = [3, 2, 1].map(|secs| Rank::evictable(None, Queue::Main, Duration::from_secs(secs)));
        let files = |count: u64| Cost { log_bytes: 10 * count, slots: count };
        let mut plan = Plan::within([(old, files(1)), (middle, files(3)), (new, files(2))].into(), files(4));
        let admitted = [old, middle, new, middle, middle, new].map(|rank| plan.admits(rank, files(1)));
        assert_eq!(admitted, [false, false, true, true, true, true]);
    }
}
