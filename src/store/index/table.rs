//! `basic`, `set`, `setmem` and `setmem-lru`: each head has a bin of the disk table.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::saved_uses::SavedUses;
use super::sets::{Mark, Sets};
use super::summary::{Marks, Summary, TAG_BITS};
use super::{Index, MAX_USES};
use crate::error::Result;
use crate::store::backing::{Backing, HeadRecord, Place, Stored};
use crate::store::catalog::{Catalog, List};
use crate::store::checksum::ChecksumSalt;
use crate::store::device::{BLOCK_BYTES, Buffer, Bytes};
use crate::store::ids::{Key, SegmentId, Span};
use crate::store::layout::{DiskId, Layout, Spot};
use crate::store::log::Claim;
use crate::store::reader::{ReadRequest, Reuse, gather};
use crate::store::record::{self, HEADER_BYTES};

/// Bins have no generations. This stands in for one in their checksums, and is their first version.
const TABLE_GENERATION: u64 = 1 << 63;
/// Sets share this many version counters, so a write makes few other sets' cached bytes stale.
const STRIPES: u64 = 4096;
const MAX_VOID_SLOTS: usize = 1 << 16;
/// The state of a new file. A collision lowers the states of its set; a use raises one.
const FRESH: u8 = 1;

/// What a slot holds while its bin is out of date: the tag and the head, or nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Staged(Option<(u16, Span)>);

/// A write to the table.
pub(crate) struct Settlement {
    pub spot: Spot,
    pub bytes: Buffer,
}

pub(crate) struct TableIndex {
    sets: Sets,
    block_bytes: usize,
    summary: Summary,
    /// Only a summary of all sets has counts that last long enough to be saved.
    saved_uses: Option<SavedUses>,
    staged: BTreeMap<u64, Staged>,
    staged_bytes: u64,
    versions: Vec<u64>,
    /// Slots that have been empty since they lost a head. A bin that stays unreadable must not count as a loss again and
    /// again, or the audit of the listings would never end.
    void: BTreeSet<u64>,
}

fn salt(backing: &Backing, slot: u64) -> ChecksumSalt {
    backing.disks.secret().salt(TABLE_GENERATION, slot)
}

/// A slot that is not in RAM has no uses.
fn uses_in(mark: Option<Mark>) -> u8 {
    mark.map_or(0, |mark| mark.state.saturating_sub(FRESH))
}

/// The disk whose table has the bins for `key`.
pub(crate) fn disk_of(layout: &Layout, key: Key) -> DiskId {
    let set = Sets::new(layout, TAG_BITS).first(key);
    layout.disks.partition_point(|disk| disk.sets.end <= set)
}

impl TableIndex {
    pub(super) fn open(backing: &mut Backing) -> Result<Self> {
        let layout = &backing.disks.layout;
        let sets = Sets::new(layout, TAG_BITS);
        let (mut summary, mut staged) = (Summary::new(layout, sets), BTreeMap::new());
        let in_table = |slot: &u64| *slot < sets.slot_count();
        backing.catalog.load(List::Slot, |mut parts, tag: u16| {
            sets.is_tag(tag).then_some(())?;
            parts.number().filter(in_table).map(|slot| summary.update(sets, slot, |_| Mark { tag, state: FRESH }))
        })?;
        backing.catalog.load(List::Staged, |mut parts, value: Staged| {
            value.0.is_none_or(|(tag, _)| sets.is_tag(tag)).then_some(())?;
            parts.number().filter(in_table).map(|slot| staged.extend([(slot, value)]))
        })?;
        let saved_uses = matches!(summary, Summary::All(_)).then(|| {
            SavedUses::load(&mut backing.catalog, sets.slot_count(), |slot, uses| {
                let has_file = summary.mark(sets, slot).is_some_and(|mark| mark.tag != 0);
                if has_file {
                    summary.update(sets, slot, |mark| Mark { state: FRESH + uses, ..mark });
                }
                has_file
            })
        });
        let spans = staged.values().filter_map(|staged| staged.0);
        let staged_bytes = spans.map(|(_, span)| u64::from(backing.footprint_bytes(span))).sum();
        let block_bytes = layout.geometry.index.block_bytes as usize;
        Ok(Self {
            sets,
            block_bytes,
            summary,
            saved_uses,
            staged,
            staged_bytes,
            versions: vec![TABLE_GENERATION; STRIPES as usize],
            void: BTreeSet::new(),
        })
    }

