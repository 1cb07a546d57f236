//! Choosing the segment to clean next.

use super::space::Space;
use crate::policy::Queue;
use crate::policy::cleaning::{CleanMode, LogFacts, RetentionPolicy};
use crate::store::Store;
use crate::store::ids::{Address, SegmentId};
use crate::store::layout::DiskId;
use crate::store::log::{Role, Segment};
use crate::store::reserves::has_spare_bytes;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Victim {
    pub start: Address,
    pub end: u32,
    pub queue: Queue,
    pub mode: CleanMode,
}

impl Victim {
    fn new((id, segment): (SegmentId, &Segment), mode: CleanMode) -> Self {
        let usage = segment.usage;
        Self {
            start: Address { segment: id, generation: usage.generation, offset: 0 },
            end: usage.end,
            queue: usage.queue,
            mode,
        }
    }

    pub(crate) fn holds(&self, address: Address) -> bool {
        address.generation == self.start.generation
    }
}

fn needed_bytes(segment: &Segment) -> u32 {
    segment.usage.stored_bytes.max(segment.held_bytes)
}

/// The segments worth cleaning, on every disk but `spared`.
fn candidates(store: &Store, spared: Option<DiskId>) -> impl Iterator<Item = (SegmentId, &Segment)> {
    let layout = store.layout();
    let disks = layout.disks.iter().enumerate().filter(move |&(disk, _)| Some(disk) != spared);
    let ids = disks.flat_map(|(_, disk)| disk.segments.clone()).map(SegmentId);
    ids.map(|id| (id, store.segments().get(id))).filter(|(_, segment)| {
        let fixed_bytes = segment.usage.pinned_bytes.max(segment.held_bytes);
        segment.role == Role::Closed
            && segment.anchors == 0
            && needed_bytes(segment) > 0
            && fixed_bytes < layout.segment_bytes() / 8 * 7
    })
}

pub(super) fn exists_beside(store: &Store, spared: DiskId) -> bool {
    candidates(store, Some(spared)).next().is_some()
}

/// During a rebuild, cleaning may not find the owner of a sound chunk, and an overdrawn commit cannot use what held pins.
/// So segments with pinned bytes wait, if others can go.
pub(crate) fn spares_pins(space: &Space<'_>) -> bool {
    let is_due = space.store.is_rebuilding() || space.store.is_overdrawn();
    let mut segments = is_due.then(|| candidates(space.store, space.disk_to_spare())).into_iter().flatten();
    segments.any(|(_, segment)| segment.usage.pinned_bytes == 0)
}

/// A segment that may hold the remains of a lost pinned file.
pub(crate) fn to_audit(store: &mut Store) -> Option<Victim> {
    store.next_segment_to_audit().map(|id| Victim::new((id, store.segments().get(id)), CleanMode::Compact))
}

/// Whether compacting alone can make room. Files that are being written, or are open without a name, are not stored but
/// take room all the same. With many of them, compacting would copy the same few segments over and over.
fn can_keep_all(space: &Space<'_>) -> bool {
    let (layout, segments) = (space.store.layout(), space.store.segments());
    let needed = (0..layout.segment_count()).map(|id| u64::from(needed_bytes(segments.get(SegmentId(id)))));
    space.is_roomy() && has_spare_bytes(layout, needed.sum())
}

/// `None` if every segment is nearly full of what cannot be evicted.
pub(crate) fn choose(space: &Space<'_>, policy: &RetentionPolicy, is_forced: bool) -> Option<Victim> {
    let (spared, spares_pins) = (space.disk_to_spare(), spares_pins(space));
    let (mut emptiest, mut oldest, mut queue_bytes) = (None, [None; Queue::COUNT], [0; Queue::COUNT]);
    for (id, segment) in candidates(space.store, spared) {
        if spares_pins && segment.usage.pinned_bytes > 0 {
            continue;
        }
        let (queue, live_bytes) = (segment.usage.queue as usize, u64::from(needed_bytes(segment)));
        queue_bytes[queue] += live_bytes;
        oldest[queue] = oldest[queue].into_iter().chain([(segment.usage.generation, id)]).min();
        emptiest = emptiest.into_iter().chain([(live_bytes, id)]).min();
    }
    let segments = space.store.segments();
    // The store has room, only on the wrong disk.
    if spared.is_some() && space.has_enough_in_all() {
        return emptiest.map(|(_, id)| Victim::new((id, segments.get(id)), CleanMode::Compact));
    }
    let ((_, id), mode) = policy.pick_victim(&LogFacts {
        oldest,
        queue_bytes,
        emptiest: emptiest.map(|(live_bytes, id)| (live_bytes, (segments.get(id).usage.generation, id))),
        segment_bytes: space.store.layout().segment_bytes().into(),
        wants_room: space.is_low() || !space.is_crowded(),
        can_keep_all: can_keep_all(space),
        is_forced,
    })?;
    Some(Victim::new((id, segments.get(id)), mode))
}
