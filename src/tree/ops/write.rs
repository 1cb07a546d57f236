//! Changing the bytes of files. They go to the file's draft, or to the overflow if the store has no room.

use std::ops::Range;
use std::time::Instant;

use super::read::SMALL_FILE_BYTES;
use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::ids::Ino;
use crate::store::meta::{Pin, Weight};
use crate::tree::Tree;
use crate::tree::drafts::Draft;
use crate::tree::events::{Event, Loss};
use crate::tree::eviction::space::Need;
use crate::tree::inode_refs::Flag;
use crate::units::format_size;

/// A chunk's worth of a file that is in more pieces than this is written again as one.
const MAX_FRAGMENTS: usize = 128;
/// The most open files that one tick moves out of the store to make room for names.
const MAX_DISPLACED: usize = 16;

/// What `fallocate` can do. No room is ever set aside: writes evict.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Allocation {
    pub zeroes: bool,
    pub extends: bool,
}

/// Keeps the extents of a file few enough for its head, by joining those around a change.
fn defragment(draft: &mut Draft, store: &mut Store, changed: Range<u64>) -> Result<()> {
    let (layout, pieces) = (store.layout(), draft.body.piece_count());
    let (cell_bytes, half_limit) = (layout.chunk_bytes() as u64, layout.max_extents() / 2);
    let per_cell = half_limit / layout.max_object_bytes().div_ceil(cell_bytes) as usize;
    let most = if pieces > half_limit { per_cell.clamp(2, MAX_FRAGMENTS) } else { MAX_FRAGMENTS };
    if pieces <= most || draft.is_overflowed() {
        return Ok(());
    }
    for cell in changed.start / cell_bytes..changed.end.div_ceil(cell_bytes) {
        let (count, range) = draft.body.fragments(cell * cell_bytes..(cell + 1) * cell_bytes);
        if count > most {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            draft.body.read(store, range.start, &mut bytes)?;
            draft.body.write_through(store, (&draft.head, draft.eviction_state.queue), range.start, &bytes)?;
        }
    }
    Ok(())
}

/// Where a write has been given room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    Store,
    Overflow,
}

