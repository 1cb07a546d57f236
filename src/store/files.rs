//! Finding, writing and removing heads.

use serde::{Deserialize, Serialize};

use super::catalog::List;
use super::ids::{Ino, Key, Span};
use super::log::{Claim, Stream};
use super::record::{self, HEADER_BYTES, Head, MAX_INLINE_BYTES};
use super::{Place, Store, Stored};
use crate::error::Result;
use crate::policy::Queue;

/// A name that is found through the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Unindexed {
    Directory(Ino),
    File(Span),
}

pub(crate) enum Found {
    Directory(Ino),
    File(Box<Stored>),
}

/// A file's queue and count of uses, which decide when it is evicted.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct EvictionState {
    pub queue: Queue,
    pub uses: u8,
}

fn claim_of(head: &Head) -> Claim {
    if head.meta.is_pinned() { Claim::Pinned } else { Claim::Stored }
}

impl Store {
    /// What has the name `key`. A file with a part that is gone or damaged is dropped, and not found.
    pub(crate) fn find(&mut self, key: Key, has_unindexed: bool) -> Result<Option<Found>> {
        let found = self.find_head(key, has_unindexed)?;
        match &found {
            Some(Found::File(stored)) if !self.is_whole(&stored.head) => {
                self.remove(stored, false);
                self.damaged_files += 1;
                Ok(None)
            }
            None if self.needs_scrub() => self.drop_entry(key).map(|()| None),
            _ => Ok(found),
        }
    }

    fn find_head(&mut self, key: Key, has_unindexed: bool) -> Result<Option<Found>> {
        // Whichever is less likely to need the disk goes first.
        let catalog_first = self.layout().geometry.index.kind.has_table();
        if has_unindexed
            && catalog_first
            && let Some(found) = self.find_unindexed(key)?
        {
            return Ok(Some(found));
        }
        match self.index.find(&mut self.backing, key)? {
            None if has_unindexed && !catalog_first => self.find_unindexed(key),
            stored => Ok(stored.map(Box::new).map(Found::File)),
        }
    }

    pub(crate) fn find_unindexed(&mut self, key: Key) -> Result<Option<Found>> {
        let row = List::Unindexed.row().key(key);
        let span = match self.backing.get(&row)? {
            None => return Ok(None),
            Some(Unindexed::Directory(ino)) => return Ok(Some(Found::Directory(ino))),
            Some(Unindexed::File(span)) => span,
        };
        let record = self.backing.read_head(span.address, span.len_bytes as usize)?;
        if record.is_none() {
            self.backing.catalog.delete(&row);
            self.backing.note_lost_head();
        }
        Ok(record.map(|record| Found::File(Box::new(self.backing.stored(record, Place::Unindexed(span))))))
    }

    fn is_whole(&self, head: &Head) -> bool {
        head.extents.iter().all(|extent| self.segments().current(extent.chunk).is_some())
    }

    /// The place of the head at `span`, if that is still the head of `key`.
    pub(crate) fn place_of(&mut self, key: Key, span: Span) -> Result<Option<Place>> {
        if let Some(place) = self.index.place_of(&mut self.backing, key, span)? {
            return Ok(Some(place));
        }
        let unindexed = self.backing.get(&List::Unindexed.row().key(key))?;
        Ok((unindexed == Some(Unindexed::File(span))).then_some(Place::Unindexed(span)))
    }

    /// Whether the head belongs in the index. A table would tear a cluster apart.
    pub(crate) fn takes_slot(&self, head: &Head) -> bool {
        !head.meta.is_pinned() && (head.cluster.is_none() || !self.layout().geometry.index.kind.has_table())
    }

