//! `log` and `log-lru`: heads stay in the log, and each slot has a tag and a position.

use smallvec::SmallVec;

use super::packed::Packed;
use super::positions::{Position, Positions};
use super::saved_uses::SavedUses;
use super::sets::{Mark, Sets};
use super::{Index, MAX_USES};
use crate::error::Result;
use crate::store::backing::{Backing, HeadRecord, Place, Stored};
use crate::store::catalog::{Catalog, List, Row};
use crate::store::geometry::IndexKind;
use crate::store::ids::{Address, Generation, Key, SegmentId, Span};
use crate::store::layout::Layout;
use crate::store::log::Claim;
use crate::store::reader::gather;

/// The state of a slot that is free but for the tag of a file that was evicted unused. Lower states count uses.
const GHOST: u8 = MAX_USES + 1;

pub(super) struct LogIndex {
    sets: Sets,
    marks: Packed,
    positions: Positions,
    occupied: u64,
    saved_uses: SavedUses,
}

/// The tag takes what the position leaves of the paper's 47 or 31 bits a slot.
fn sets(layout: &Layout) -> Sets {
    let index = layout.geometry.index;
    let limit_bits: u32 = if index.kind == IndexKind::Log { 47 } else { 31 };
    let position_bits = Positions::bits_per_set(layout).div_ceil(index.ways.into()) as u32;
    Sets::new(layout, limit_bits.saturating_sub(position_bits + Mark::STATE_BITS).clamp(9, 16))
}

pub(super) fn ram_bits(layout: &Layout) -> u64 {
    layout.slots() * u64::from(sets(layout).mark_bits()) + layout.sets() * Positions::bits_per_set(layout)
}

/// A slot in the catalog: its tag, its position, and its segment's generation. Rows that led to a lost disk stay until
/// their slots are used again, and the generation shows that they are stale.
type Saved = (u16, Position, Generation);

fn row(slot: u64) -> Row {
    List::Slot.row().number(slot)
}

fn is_free(mark: Mark) -> bool {
    mark.tag == 0 || mark.state == GHOST
}

fn uses_in(mark: Mark) -> u8 {
    if is_free(mark) { 0 } else { mark.state }
}

impl LogIndex {
    pub(super) fn open(backing: &mut Backing) -> Result<Self> {
        let (layout, segments) = (&backing.disks.layout, &backing.log.segments);
        let sets = sets(layout);
        let marks = Packed::new(sets.slot_count(), sets.mark_bits());
        let saved_uses = SavedUses::new(sets.slot_count());
        let mut index = Self { sets, marks, positions: Positions::new(layout), occupied: 0, saved_uses };
        backing.catalog.load(List::Slot, |mut parts, (tag, position, generation): Saved| {
            let slot = parts.number().filter(|&slot| slot < sets.slot_count())?;
            (sets.is_tag(tag) && position.is_in_log(layout)).then_some(())?;
            if segments.current(Address { segment: position.segment(layout), generation, offset: 0 }).is_some() {
                index.fill(slot, Mark { tag, state: 0 }, position);
            }
            Some(())
        })?;
        index.saved_uses = SavedUses::load(&mut backing.catalog, sets.slot_count(), |slot, uses| {
            let mark = Mark::unpack(index.marks.get(slot));
            if !is_free(mark) {
                index.marks.set(slot, Mark { state: uses, ..mark }.pack());
            }
            !is_free(mark)
        });
        Ok(index)
    }

    #[inline]
    fn mark(&self, slot: u64) -> Mark {
        Mark::unpack(self.marks.get(slot))
    }

    fn set_mark(&mut self, slot: u64, mark: Mark) {
        if uses_in(mark) != uses_in(self.mark(slot)) {
            self.saved_uses.note_change(slot);
        }
        self.marks.set(slot, mark.pack());
    }

    fn slots_of(&self, key: Key) -> impl Iterator<Item = u64> + use<> {
        let sets = self.sets;
        sets.both(key).flat_map(move |set| sets.slots(set))
    }

    /// This uses plain loops for speed, because every lookup runs it under the lock.
    fn each_mark(&self, key: Key, mut each: impl FnMut(u64, Mark)) {
        for set in self.sets.both(key) {
            for slot in self.sets.slots(set) {
                each(slot, self.mark(slot));
            }
        }
    }

    /// The slots with the tag of `key`, first those whose positions are in RAM.
    fn candidates(&self, key: Key) -> SmallVec<[u64; 4]> {
        let tag = self.sets.tag(key);
        let mut slots = SmallVec::<[u64; 4]>::new();
        self.each_mark(key, |slot, mark| {
            if mark.tag == tag && mark.state != GHOST {
                slots.push(slot);
            }
        });
        if slots.len() > 1 {
            slots.sort_by_key(|&slot| self.positions.get(slot).is_none());
        }
        slots
    }

