//! The operations on the overflow.

use std::ops::Range;
use std::time::Instant;

use super::Tree;
use super::events::Event;
use super::eviction::space::Need;
use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::meta::Pin;
use crate::units::format_size;

/// The most open files that one tick moves out of the store to make room for names.
const MAX_DISPLACED: usize = 16;

/// Where a write has been given room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    Store,
    Overflow,
}

impl Tree {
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
}