    fn is_all_in_ram(&self) -> bool {
        matches!(self.summary, Summary::All(_))
    }

    fn uses_of(&self, slot: u64) -> u8 {
        uses_in(self.summary.mark(self.sets, slot))
    }

    /// Changes a slot's mark, if it is in RAM.
    fn update_mark(&mut self, slot: u64, change: impl FnOnce(Mark) -> Mark) {
        let uses_before = self.uses_of(slot);
        self.summary.update(self.sets, slot, change);
        if self.uses_of(slot) != uses_before {
            self.save_uses_later(slot);
        }
    }

    fn save_uses_later(&mut self, slot: u64) {
        if let Some(saved_uses) = &mut self.saved_uses {
            saved_uses.note_change(slot);
        }
    }

    /// A second set is worth having only where looking in it costs no read. Both are on one disk.
    fn sets_of(&self, layout: &Layout, key: Key) -> impl Iterator<Item = u64> + use<> {
        let first = self.sets.first(key);
        let second =
            self.is_all_in_ram().then(|| self.sets.other_within(key, &layout.disks[disk_of(layout, key)].sets));
        std::iter::once(first).chain(second.filter(|&second| second != first))
    }

    fn read_bins(&self, backing: &mut Backing, slot: u64, count: u64) -> Result<Bytes> {
        let version = self.versions[(slot / self.sets.ways % STRIPES) as usize];
        let len_bytes = count as usize * self.block_bytes;
        backing.reader.read(
            ReadRequest { version, spot: backing.disks.layout.bin_spot(slot), len_bytes },
            len_bytes,
            Reuse::Likely,
        )
    }

    /// A set's marks, from RAM or else from its bins. Bins know no uses, so there the oldest file has the lowest state.
    fn marks(&mut self, backing: &mut Backing, set: u64) -> Result<Marks> {
        if let Some(marks) = self.summary.marks(self.sets, set) {
            self.keep(backing, set, &marks);
            return Ok(marks);
        }
        let bins = self.read_bins(backing, set * self.sets.ways, self.sets.ways)?;
        let (mut marks, mut oldest) = (Marks::new(), None);
        for (slot, bin) in self.sets.slots(set).zip(bins.chunks(self.block_bytes)) {
            let tag = if let Some(staged) = self.staged.get(&slot) {
                staged.0.map_or(0, |(tag, _)| tag)
            } else if let Some((head, _)) = record::read_head(bin, salt(backing, slot)) {
                oldest = oldest.into_iter().chain([(head.meta.ctime, marks.len())]).min();
                self.sets.tag(backing.key_of(&head.meta))
            } else {
                if bin[..HEADER_BYTES] != [0; HEADER_BYTES] {
                    self.lose(backing, slot);
                }
                0
            };
            marks.push(Mark { tag, state: FRESH });
        }
        oldest.inspect(|&(_, way)| marks[way].state = 0);
        self.keep(backing, set, &marks);
        Ok(marks)
    }

    fn keep(&mut self, backing: &Backing, set: u64, marks: &Marks) {
        if !backing.reader.reads.is_browsing {
            self.summary.keep(self.sets, set, marks);
        }
    }

    fn marked_slots(&mut self, backing: &mut Backing, key: Key) -> Result<Vec<(u64, Mark)>> {
        let mut slots = Vec::with_capacity(2 * self.sets.ways as usize);
        for set in self.sets_of(&backing.disks.layout, key) {
            slots.extend(self.sets.slots(set).zip(self.marks(backing, set)?));
        }
        Ok(slots)
    }

    /// An empty slot in the emptier set.
    fn free_slot_for(&self, slots: &[(u64, Mark)]) -> Option<u64> {
        let empties = slots.chunks(self.sets.ways as usize).map(|set| set.iter().filter(|(_, mark)| mark.tag == 0));
        empties.max_by_key(|empty| empty.clone().count())?.next().map(|&(slot, _)| slot)
    }

    /// Replaces what is staged for a slot. `None` means that its bin is up to date.
    fn restage(&mut self, backing: &mut Backing, slot: u64, staged: Option<Staged>) {
        if let Some(Staged(Some((_, span)))) = staged {
            self.staged_bytes += u64::from(backing.footprint_bytes(span));
            backing.log.segments.claim(span.address, backing.footprint_bytes(span), Claim::Stored);
        }
        let old = match staged {
            Some(staged) => self.staged.insert(slot, staged),
            None => self.staged.remove(&slot),
        };
        backing.catalog.set(&List::Staged.row().number(slot), staged.as_ref().map(record::encode).as_deref());
        if let Some(Staged(Some((_, span)))) = old {
            self.staged_bytes -= u64::from(backing.footprint_bytes(span));
            backing.log.segments.release(span.address, backing.footprint_bytes(span), Claim::Stored);
        }
    }