    fn position(&self, backing: &mut Backing, slot: u64) -> Result<Option<Position>> {
        match self.positions.get(slot) {
            None => Ok(backing.get::<Saved>(&row(slot))?.map(|(_, position, _)| position)),
            in_ram => Ok(in_ram),
        }
    }

    fn slot_at(&self, backing: &mut Backing, key: Key, span: Span) -> Result<Option<u64>> {
        let wanted = Some(Position::of(&backing.disks.layout, span));
        for slot in self.candidates(key) {
            if self.position(backing, slot)? == wanted {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    fn count_use(&mut self, slot: u64) {
        let mark = self.mark(slot);
        if mark.state < MAX_USES {
            self.set_mark(slot, Mark { state: mark.state + 1, ..mark });
        }
    }

    fn fill(&mut self, slot: u64, mark: Mark, position: Position) {
        self.set_mark(slot, mark);
        self.positions.set(slot, position);
        self.occupied += 1;
    }

    fn take(&mut self, backing: &mut Backing, slot: u64, mark: Mark, position: Position) {
        self.fill(slot, mark, position);
        let saved: Saved = (mark.tag, position, position.address(backing).generation);
        backing.catalog.put(&row(slot), &saved);
    }

    fn vacate(&mut self, backing: &mut Backing, slot: u64, left: Mark) {
        self.set_mark(slot, left);
        self.positions.clear(slot);
        self.occupied -= 1;
        backing.catalog.delete(&row(slot));
    }

    /// How many slots of a set are free, and the one to use: an empty one before a ghost.
    fn free_slots_in(&self, set: u64, tag: u16) -> Option<(usize, u64)> {
        let (mut count, mut best, slots) = (0, None, self.sets.slots(set));
        // Each tag starts its search at a way of its own.
        let middle = slots.start + (self.sets.ways - u64::from(tag) % self.sets.ways) % self.sets.ways;
        for slot in slots {
            let mark = self.mark(slot);
            if is_free(mark) {
                let rank = (mark.tag != 0, slot < middle, slot);
                (count, best) = (count + 1, Some(best.map_or(rank, |best| rank.min(best))));
            }
        }
        best.map(|(.., slot)| (count, slot))
    }

    /// A slot for `key`: its own ghost, or one in the emptier of its sets.
    fn free_slot_for(&self, key: Key) -> Option<u64> {
        let tag = self.sets.tag(key);
        let emptier = || self.sets.both(key).filter_map(|set| self.free_slots_in(set, tag)).max().map(|(_, slot)| slot);
        self.ghost(key).or_else(emptier)
    }

    fn ghost(&self, key: Key) -> Option<u64> {
        let ghost = Mark { tag: self.sets.tag(key), state: GHOST };
        let mut found = None;
        self.each_mark(key, |slot, mark| found = found.or((mark == ghost).then_some(slot)));
        found
    }

    /// A slot of `key` whose file has room in its other set, and that room.
    fn detour(&self, backing: &Backing, key: Key) -> Option<(u64, u64)> {
        self.slots_of(key).filter(|&slot| !backing.slots_stay && self.positions.get(slot).is_some()).find_map(|slot| {
            let tag = self.mark(slot).tag;
            Some((slot, self.free_slots_in(self.sets.other(slot / self.sets.ways, tag), tag)?.1))
        })
    }
}

impl Index for LogIndex {
    fn find(&mut self, backing: &mut Backing, key: Key) -> Result<Option<Stored>> {
        for slot in self.candidates(key) {
            if let Some(stored) = self.occupant(backing, slot)?.filter(|stored| stored.key == key) {
                stored
                    .place
                    .span()
                    .filter(|_| !backing.reader.reads.is_browsing)
                    .inspect(|&span| self.positions.set(slot, Position::of(&backing.disks.layout, span)));
                return Ok(Some(stored));
            }
        }
        Ok(None)
    }

    fn head_location(&mut self, backing: &Backing, key: Key, is_use: bool) -> Option<(Address, usize)> {
        let [slot] = self.candidates(key)[..] else { return None };
        let position = self.positions.get(slot)?;
        self.positions.set(slot, position);
        if is_use {
            self.count_use(slot);
        }
        Some((position.address(backing), position.guess_bytes()))
    }

    fn fits(&self, _head_bytes: usize) -> bool {
        true
    }

    fn collision_victims(&mut self, backing: &mut Backing, key: Key) -> Result<Vec<u64>> {
        // In an index that is at most half full, the catalog takes the rare name that finds no slot.
        if self.occupied <= self.sets.slot_count() / 2
            || self.free_slot_for(key).is_some()
            || self.detour(backing, key).is_some()
        {
            return Ok(Vec::new());
        }
        let age = |slot| self.positions.get(slot).map(|at| at.address(backing)).map(|at| (at.generation, at.offset));
        let mut slots: Vec<u64> = self.slots_of(key).collect();
        slots.sort_by_key(|&slot| (self.mark(slot).state, age(slot)));
        Ok(slots)
    }

    fn occupant(&mut self, backing: &mut Backing, slot: u64) -> Result<Option<Stored>> {
        if let Some(position) = self.position(backing, slot)? {
            let address = position.address(backing);
            if let Some(record) = backing.read_head(address, position.guess_bytes())? {
                let place = Place::Log(Span { address, len_bytes: record.inline.end as u32 });
                return Ok(Some(backing.stored(record, place)));
            }
        }
        self.vacate(backing, slot, Mark::default());
        backing.note_lost_head();
        Ok(None)
    }

    fn occupants(&mut self, backing: &mut Backing, set: u64) -> Result<Vec<Stored>> {
        let mut found = Vec::new();
        gather(self.sets.slots(set), |slot| {
            if !is_free(self.mark(slot))
                && let Some(stored) = self.occupant(backing, slot)?
            {
                if let (Some(span), None) = (stored.place.span(), backing.get::<Saved>(&row(slot))?) {
                    let saved: Saved =
                        (self.mark(slot).tag, Position::of(&backing.disks.layout, span), span.address.generation);
                    backing.catalog.put(&row(slot), &saved);
                }
                if uses_in(self.mark(slot)) > 0 {
                    self.saved_uses.note_change(slot);
                }
                found.push(stored);
            }
            Ok(())
        })?;
        Ok(found)
    }

    fn insert(&mut self, backing: &mut Backing, key: Key, span: Span, uses: u8) -> Option<Place> {
        let slot = self.free_slot_for(key).or_else(|| {
            let (from, to) = self.detour(backing, key)?;
            self.take(backing, to, self.mark(from), self.positions.get(from)?);
            self.vacate(backing, from, Mark::default());
            Some(from)
        })?;
        let mark = Mark { tag: self.sets.tag(key), state: uses.min(MAX_USES) };
        self.take(backing, slot, mark, Position::of(&backing.disks.layout, span));
        backing.log.segments.claim(span.address, backing.footprint_bytes(span), Claim::Stored);
        Some(Place::Log(span))
    }

    fn remove(&mut self, backing: &mut Backing, key: Key, place: Place, leaves_ghost: bool) {
        let Place::Log(span) = place else { return };
        let mut slots = self.candidates(key);
        // If the catalog cannot tell which of several it is, all go: a removed file must not stay findable.
        if slots.len() > 1
            && let Ok(slot) = self.slot_at(backing, key, span)
        {
            slots = slot.into_iter().collect();
        }
        let left = if leaves_ghost { Mark { tag: self.sets.tag(key), state: GHOST } } else { Mark::default() };
        slots.into_iter().for_each(|slot| self.vacate(backing, slot, left));
        backing.log.segments.release(span.address, backing.footprint_bytes(span), Claim::Stored);
    }

    fn is_ghost(&self, key: Key) -> bool {
        self.ghost(key).is_some()
    }

    fn read(&mut self, backing: &mut Backing, place: Place) -> Result<Option<HeadRecord>> {
        place.span().map_or(Ok(None), |span| backing.read_head(span.address, span.len_bytes as usize))
    }

    fn place_of(&mut self, backing: &mut Backing, key: Key, span: Span) -> Result<Option<Place>> {
        Ok(self.slot_at(backing, key, span)?.map(|_| Place::Log(span)))
    }

    // Two names with one tag in one pair of sets are rare, and only share their count.
    fn uses(&self, key: Key, _place: Place) -> u8 {
        self.candidates(key).into_iter().map(|slot| self.mark(slot).state).max().unwrap_or(0)
    }

    fn note_use(&mut self, key: Key, _place: Place) {
        self.candidates(key).into_iter().for_each(|slot| self.count_use(slot));
    }

    fn note_use_of(&mut self, _layout: &Layout, key: Key) {
        self.candidates(key).into_iter().for_each(|slot| self.count_use(slot));
    }

    fn unsaved_use_rows(&self) -> usize {
        self.saved_uses.outdated_rows()
    }

    fn save_uses(&mut self, catalog: &mut Catalog, max_rows: usize) {
        self.saved_uses.save(catalog, max_rows, |slot| uses_in(Mark::unpack(self.marks.get(slot))));
    }

    fn sweep(&mut self, backing: &mut Backing, segment: SegmentId) {
        let (layout, mut slots) = (&backing.disks.layout, Vec::new());
        // A slot that this misses is found when it is next read, by a head that fails its checksum.
        let _ = backing.catalog.load(List::Slot, |mut parts, (_, position, _): Saved| {
            slots.extend(
                parts.number().filter(|&slot| position.segment(layout) == segment && !is_free(self.mark(slot))),
            );
            Some(())
        });
        for slot in slots {
            self.vacate(backing, slot, Mark::default());
            backing.note_lost_head();
        }
    }

    fn occupied(&self) -> Option<u64> {
        Some(self.occupied)
    }
}
