//! What each segment of the log is used for, and how much of it is still needed.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::policy::Queue;
use crate::store::budget::Budget;
use crate::store::disks::Disks;
use crate::store::ids::{Address, Generation, SegmentId};
use crate::store::layout::DiskId;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Free,
    /// Records are being appended.
    Open,
    Closed,
    Catalog,
    /// Needed only by the last durable state.
    Retired,
}

/// Who needs some bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    Stored,
    Pinned,
    /// A file that is being written, or is open without a name. A crash ends these claims.
    Held,
}

/// What the catalog keeps of a segment.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct SegmentUsage {
    pub generation: Generation,
    pub queue: Queue,
    /// Where its records end.
    pub end: u32,
    /// Includes the pinned bytes.
    pub stored_bytes: u32,
    pub pinned_bytes: u32,
    /// The earliest change time of the unpinned heads written to it, or zero.
    #[serde(deserialize_with = "crate::store::record::or_default")]
    pub oldest_secs: u32,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Segment {
    pub role: Role,
    pub usage: SegmentUsage,
    pub held_bytes: u32,
    /// How much of it has reached the device.
    pub written_bytes: u32,
    /// How many guards of the library have given out offsets in it. It is not reused while there are any.
    pub anchors: u32,
}

pub(crate) struct Segments {
    disks: Arc<Disks>,
    all: Vec<Segment>,
    free: Vec<VecDeque<SegmentId>>,
    /// Free segments of a sparse store that the host may have no room for.
    unbacked: Vec<VecDeque<SegmentId>>,
    /// Closed, and needed by nothing but the last durable state.
    dead: BTreeSet<SegmentId>,
    changed: BTreeSet<SegmentId>,
    /// The segments that have lost pinned bytes since the last commit began, and earlier since one last succeeded.
    unpinned: [BTreeSet<SegmentId>; 2],
    /// The pairs of free segments on two disks that are kept for the catalog: enough for a checkpoint and a merge.
    spare_pairs: usize,
    /// Whether the last checkpoint failed for want of free segments.
    pub has_lacked_room: bool,
    pub next_generation: Generation,
    pub stored_bytes: u64,
    pub pinned_bytes: u64,
    pub held_bytes: u64,
}

impl Segments {
    /// All that `usages` and `catalog` do not name is free.
    pub(crate) fn new(
        disks: Arc<Disks>,
        budget: Budget,
        usages: Vec<(SegmentId, SegmentUsage)>,
        catalog: impl Iterator<Item = SegmentId>,
        next_generation: Generation,
    ) -> Self {
        let mut all = vec![Segment::default(); disks.layout.segment_count() as usize];
        let (mut stored_bytes, mut pinned_bytes) = (0, 0);
        for (id, usage) in usages {
            all[id.0 as usize] = Segment { role: Role::Closed, usage, written_bytes: usage.end, ..Segment::default() };
            stored_bytes += u64::from(usage.stored_bytes);
            pinned_bytes += u64::from(usage.pinned_bytes);
        }
        catalog.for_each(|id| all[id.0 as usize].role = Role::Catalog);
        let unused = disks.layout.disks.iter().map(|disk| {
            disk.segments.clone().filter(|&id| all[id as usize].role == Role::Free).map(SegmentId).collect()
        });
        let (mut free, mut unbacked) = (unused.collect(), vec![VecDeque::new(); disks.layout.disks.len()]);
        if disks.layout.geometry.sparse {
            std::mem::swap(&mut free, &mut unbacked);
        }
        let (dead, changed, unpinned) = Default::default();
        let spare_pairs = 3 + budget.memtable_bytes / 2 / disks.layout.segment_bytes() as usize;
        Self {
            disks,
            all,
            free,
            unbacked,
            dead,
            changed,
            unpinned,
            spare_pairs,
            has_lacked_room: false,
            next_generation,
            stored_bytes,
            pinned_bytes,
            held_bytes: 0,
        }
    }

    pub(crate) fn get(&self, id: SegmentId) -> &Segment {
        &self.all[id.0 as usize]
    }

    /// The segment of `address`, unless it has been reclaimed since.
    pub(crate) fn current(&self, address: Address) -> Option<&Segment> {
        let segment = self.all.get(address.segment.0 as usize)?;
        (matches!(segment.role, Role::Open | Role::Closed) && segment.usage.generation == address.generation)
            .then_some(segment)
    }

