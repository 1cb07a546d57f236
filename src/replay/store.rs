//! A model of a mounted `log` store. The layout and every decision of policy come from the mount's own code.

use std::collections::VecDeque;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::segments::{Piece, Segments};
use super::slots::Slots;
use super::{Id, Model};
use crate::error::Result;
use crate::policy::cleaning::{CleanMode, Decision, FileFacts, LogFacts, RetentionPolicy, Stall};
use crate::policy::resource::{File, Moment, Objective, Reaccess, ResourcePolicy};
use crate::policy::{Queue, Retention};
use crate::store::checksum::Secret;
use crate::store::geometry::{Geometry, MIN_SIZE_BYTES, Shape};
use crate::store::index::MAX_USES;
use crate::store::layout::Layout;
use crate::store::record::{MAX_INLINE_BYTES, chunk_record_bytes};
use crate::store::reserves;

/// A head with a name of 32 bytes.
const HEAD_BYTES: u64 = 112;
/// An object's rows in one copy of the catalog, with their outdated versions.
const ROW_BYTES: u64 = 64;
/// A busy mount probes a file about this many files after writing it. Until then it sees none of its hits.
const UNPROBED_FILES: usize = 48;
/// The files that the kernel may hold with the default `--memory`.
const HELD_FILES: usize = 25_000;
/// The end of a segment takes no smaller chunk.
const MIN_CHUNK_BYTES: u64 = 4096;

/// Why the kernel holds a file, and so serves its hits unseen.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
    Written,
    Read,
}

struct Object {
    size_bytes: u64,
    head: Piece,
    extents: SmallVec<[Piece; 1]>,
    uses: u8,
    hold: Option<Hold>,
    reaccess: Option<Reaccess>,
}

pub(super) struct StoreModel {
    layout: Layout,
    /// To model a cache that is smaller than any store, the objects are made larger by this factor.
    scale: f64,
    policy: RetentionPolicy,
    objects: HashMap<Id, Object>,
    segments: Segments,
    slots: Slots,
    written: VecDeque<Id>,
    read: VecDeque<Id>,
}

impl StoreModel {
    pub(super) fn new(retention: Retention, objective: Objective, size_bytes: u64, object_bytes: u64) -> Result<Self> {
        let scale = (MIN_SIZE_BYTES as f64 / size_bytes as f64).max(1.0);
        let scaled_bytes = ((object_bytes as f64 * scale) as u64).min(MIN_SIZE_BYTES / 32);
        let object_bytes = Some(if scale > 1.0 { scaled_bytes } else { object_bytes });
        let shape = Shape { size_bytes: vec![size_bytes.max(MIN_SIZE_BYTES)], object_bytes, ..Shape::default() };
        let layout = Layout::new(Geometry::new(&shape, 1, Secret([0; 16]))?);
        let (log, start) = ((layout.segment_count(), layout.segment_bytes()), Moment { generation: 0, secs: 0.0 });
        let resource_policy =
            (retention == Retention::Resource).then(|| ResourcePolicy::new(objective, None, log, start));
        Ok(Self {
            scale,
            policy: RetentionPolicy { retention, resource_policy },
            objects: HashMap::default(),
            segments: Segments::new(layout.segment_bytes().into()),
            slots: Slots::new(layout.slots()),
            written: VecDeque::new(),
            read: VecDeque::new(),
            layout,
        })
    }

    fn segment_bytes(&self) -> u64 {
        self.layout.segment_bytes().into()
    }

    fn now(&self) -> Moment {
        Moment { generation: self.segments.next_generation, secs: 0.0 }
    }

    fn is_crowded(&self) -> bool {
        reserves::is_crowded(&self.layout, self.objects.len() as u64, self.segments.stored_bytes)
    }

    fn is_roomy(&self) -> bool {
        !self.is_crowded() && reserves::has_spare_bytes(&self.layout, self.segments.stored_bytes)
    }