    /// How much of a body that starts with `front_bytes` in RAM goes into the head.
    ///
    /// A bin is filled, since its room is there anyway. In the log a large body stays out, so that `stat` reads little.
    pub(crate) fn inline_bytes(&self, head: &Head, front_bytes: usize, extents: usize) -> usize {
        let index = self.layout().geometry.index;
        let head_bytes = HEADER_BYTES + record::encoded_bytes(head) + 32 * (extents + 2);
        let room_bytes = (index.block_bytes as usize).saturating_sub(head_bytes);
        if index.kind.has_table() && self.takes_slot(head) && room_bytes > 0 {
            front_bytes.min(room_bytes).min(MAX_INLINE_BYTES)
        } else if front_bytes <= MAX_INLINE_BYTES {
            front_bytes
        } else {
            0
        }
    }

    /// The stream for a file's bytes at `offset`. Disks get files in proportion to their sizes; a large file is striped.
    ///
    /// Bytes go to the disk that has their file's bin, or the loss of either of two disks would cost the file.
    pub(crate) fn stream(&self, head: &Head, offset: u64, queue: Queue) -> Stream {
        let layout = self.layout();
        let stripe = offset / (16 * u64::from(layout.segment_bytes()));
        if stripe == 0 && layout.disks.len() > 1 && layout.geometry.index.kind.has_table() && self.takes_slot(head) {
            return Stream { disk: super::index::table_disk_of(layout, self.backing.key_of(&head.meta)), queue };
        }
        let home = head.cluster.map_or(head.ino.0, |cluster| cluster.home.into());
        let fraction = (home + stripe).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let segment = (fraction * u64::from(layout.segment_count())) >> 32;
        Stream { disk: layout.disk_of(super::ids::SegmentId(segment as u32)), queue }
    }

    /// Makes `head` the file of its name, in place of `old`, which has that name. If it fails, nothing has changed.
    ///
    /// If the place is `Unindexed`, the caller must set `has_unindexed` on the parent.
    pub(crate) fn put(
        &mut self,
        head: Head,
        inline: &[u8],
        old: Option<&Stored>,
        eviction_state: EvictionState,
    ) -> Result<Stored> {
        let (key, encoded) = (self.backing.key_of(&head.meta), record::encode(&head));
        let len_bytes = HEADER_BYTES + encoded.len() + inline.len();
        let stream = self.stream(&head, 0, eviction_state.queue);
        let disks = &self.backing.disks;
        let fill = |address, record: &mut [u8]| record::write_head(record, disks.salt(address), &encoded, inline);
        let span = Span { address: self.backing.log.append(stream, len_bytes, fill)?, len_bytes: len_bytes as u32 };
        self.claim(&head.extents, claim_of(&head));
        self.note_age(span.address, &head.meta);
        if let Some(old) = old.filter(|old| head.meta.is_pinned() && !old.head.meta.is_pinned()) {
            let records =
                old.head.extents.iter().map(|extent| extent.chunk).chain(old.place.span().map(|span| span.address));
            records.for_each(|address| self.backing.log.segments.note_pin(address.segment));
        }
        let place = self.without_deferring(|store| {
            old.inspect(|old| store.unplace(old, false));
            let has_slot = store.takes_slot(&head) && store.index.fits(len_bytes);
            has_slot.then(|| store.index.insert(&mut store.backing, key, span, eviction_state.uses)).flatten()
        });
        let place = place.unwrap_or_else(|| {
            self.backing.catalog.put(&List::Unindexed.row().key(key), &Unindexed::File(span));
            let footprint_bytes = self.backing.footprint_bytes(span);
            self.backing.log.segments.claim(span.address, footprint_bytes, claim_of(&head));
            Place::Unindexed(span)
        });
        self.relist(key, old.map(|old| &old.head), Some(&head));
        Ok(Stored { head, key, place, inline_bytes: inline.len() as u32 })
    }

    /// With `leaves_ghost`, the name skips probation if it comes back soon.
    pub(crate) fn remove(&mut self, stored: &Stored, leaves_ghost: bool) {
        self.without_deferring(|store| store.unplace(stored, leaves_ghost));
        if !matches!(stored.place, Place::Orphan(_)) {
            self.relist(stored.key, Some(&stored.head), None);
        }
    }