    fn assign(&mut self, backing: &mut Backing, slot: u64, head: Option<(Mark, Span)>) {
        self.restage(backing, slot, Some(Staged(head.map(|(mark, span)| (mark.tag, span)))));
        self.update_mark(slot, |_| head.map_or_else(Mark::default, |(mark, _)| mark));
        if self.is_all_in_ram() {
            let tag = head.map(|(mark, _)| record::encode(&mark.tag));
            backing.catalog.set(&List::Slot.row().number(slot), tag.as_deref());
        }
    }

    fn lose(&mut self, backing: &mut Backing, slot: u64) {
        self.assign(backing, slot, None);
        if self.void.len() > MAX_VOID_SLOTS {
            self.void.pop_last();
        }
        if self.void.insert(slot) {
            backing.note_lost_head();
        }
    }
}

impl Index for TableIndex {
    fn find(&mut self, backing: &mut Backing, key: Key) -> Result<Option<Stored>> {
        let (tag, mut found) = (self.sets.tag(key), None);
        let candidates = self.marked_slots(backing, key)?.into_iter().filter(|(_, mark)| mark.tag == tag);
        let outcome = gather(candidates, |(slot, _)| {
            if found.is_none() {
                found = self.occupant(backing, slot)?.filter(|stored| stored.key == key);
            }
            Ok(())
        });
        if found.is_some() { Ok(found) } else { outcome.map(|()| None) }
    }

    fn fits(&self, head_bytes: usize) -> bool {
        head_bytes <= self.block_bytes
    }

    fn collision_victims(&mut self, backing: &mut Backing, key: Key) -> Result<Vec<u64>> {
        let mut slots = self.marked_slots(backing, key)?;
        if self.free_slot_for(&slots).is_some() {
            return Ok(Vec::new());
        }
        slots.sort_by_key(|&(slot, mark)| (mark.state, (slot + key.hash) % self.sets.ways));
        Ok(slots.into_iter().map(|(slot, _)| slot).collect())
    }

    fn occupant(&mut self, backing: &mut Backing, slot: u64) -> Result<Option<Stored>> {
        let record = self.read(backing, Place::Bin(slot))?;
        if record.is_none() {
            self.lose(backing, slot);
        }
        Ok(record.map(|record| backing.stored(record, Place::Bin(slot))))
    }

    fn occupants(&mut self, backing: &mut Backing, set: u64) -> Result<Vec<Stored>> {
        let mut found = Vec::new();
        gather(
            self.sets.slots(set).zip(self.marks(backing, set)?).filter(|(_, mark)| mark.tag != 0),
            |(slot, mark)| {
                let Some(stored) = self.occupant(backing, slot)? else { return Ok(()) };
                if self.is_all_in_ram() {
                    backing.catalog.put(&List::Slot.row().number(slot), &mark.tag);
                }
                if self.uses_of(slot) > 0 {
                    self.save_uses_later(slot);
                }
                found.push(stored);
                Ok(())
            },
        )?;
        Ok(found)
    }

    fn insert(&mut self, backing: &mut Backing, key: Key, span: Span, uses: u8) -> Option<Place> {
        let slots = self.marked_slots(backing, key).ok()?;
        let slot = self.free_slot_for(&slots)?;
        // The clock's hand passes when the last slot is taken and no file is left to evict first.
        if slots.iter().all(|&(other, mark)| other == slot || mark.tag != 0 && mark.state > 0) {
            for &(other, _) in &slots {
                self.update_mark(other, |mark| Mark { state: mark.state.saturating_sub(1), ..mark });
            }
        }
        self.void.remove(&slot);
        self.assign(backing, slot, Some((Mark { tag: self.sets.tag(key), state: FRESH + uses.min(MAX_USES) }, span)));
        Some(Place::Bin(slot))
    }

    fn remove(&mut self, backing: &mut Backing, _key: Key, place: Place, _leaves_ghost: bool) {
        if let Place::Bin(slot) = place {
            self.assign(backing, slot, None);
        }
    }

    fn is_ghost(&self, _key: Key) -> bool {
        false
    }