    pub(crate) fn free_count(&self) -> usize {
        self.free.iter().map(VecDeque::len).sum()
    }

    /// How many the next commit will free.
    pub(crate) fn dead_count(&self) -> usize {
        self.dead.len()
    }

    /// Whether a segment can be freed ahead of its commit, at the risk of files that could be evicted anyway.
    pub(crate) fn is_expendable(&self, id: SegmentId) -> bool {
        (self.get(id).role == Role::Retired || self.dead.contains(&id))
            && !self.unpinned.iter().any(|ids| ids.contains(&id))
    }

    /// Notes that a file in the segment is pinned by a pattern that is newer than its head.
    pub(crate) fn note_pin(&mut self, id: SegmentId) {
        self.unpinned[0].insert(id);
    }

    /// The state at the last `take_changes` is durable.
    pub(crate) fn note_commit(&mut self) {
        self.unpinned[1].clear();
        self.has_lacked_room = false;
    }

    pub(crate) fn expendable_count(&self) -> usize {
        (0..self.all.len() as u32).filter(|&id| self.is_expendable(SegmentId(id))).count()
    }

    /// The disk that has nearly all the free segments, if the others have too few for the catalog's second copy.
    pub(crate) fn lopsided(&self) -> Option<DiskId> {
        self.lopsided_among(self.free.iter().map(VecDeque::len))
    }

    /// The same after the next commit.
    pub(crate) fn lopsided_after_commit(&self) -> Option<DiskId> {
        let dead = |ids: &Range<u32>| self.dead.range(SegmentId(ids.start)..SegmentId(ids.end)).count();
        let disks = self.free.iter().zip(&self.disks.layout.disks);
        self.lopsided_among(disks.map(|(free, disk)| free.len() + dead(&disk.segments)))
    }

    fn lopsided_among(&self, counts: impl Iterator<Item = usize> + Clone) -> Option<DiskId> {
        if self.free.len() == 1 {
            return None;
        }
        let (disk, most) = counts.clone().enumerate().max_by_key(|&(_, count)| count)?;
        let rest = counts.sum::<usize>() - most;
        (rest < self.spare_pairs && most > rest + 2).then_some(disk)
    }

    /// Takes host space for a sparse store until each disk has `count` free segments, or its host is full.
    pub(crate) fn allocate_host_space(&mut self, count: usize) {
        let layout = &self.disks.layout;
        for (free, unbacked) in self.free.iter_mut().zip(&mut self.unbacked) {
            while free.len() < count
                && let Some(spot) = unbacked.front().map(|&id| layout.segment_spot(id))
                && self.disks.devices[spot.disk].allocate(spot.offset, layout.segment_bytes().into()).is_ok()
            {
                free.extend(unbacked.pop_front());
            }
        }
    }

    pub(crate) fn new_generation(&mut self) -> Generation {
        self.next_generation.0 += 1;
        Generation(self.next_generation.0 - 1)
    }

    /// The disk with the largest share of it unused, other than `avoid` if there is a choice.
    fn roomiest(&self, avoid: Option<DiskId>) -> DiskId {
        let rank = |&disk: &DiskId| {
            let unused = self.free[disk].len() + self.unbacked[disk].len();
            let share = (unused << 24) / self.disks.layout.disks[disk].segments.len();
            (!self.free[disk].is_empty(), Some(disk) != avoid, share)
        };
        (0..self.free.len()).max_by_key(rank).unwrap_or(0)
    }

    fn take(&mut self, disk: DiskId, segment: Segment) -> Result<SegmentId> {
        let id = self.free[disk].pop_front().ok_or(Error::new(libc::ENOSPC, "the log has no free segment"))?;
        self.all[id.0 as usize] = segment;
        Ok(id)
    }

    /// Starts a segment for records, on `disk` unless another can spare one better.
    pub(super) fn open(&mut self, wanted: DiskId, queue: Queue) -> Result<SegmentId> {
        let count = |disk: DiskId| self.free[disk].len();
        let is_short = count(wanted) == 0 || count(wanted) + self.unbacked[wanted].len() <= self.spare_pairs;
        let emptiest = || (0..self.free.len()).max_by_key(|&disk| (count(disk), disk == wanted));
        let disk = is_short.then(emptiest).flatten().unwrap_or(wanted);
        let usage = SegmentUsage { generation: self.new_generation(), queue, ..SegmentUsage::default() };
        self.take(disk, Segment { role: Role::Open, usage, ..Segment::default() })
    }