impl Tree {
    pub(crate) fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.load_node(ino)?;
        let room = self.admit_write(ino, offset..offset.saturating_add(data.len() as u64))?;
        self.write_admitted(ino, offset, data, room)
    }

    /// Writes only if it merely makes a file that is being written longer, and returns whether it has. Such a write has
    /// nothing to report, so `acknowledge` is called before the bytes are copied and checksummed. If it fails even so,
    /// the file is lost like a damaged one.
    pub(crate) fn append(&mut self, ino: Ino, offset: u64, data: &[u8], acknowledge: impl FnOnce()) -> Result<bool> {
        self.load_node(ino)?;
        self.admit(Need::Data(data.len()))?;
        let fits = offset.saturating_add(data.len() as u64) <= self.tunable(Tunable::MaxObjectSize);
        let (version, node) = (self.invalidator.dependents_version(), self.file(ino)?);
        let is_plain = |draft: &Draft| {
            let is_under_way = draft.is_unfinished() && !draft.is_overflowed() && draft.told_version == Some(version);
            let is_special = draft.head.meta.is_pinned() || draft.head.meta.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
            is_under_way && !is_special && offset == draft.head.size_bytes && !draft.watch.covers(offset)
        };
        if !fits || node.damaged || !node.draft.is_some_and(is_plain) {
            return Ok(false);
        }
        self.begin_mutation();
        acknowledge();
        if let Err(error) = self.write_admitted(ino, offset, data, Room::Store) {
            log::error!("{}", self.read_failed(ino, Error::damaged(format!("a file is dropped: {error}"))));
        }
        Ok(true)
    }

    fn write_admitted(&mut self, ino: Ino, offset: u64, data: &[u8], room: Room) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        if offset == 0 {
            self.note_fresh_start(ino);
        }
        let end = offset.saturating_add(data.len() as u64);
        if room == Room::Overflow {
            self.begin_overflow(ino)?;
        }
        self.rewrite(ino, end, |draft, store| {
            let (to, chunk_bytes) = ((&draft.head, draft.eviction_state.queue), store.layout().chunk_bytes() as u64);
            if room == Room::Overflow {
                draft.body.write_to_overflow(store, offset, data)?;
            } else if data.len() as u64 >= chunk_bytes.min(SMALL_FILE_BYTES) {
                draft.body.write_through(store, to, offset, data)?;
            } else {
                let piece = draft.body.write(store, offset, data);
                if piece.end - piece.start >= chunk_bytes {
                    draft.body.spill(store, to, piece)?;
                }
            }
            draft.head.size_bytes = draft.head.size_bytes.max(end);
            defragment(draft, store, offset..end)
        })?;
        self.recognise(ino, offset)
    }

    /// A write to the file has failed. Unless a write or an `fsync` succeeds before it is closed, it is not kept: it
    /// would be a cut file. A write past the largest size is the writer's own mistake, and loses nothing.
    pub(crate) fn note_failed_write(&mut self, ino: Ino, error: &Error) {
        if self.load_node(ino).and_then(|()| self.present_pin(ino)).is_ok_and(|pin| pin == Pin::No) {
            // Squid goes on to serve a file that it failed to write.
            if self.proxy().is_some() {
                self.drop_file(ino, Loss::Failed);
            } else if error.errno() != libc::EFBIG && self.file(ino).is_ok_and(|node| node.refs.has(Flag::Unsynced)) {
                self.drafts.mark_failed(ino);
            }
        }
    }

    /// The same for pages of a shared mapping, which the kernel never sends again.
    pub(crate) fn note_failed_writeback(&mut self, ino: Ino) {
        if self.load_node(ino).and_then(|()| self.present_pin(ino)).is_ok_and(|pin| pin == Pin::No) {
            self.drop_file(ino, Loss::Failed);
        }
    }

    pub(super) fn truncate(&mut self, ino: Ino, size_bytes: u64) -> Result<()> {
        let grows = size_bytes > self.file(ino)?.head().size_bytes;
        if size_bytes == 0 {
            self.note_fresh_start(ino);
        }
        self.rewrite(ino, if grows { size_bytes } else { 0 }, |draft, store| {
            draft.body.punch(store, size_bytes..u64::MAX);
            draft.head.size_bytes = size_bytes;
            Ok(())
        })?;
        if size_bytes == 0 { self.restart_recognition(ino) } else { Ok(()) }
    }

    pub(crate) fn allocate(&mut self, ino: Ino, range: Range<u64>, how: Allocation) -> Result<()> {
        self.load_node(ino)?;
        self.admit(Need::Name)?;
        let size_bytes = self.file(ino)?.head().size_bytes;
        let new_bytes = if how.extends { size_bytes.max(range.end) } else { size_bytes };
        if new_bytes == size_bytes && !how.zeroes {
            return Ok(());
        }
        self.rewrite(ino, if how.extends { range.end } else { 0 }, |draft, store| {
            draft.head.size_bytes = new_bytes;
            if how.zeroes {
                draft.body.punch(store, range.clone());
            }
            defragment(draft, store, range.start..range.start + 1)
        })
    }

    /// The daemon cannot see a file being closed and opened again, but replacing its first bytes shows a new writer.
    fn note_fresh_start(&mut self, ino: Ino) {
        if let Some(draft) = self.drafts.get_mut(ino).ok().filter(|draft| draft.head.size_bytes > 0) {
            draft.told_version = None;
        }
    }

    /// Changes the contents of a file, which may reach as far as `end`.
    fn rewrite(&mut self, ino: Ino, end: u64, change: impl FnOnce(&mut Draft, &mut Store) -> Result<()>) -> Result<()> {
        self.admit_size(ino, end)?;
        // This may make a draft ready, which must be written back before its contents change.
        if self.drafts.get(ino).is_none() {
            self.validate(ino)?;
        }
        let pin = self.admit_pin(ino, end)?;
        if self.drafts.get(ino).is_some_and(|draft| draft.is_ready()) {
            self.write_back(ino)?;
        }
        self.open_draft(ino)?;
        self.begin_mutation();
        let now = self.config.clock.now();
        let version = self.invalidator.dependents_version();
        let draft = self.drafts.get_mut(ino)?;
        draft.head.meta.pin = pin;
        if draft.told_version.is_none() && draft.head.meta.xattrs().staleness.accumulated > Weight(0) {
            draft.head.meta.edit_xattrs(|xattrs| xattrs.staleness.accumulated = Weight(0));
        }
        if draft.told_version != Some(version) {
            self.note_rewritten(ino)?;
        }
        self.drafts.clear_failed(ino);
        self.refs.mark(ino, Flag::Unsynced);
        let draft = self.drafts.get_mut(ino)?;
        draft.is_located = false;
        (draft.head.meta.mtime, draft.head.meta.ctime) = (now, now);
        if !std::mem::replace(&mut draft.written, true) {
            self.refs.mark(ino, Flag::Authored);
            self.follow_up_soon(ino);
        }
        self.edit(ino, change).map_err(|error| self.read_failed(ino, error))
    }

    /// Hands a file's present contents to the store. A commit makes them durable.
    pub(crate) fn flush(&mut self, ino: Ino) -> Result<()> {
        self.load_node(ino)?;
        self.admit(Need::Name)?;
        if self.loaded(ino).is_none() {
            self.save_times(ino);
            return Ok(());
        }
        if self.file(ino)?.damaged {
            return Err(Error::plain(libc::EIO));
        }
        self.write_back_in_group(ino)?;
        self.drafts.clear_failed(ino);
        self.refs.clear(ino, Flag::Unsynced);
        Ok(())
    }

    pub(super) fn is_overflowed(&self, ino: Ino) -> bool {
        self.drafts.get(ino).is_some_and(|draft| draft.is_overflowed())
    }

    /// A pinned file must be kept, so it gets an error instead.
    fn may_overflow(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.overflow.limit_bytes() > 0 && self.present_pin(ino)? == Pin::No)
    }

    /// Whether a request that has just found no room in the store should stop waiting for some.
    pub(super) fn is_store_full(&mut self) -> bool {
        self.overflow.note_no_room_in_store(self.op.may_overcommit, Instant::now())
    }

    /// The first step of a write: finds room for `range` of the file, in the store if it can.
    pub(super) fn admit_write(&mut self, ino: Ino, range: Range<u64>) -> Result<Room> {
        let (len_bytes, limit_bytes) = (range.end - range.start, self.tunable(Tunable::MaxObjectSize));
        let is_past_store = self.is_overflowed(ino) || range.end > limit_bytes && self.may_overflow(ino)?;
        if is_past_store {
            self.require_unclosed()?;
            if self.overflow.admit(len_bytes) {
                return Ok(Room::Overflow);
            }
            // Bytes that were moved out of the store must not cost the file the room that it had there.
            let in_store = self
                .drafts
                .get(ino)
                .filter(|draft| draft.is_overflowed())
                .map(|draft| draft.body.ranges_in_store().map(|range| range.end - range.start).sum::<u64>());
            if in_store.is_none_or(|bytes| bytes + len_bytes > limit_bytes) {
                return Err(self.await_overflow(libc::EFBIG));
            }
        }
        let need = Need::Data(len_bytes as usize);
        match self.admit(need) {
            Err(error) if error.must_wait() && !self.space().has_room(need) && self.is_store_full() => {}
            outcome => return outcome.map(|()| Room::Store),
        }
        if !self.may_overflow(ino)? {
            // Squid cannot go on without its pinned index, to which it appends a few bytes for each file.
            return if self.space().has_reserve(len_bytes as usize) { Ok(Room::Store) } else { Err(Error::MUST_WAIT) };
        }
        if self.overflow.admit(len_bytes) { Ok(Room::Overflow) } else { Err(self.await_overflow(libc::ENOSPC)) }
    }

    /// Makes a write that the overflow has no room for wait until closed files have been found, and then fail.
    fn await_overflow(&mut self, errno: i32) -> Error {
        if self.overflow.is_worth_waiting(Instant::now()) {
            self.kernel.probe(self.unfinished());
            return Error::MUST_WAIT;
        }
        Error::new(
            errno,
            "neither the store nor the overflow has room for a file; see --overflow, and the host's free space",
        )
    }

    /// Lets a file reach as far as `end`, if need be by overflowing.
    pub(super) fn admit_size(&mut self, ino: Ino, end: u64) -> Result<()> {
        let mut limit_bytes = self.tunable(Tunable::MaxObjectSize);
        if end <= limit_bytes {
            return Ok(());
        }
        let mut cure = "max-object-size";
        if self.may_overflow(ino)? {
            (limit_bytes, cure) =
                (limit_bytes.saturating_add(self.overflow.limit_bytes()), "max-object-size and --overflow");
            if end <= limit_bytes {
                return self.begin_overflow(ino);
            }
        }
        Err(Error::new(
            libc::EFBIG,
            format!("a file cannot be larger than {} here; see {cure}", format_size(limit_bytes)),
        ))
    }

    /// Gives up storing a file, unless that has been done. Its stored version goes, or it would come back at the close.
    pub(super) fn begin_overflow(&mut self, ino: Ino) -> Result<()> {
        if self.is_overflowed(ino) {
            return Ok(());
        }
        self.open_draft(ino)?;
        let file = self.overflow.create_file(ino)?;
        self.begin_mutation();
        self.drop_older_version(ino)?;
        self.drafts.mark_overflowed(ino, file)?;
        self.events.record(Event::Overflowed);
        Ok(())
    }

    /// Moves one range of an overflowed file out of the store. Returns whether there was a step to take.
    pub(super) fn move_to_overflow(&mut self) -> Result<bool> {
        let Some(ino) = self.overflow.next_to_move() else { return Ok(false) };
        let next = self.drafts.get(ino).and_then(|draft| draft.body.ranges_in_store().next());
        let outcome = match next.filter(|range| self.overflow.has_room(range.end - range.start)) {
            Some(range) => self.read_verified(ino, range.start, (range.end - range.start) as usize).and_then(|bytes| {
                self.edit(ino, |draft, store| draft.body.write_to_overflow(store, range.start, &bytes))
            }),
            None => Err(Error::plain(libc::ENOENT)),
        };
        match outcome {
            Ok(()) => {}
            Err(error) if error.needs_read() => return Err(error),
            // What cannot be moved stays in the store until the file is closed.
            Err(_) => self.overflow.end_move(ino),
        }
        Ok(true)
    }

    /// The work of a tick. If open files have left so little room that names live on the reserve, some of them overflow.
    pub(super) fn review_overflow(&mut self) {
        if !self.space().is_low() {
            self.overflow.note_cleaning_caught_up();
        }
        if !self.overflow.has_store_been_full()
            || self.overflow.next_to_move().is_some()
            || self.space().has_room(Need::Name)
        {
            return;
        }
        let mut open: Vec<Ino> = self.refs.open_files().filter(|&ino| !self.is_overflowed(ino)).collect();
        open.retain(|&ino| self.may_overflow(ino).unwrap_or(false));
        let mut moved_bytes = 0;
        for ino in open.into_iter().take(MAX_DISPLACED) {
            moved_bytes += self.stat(ino).map_or(0, |stat| stat.data_bytes);
            // The room comes back only later, so enough must be moved for a whole round of cleaning.
            let is_enough = moved_bytes > self.store.layout().log_capacity_bytes() / 32;
            if !self.overflow.has_room(moved_bytes) || self.begin_overflow(ino).is_err() || is_enough {
                break;
            }
        }
    }

    /// Whether the store is full, and less of it is safe from eviction than at the last call.
    pub(crate) fn has_regained_room(&mut self) -> bool {
        self.overflow.has_regained_room(self.kept_bytes())
    }

    /// The pin of a file that is about to be written. Its head may be from before a pattern came to match it.
    pub(super) fn present_pin(&mut self, ino: Ino) -> Result<Pin> {
        let node = self.file(ino)?;
        let (meta, is_written) = (&node.head().meta, node.draft.is_some_and(|draft| draft.written));
        if meta.is_pinned() || is_written || node.key.is_none() {
            return Ok(meta.pin);
        }
        let meta = meta.clone();
        self.pin_for(&meta)
    }

    /// The same, if a pinned file has the room to reach as far as `end`. With zero, it does not grow.
    pub(super) fn admit_pin(&mut self, ino: Ino, end: u64) -> Result<Pin> {
        let (pin, node) = (self.present_pin(ino)?, self.file(ino)?);
        if pin == Pin::No || node.key.is_none() || end == 0 {
            return Ok(pin);
        }
        let stored = node.stored.map(|stored| &stored.head);
        let counted_bytes = stored.filter(|head| head.meta.is_pinned()).map_or(0, |head| head.size_bytes);
        // A file that only now becomes pinned brings all its bytes.
        let fixed_bytes = if node.head().meta.is_pinned() { end } else { end.max(node.head().size_bytes) };
        if fixed_bytes > counted_bytes {
            self.admit_fixed(fixed_bytes - counted_bytes)?;
        }
        Ok(pin)
    }
}