    fn read(&mut self, backing: &mut Backing, place: Place) -> Result<Option<HeadRecord>> {
        let Place::Bin(slot) = place else { return Ok(None) };
        if let Some(staged) = self.staged.get(&slot) {
            return staged.0.map_or(Ok(None), |(_, span)| backing.read_head(span.address, span.len_bytes as usize));
        }
        let bytes = self.read_bins(backing, slot, 1)?;
        Ok(record::read_head(&bytes, salt(backing, slot)).map(|(head, inline)| HeadRecord { head, bytes, inline }))
    }

    fn place_of(&mut self, backing: &mut Backing, key: Key, span: Span) -> Result<Option<Place>> {
        let mut staged =
            self.sets_of(&backing.disks.layout, key).flat_map(|set| self.staged.range(self.sets.slots(set)));
        Ok(staged.find(|(_, staged)| staged.0.is_some_and(|(_, at)| at == span)).map(|(&slot, _)| Place::Bin(slot)))
    }

    fn uses(&self, _key: Key, place: Place) -> u8 {
        let Place::Bin(slot) = place else { return 0 };
        self.uses_of(slot)
    }

    fn note_use(&mut self, _key: Key, place: Place) {
        if let Place::Bin(slot) = place {
            let raised = |state: u8| (state.max(FRESH) + 1).min(FRESH + MAX_USES);
            self.update_mark(slot, |mark| Mark { state: raised(mark.state), ..mark });
        }
    }

    fn note_use_of(&mut self, layout: &Layout, key: Key) {
        let tag = self.sets.tag(key);
        for set in self.sets_of(layout, key) {
            let marks = self.summary.marks(self.sets, set).unwrap_or_default();
            for (slot, _) in self.sets.slots(set).zip(marks).filter(|(_, mark)| mark.tag == tag) {
                self.note_use(key, Place::Bin(slot));
            }
        }
    }

    fn unsaved_use_rows(&self) -> usize {
        self.saved_uses.as_ref().map_or(0, SavedUses::outdated_rows)
    }

    fn save_uses(&mut self, catalog: &mut Catalog, max_rows: usize) {
        if let Some(saved_uses) = &mut self.saved_uses {
            saved_uses.save(catalog, max_rows, |slot| uses_in(self.summary.mark(self.sets, slot)));
        }
    }

    fn sweep(&mut self, backing: &mut Backing, segment: SegmentId) {
        for (slot, staged) in self.staged() {
            if staged.0.is_some_and(|(_, span)| span.address.segment == segment) {
                self.lose(backing, slot);
            }
        }
    }

    fn occupied(&self) -> Option<u64> {
        None
    }

    fn backlog(&self) -> (usize, u64) {
        (self.staged.len(), self.staged_bytes)
    }

    fn staging(&mut self) -> Option<&mut TableIndex> {
        Some(self)
    }
}

/// A bin is overwritten only once its new head is durable in the log, so a torn write to the table loses nothing.
impl TableIndex {
    pub(crate) fn staged(&self) -> Vec<(u64, Staged)> {
        self.staged.iter().map(|(&slot, &staged)| (slot, staged)).collect()
    }

    /// Writes again the rows of all that is staged.
    pub(crate) fn save(&self, backing: &mut Backing) {
        self.staged.iter().for_each(|(&slot, staged)| backing.catalog.put(&List::Staged.row().number(slot), staged));
    }

    /// What to write for a slot, unless it has been staged anew.
    pub(crate) fn settlement(
        &mut self,
        backing: &mut Backing,
        slot: u64,
        staged: Staged,
    ) -> Result<Option<Settlement>> {
        if self.staged.get(&slot) != Some(&staged) {
            return Ok(None);
        }
        let spot = backing.disks.layout.bin_spot(slot);
        if staged.0.is_none() {
            return Ok(Some(Settlement { spot, bytes: Buffer::zeroed(BLOCK_BYTES) }));
        }
        let Some(record) = self.read(backing, Place::Bin(slot))? else {
            self.lose(backing, slot);
            return Ok(None);
        };
        let mut bytes = Buffer::padded(&record.bytes[..record.inline.end]);
        salt(backing, slot).apply(&mut bytes[..record.inline.end]);
        Ok(Some(Settlement { spot, bytes }))
    }

    /// Notes that the slot's bin is durable.
    pub(crate) fn settled(&mut self, backing: &mut Backing, slot: u64, staged: Staged) {
        self.versions[(slot / self.sets.ways % STRIPES) as usize] += 1;
        if self.staged.get(&slot) == Some(&staged) {
            self.restage(backing, slot, None);
        }
    }
}