    /// Two segments for the two copies of a part of the catalog, on two disks if possible.
    pub(crate) fn take_pair(&mut self) -> Result<[SegmentId; 2]> {
        let segment = Segment { role: Role::Catalog, ..Segment::default() };
        let disk = self.roomiest(None);
        let first = self.take(disk, segment)?;
        let other = self.roomiest(Some(disk));
        // Damage comes in stretches, so on one disk the copies lie as far apart as the free segments allow.
        let free = &mut self.free[other];
        if let Some(farthest) =
            (0..free.len()).filter(|_| other == disk).max_by_key(|&nth| free[nth].0.abs_diff(first.0))
        {
            free.swap(0, farthest);
        }
        let second = self.take(other, segment).inspect_err(|_| self.free(first))?;
        Ok([first, second])
    }

    pub(crate) fn free(&mut self, id: SegmentId) {
        self.all[id.0 as usize] = Segment::default();
        self.free[self.disks.layout.disk_of(id)].push_back(id);
    }

    /// Changes the segment of `address`, if that is still current.
    pub(crate) fn update(&mut self, address: Address, change: impl FnOnce(&mut Segment)) {
        let Some(&before) = self.current(address) else { return };
        let after = &mut self.all[address.segment.0 as usize];
        change(after);
        if after.usage.pinned_bytes < before.usage.pinned_bytes {
            self.unpinned[0].insert(address.segment);
        }
        let shift = |total: u64, from: u32, to: u32| total + u64::from(to) - u64::from(from);
        self.stored_bytes = shift(self.stored_bytes, before.usage.stored_bytes, after.usage.stored_bytes);
        self.pinned_bytes = shift(self.pinned_bytes, before.usage.pinned_bytes, after.usage.pinned_bytes);
        self.held_bytes = shift(self.held_bytes, before.held_bytes, after.held_bytes);
        if before.usage.stored_bytes != after.usage.stored_bytes {
            self.changed.insert(address.segment);
        }
        if after.role == Role::Closed && after.usage.stored_bytes | after.held_bytes | after.anchors == 0 {
            self.dead.insert(address.segment);
        } else {
            self.dead.remove(&address.segment);
        }
    }

    pub(crate) fn claim(&mut self, address: Address, bytes: u32, claim: Claim) {
        self.count(address, claim, |count| count.saturating_add(bytes));
    }

    pub(crate) fn release(&mut self, address: Address, bytes: u32, claim: Claim) {
        self.count(address, claim, |count| count.saturating_sub(bytes));
    }

    fn count(&mut self, address: Address, claim: Claim, change: impl Fn(u32) -> u32) {
        self.update(address, |Segment { usage, held_bytes, .. }| match claim {
            Claim::Held => *held_bytes = change(*held_bytes),
            Claim::Stored => usage.stored_bytes = change(usage.stored_bytes),
            Claim::Pinned => {
                usage.stored_bytes = change(usage.stored_bytes);
                usage.pinned_bytes = change(usage.pinned_bytes);
            }
        });
    }

    /// Ends the claims whose owners cannot be found because records are damaged.
    pub(crate) fn abandon(&mut self, address: Address) {
        self.update(address, |segment| {
            (segment.usage.stored_bytes, segment.usage.pinned_bytes, segment.held_bytes) = (0, 0, 0);
        });
    }

    pub(crate) fn mark_all_changed(&mut self) {
        let in_use = (0..).map(SegmentId).zip(&self.all).filter(|(_, segment)| segment.usage.stored_bytes > 0);
        self.changed.extend(in_use.map(|(id, _)| id));
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.changed.is_empty() || !self.dead.is_empty()
    }

    /// What a commit has to record: `None` for a segment with nothing stored in it.
    pub(crate) fn take_changes(&mut self) -> Vec<(SegmentId, Option<SegmentUsage>)> {
        let [newer, older] = &mut self.unpinned;
        older.append(newer);
        let usage = |id: SegmentId| Some(self.all[id.0 as usize].usage).filter(|usage| usage.stored_bytes > 0);
        std::mem::take(&mut self.changed).into_iter().map(|id| (id, usage(id))).collect()
    }

    /// The segments to free once the present state is durable.
    pub(crate) fn retire(&mut self) -> BTreeSet<SegmentId> {
        self.dead.iter().for_each(|id| self.all[id.0 as usize].role = Role::Retired);
        std::mem::take(&mut self.dead)
    }
}