    /// Notes that the kernel has taken a file up, and probes the one whose turn has come.
    fn take_up(&mut self, id: Id, hold: Hold) {
        let (queue, limit) =
            if hold == Hold::Written { (&mut self.written, UNPROBED_FILES) } else { (&mut self.read, HELD_FILES) };
        queue.push_back(id);
        if queue.len() > limit
            && let Some(object) = queue.pop_front().and_then(|oldest| self.objects.get_mut(&oldest))
        {
            object.hold.take_if(|held| *held == hold);
        }
    }

    fn write_head(&mut self, id: Id, size_bytes: u64, queue: Queue) -> Piece {
        let inline_bytes = if size_bytes <= MAX_INLINE_BYTES as u64 { size_bytes } else { 0 };
        let len_bytes = (HEAD_BYTES + inline_bytes).next_multiple_of(self.layout.geometry.align_bytes.into());
        let len_bytes = len_bytes.min(self.segment_bytes());
        self.segments.append(queue, id, len_bytes, len_bytes)
    }

    fn write_chunks(&mut self, id: Id, mut left_bytes: u64, queue: Queue) -> SmallVec<[Piece; 1]> {
        let mut pieces = SmallVec::new();
        while left_bytes > 0 {
            let piece = self.segments.append(queue, id, left_bytes.min(MIN_CHUNK_BYTES), left_bytes);
            left_bytes -= piece.len_bytes;
            pieces.push(piece);
        }
        pieces
    }

    fn store(&mut self, id: Id, size_bytes: u64) {
        let is_remembered = self.slots.is_ghost(id);
        self.make_room(size_bytes);
        let (now, has_space) = (self.now(), self.is_roomy());
        let first_queue = if is_remembered { Queue::Main } else { Queue::Probation };
        let reaccess = self
            .policy
            .resource_policy
            .as_ref()
            .map(|resource_policy| resource_policy.first_estimate(now.generation, is_remembered));
        let queue =
            self.policy.resource_policy.as_mut().zip(reaccess).map_or(first_queue, |(resource_policy, reaccess)| {
                resource_policy.admit(&File { id: id.0, size_bytes, bits_per_sec: None, reaccess }, has_space, now)
            });
        // A large file is in the log before its size is known.
        let is_spilled = size_bytes >= self.layout.chunk_bytes() as u64;
        let chunk_bytes =
            if size_bytes > MAX_INLINE_BYTES as u64 { chunk_record_bytes(size_bytes as usize) } else { 0 };
        let extents = self.write_chunks(id, chunk_bytes as u64, if is_spilled { first_queue } else { queue });
        let head = self.write_head(id, size_bytes, queue);
        if !self.slots.insert(id) {
            let worth = |victim: &Id| (self.objects[victim].uses, self.objects[victim].head.generation);
            self.slots.collision_victims(id).min_by_key(worth).into_iter().for_each(|victim| self.evict(victim));
            self.slots.insert(id);
        }
        let uses = (is_remembered && is_spilled).into();
        self.objects.insert(id, Object { size_bytes, head, extents, uses, hold: Some(Hold::Written), reaccess });
        self.take_up(id, Hold::Written);
    }

    fn evict(&mut self, id: Id) {
        let Some(Object { head, extents, .. }) = self.objects.remove(&id) else { return };
        let queue = self.segments.used[&extents.first().unwrap_or(&head).generation].queue;
        self.slots.remove(id, self.policy.retention.leaves_ghost(queue));
        extents.into_iter().chain([head]).for_each(|piece| self.segments.release(piece));
    }