    /// Takes away the name of a file whose head is in the log, and keeps its records until it is removed.
    pub(crate) fn orphan(&mut self, stored: &mut Stored, span: Span) {
        let footprint_bytes = self.backing.footprint_bytes(span);
        self.backing.log.segments.claim(span.address, footprint_bytes, Claim::Held);
        self.claim(&stored.head.extents, Claim::Held);
        self.remove(stored, false);
        stored.place = Place::Orphan(span);
    }

    /// Removes a head and leaves the lists as they are.
    pub(crate) fn unplace(&mut self, stored: &Stored, leaves_ghost: bool) {
        let claim = if matches!(stored.place, Place::Orphan(_)) { Claim::Held } else { claim_of(&stored.head) };
        self.release(&stored.head.extents, claim);
        match stored.place {
            Place::Log(_) | Place::Bin(_) => {
                // After damage the slot may have gone to another file.
                let found = if self.backing.lost_heads > 0 {
                    self.index.find(&mut self.backing, stored.key).ok()
                } else {
                    None
                };
                if let Some(place) = found.map_or(Some(stored.place), |found| found.map(|found| found.place)) {
                    self.index.remove(&mut self.backing, stored.key, place, leaves_ghost);
                }
            }
            Place::Unindexed(span) | Place::Orphan(span) => {
                let footprint_bytes = self.backing.footprint_bytes(span);
                self.backing.log.segments.release(span.address, footprint_bytes, claim);
            }
        }
        if matches!(stored.place, Place::Unindexed(_)) {
            self.backing.catalog.delete(&List::Unindexed.row().key(stored.key));
        }
    }

    pub(crate) fn eviction_state(&self, stored: &Stored) -> EvictionState {
        let first = stored.head.extents.first().map(|extent| extent.chunk);
        let segment = first.or(stored.place.span().map(|span| span.address)).and_then(|at| self.segments().current(at));
        let queue = segment.map_or(Queue::Probation, |segment| segment.usage.queue);
        let indexed = matches!(stored.place, Place::Log(_) | Place::Bin(_));
        EvictionState { queue, uses: if indexed { self.index.uses(stored.key, stored.place) } else { 0 } }
    }

    /// The slots that `key` could have if their files were evicted, least valuable first. None if it has a free one.
    pub(crate) fn collision_victims(&mut self, key: Key) -> Result<Vec<u64>> {
        self.index.collision_victims(&mut self.backing, key)
    }

    pub(crate) fn occupant(&mut self, slot: u64) -> Result<Option<Stored>> {
        self.index.occupant(&mut self.backing, slot)
    }

    /// Whether a head of this length would get a slot in the disk table without evicting a file.
    pub(crate) fn has_free_bin(&mut self, head: &Head, head_bytes: usize) -> Result<bool> {
        let can_have_bin =
            self.layout().geometry.index.kind.has_table() && self.takes_slot(head) && self.index.fits(head_bytes);
        Ok(can_have_bin && self.collision_victims(self.backing.key_of(&head.meta))?.is_empty())
    }

    /// Whether the index leads from `key` to the head at `span`.
    pub(crate) fn is_indexed_at(&mut self, key: Key, span: Span) -> Result<bool> {
        Ok(self.index.place_of(&mut self.backing, key, span)?.is_some())
    }

    /// The slots in use, if the index evicts by age when they run short.
    pub(crate) fn occupied_slots(&self) -> Option<u64> {
        self.index.occupied()
    }

    /// Whether a file of this name was evicted unused not long ago.
    pub(crate) fn is_ghost(&self, key: Key) -> bool {
        self.index.is_ghost(key)
    }

    pub(crate) fn note_use(&mut self, stored: &Stored) {
        if matches!(stored.place, Place::Log(_) | Place::Bin(_)) {
            self.index.note_use(stored.key, stored.place);
        }
    }

    /// Counts a use of the file named `key` without reading the disk. Nothing happens if its slot is not in RAM.
    pub(crate) fn note_use_of(&mut self, key: Key) {
        self.index.note_use_of(&self.backing.disks.layout, key);
    }
}