    fn make_room(&mut self, size_bytes: u64) {
        let (segment_bytes, segment_count, mut stall) =
            (self.segment_bytes(), self.layout.segment_count(), Stall::default());
        loop {
            let catalog = 2 * (self.objects.len() as u64 * ROW_BYTES).div_ceil(segment_bytes);
            let taken = self.segments.used.len() as u64 + catalog + size_bytes / segment_bytes;
            let is_low = taken + reserves::usual_free_segments(&self.layout) as u64 > segment_count.into();
            if !is_low && !self.is_crowded() {
                return;
            }
            let Some((generation, mode)) = self.policy.pick_victim(&LogFacts {
                oldest: self.segments.queues.each_ref().map(|queue| queue.first().copied()),
                queue_bytes: self.segments.queue_bytes,
                emptiest: self.segments.by_fullness.first().copied(),
                segment_bytes,
                wants_room: is_low,
                can_keep_all: self.is_roomy(),
                is_forced: stall.overrules_policy(segment_count),
            }) else {
                return;
            };
            let (segment, before_bytes) = (&self.segments.used[&generation], self.segments.consumed_bytes);
            let queue = segment.queue;
            segment.owners.clone().into_iter().for_each(|id| self.evict_or_copy(id, generation, (queue, mode)));
            // Nothing is open or pinned here, so every copy is made by choice.
            let spent_bytes = self.segments.consumed_bytes - before_bytes;
            stall.note_cleaned(spent_bytes, spent_bytes, segment_bytes);
        }
    }

    fn evict_or_copy(&mut self, id: Id, generation: u64, (queue, mode): (Queue, CleanMode)) {
        let now = self.now();
        let Some(object) = self.objects.get_mut(&id) else { return };
        let has_extents = object.extents.iter().any(|extent| extent.generation == generation);
        if !has_extents && object.head.generation != generation {
            return;
        }
        let size_bytes = object.size_bytes;
        let facts = FileFacts {
            counted_uses: object.uses,
            is_being_read: object.hold == Some(Hold::Read),
            is_head_only: !has_extents && !object.extents.is_empty(),
            ends_here: object.extents.last().is_none_or(|last| last.generation == generation),
            resource: object.reaccess.map(|reaccess| File { id: id.0, size_bytes, bits_per_sec: None, reaccess }),
            ..FileFacts::default()
        };
        let Decision::Keep { uses, reaccess } = self.policy.decide(&facts, (queue, mode), now) else {
            return self.evict(id);
        };
        (object.uses, object.reaccess) = (uses, reaccess.or(object.reaccess));
        object.hold.take_if(|hold| *hold == Hold::Read && mode != CleanMode::Compact);
        self.copy(id, generation);
    }

    /// Copies forward the head of an object, and what it has in the segment of `generation`.
    fn copy(&mut self, id: Id, generation: u64) {
        let Some(mut object) = self.objects.remove(&id) else { return };
        for extent in std::mem::take(&mut object.extents) {
            if extent.generation == generation {
                object.extents.extend(self.write_chunks(id, extent.len_bytes, Queue::Main));
                self.segments.release(extent);
            } else {
                object.extents.push(extent);
            }
        }
        object.extents.dedup_by(|next, before| {
            let is_beside = next.generation == before.generation;
            before.len_bytes += if is_beside { next.len_bytes } else { 0 };
            is_beside
        });
        self.segments.release(object.head);
        object.head = self.write_head(id, object.size_bytes, Queue::Main);
        self.slots.remove(id, false);
        self.slots.insert(id);
        self.objects.insert(id, object);
    }
}

impl Model for StoreModel {
    fn request(&mut self, id: Id, size_bytes: u64) -> bool {
        let Some(object) = self.objects.get_mut(&id) else {
            let size_bytes = (size_bytes as f64 * self.scale) as u64;
            if size_bytes <= self.layout.max_object_bytes() {
                self.store(id, size_bytes);
            }
            return false;
        };
        if object.hold.is_none() {
            object.hold = Some(Hold::Read);
            object.uses = (object.uses + u8::from(self.policy.retention.counts_uses())).min(MAX_USES);
            self.take_up(id, Hold::Read);
        }
        true
    }
}
