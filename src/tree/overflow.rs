//! Taking a proxy's writes when the store cannot, because a proxy cuts its client off after a failed write.
//!
//! A file *overflows* when it passes the largest size, or when open files leave the store no room for it. Its draft
//! then goes on in a nameless file on the host. It keeps its name while it is open, so that the proxy can rename it, but
//! it is never sealed, and it is dropped when it is closed. What it had in the log is moved out in the background.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Tree;
use crate::cache::space::Need;
use crate::cache::tunables::Tunable;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::meta::Pin;
use crate::store::overflow::OverflowSpace;
use crate::units::format_size;

/// A proxy's worker serves nobody while it waits, so the store counts as full once it has had no room for this long.
const STORE_PATIENCE: Duration = Duration::from_secs(2);
/// Once it has been full, no write waits for room for this long, unless cleaning catches up.
const FULL_TIME: Duration = Duration::from_secs(10);
/// A full overflow may hold files that have been closed. This is the time for probes to find them.
const OVERFLOW_PATIENCE: Duration = Duration::from_secs(1);
/// The most open files that one tick moves out of the store to make room for names.
const MAX_DISPLACED: usize = 16;

/// Where a write has been given room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    Store,
    Overflow,
}

#[derive(Default)]
pub(super) struct Overflow {
    /// It is `None` if the overflow is off.
    space: Option<Arc<OverflowSpace>>,
    /// The overflowed drafts that may still have bytes in the store.
    moving: BTreeSet<Ino>,
    /// Since when every write has found no room in the store, and likewise in the overflow.
    store_lacks_since: Option<Instant>,
    overflow_lacks_since: Option<Instant>,
    store_full_until: Option<Instant>,
    /// What could not be evicted at the last tick.
    kept_bytes: u64,
    pub overflowed_count: u64,
}

impl Overflow {
    pub(super) fn new(space: Option<Arc<OverflowSpace>>) -> Self {
        Self { space, ..Self::default() }
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.space.as_ref().map_or(0, |space| space.used_bytes())
    }

    pub(super) fn has_files_to_move(&self) -> bool {
        !self.moving.is_empty()
    }

    pub(super) fn note_room_in_store(&mut self) {
        self.store_lacks_since = None;
    }

    fn has_room(&self, len_bytes: u64) -> bool {
        self.space.as_ref().is_some_and(|space| space.has_room(len_bytes))
    }
}

impl Tree {
    pub(super) fn is_overflowed(&self, ino: Ino) -> bool {
        self.nodes.files.get(&ino).and_then(|node| node.draft.as_ref()).is_some_and(|draft| draft.is_overflowed())
    }

    /// A pinned file must be kept, so it gets an error instead.
    fn may_overflow(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.overflow.space.is_some() && self.present_pin(ino)? == Pin::No)
    }

    /// Whether a request that has just found no room in the store should stop waiting for some.
    pub(super) fn is_store_full(&mut self) -> bool {
        if self.overflow.space.is_none() {
            return false;
        }
        let now = Instant::now();
        let since = *self.overflow.store_lacks_since.get_or_insert(now);
        if self.op.may_overcommit || now - since >= STORE_PATIENCE {
            self.overflow.store_full_until = Some(now + FULL_TIME);
        }
        self.overflow.store_full_until.is_some_and(|until| now < until)
    }

    /// The first step of a write: finds room for `range` of the file, in the store if it can.
    pub(super) fn admit_write(&mut self, ino: Ino, range: Range<u64>) -> Result<Room> {
        let (len_bytes, limit_bytes) = (range.end - range.start, self.tunable(Tunable::MaxObjectSize));
        let is_past_store = self.is_overflowed(ino) || range.end > limit_bytes && self.may_overflow(ino)?;
        if is_past_store {
            self.require_unclosed()?;
            if self.overflow.has_room(len_bytes) {
                self.overflow.overflow_lacks_since = None;
                return Ok(Room::Overflow);
            }
            // Bytes that were moved out of the store must not cost the file the room that it had there.
            let in_store = self
                .draft(ino)
                .ok()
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
        if !self.overflow.has_room(len_bytes) {
            return Err(self.await_overflow(libc::ENOSPC));
        }
        self.overflow.overflow_lacks_since = None;
        Ok(Room::Overflow)
    }

    /// Makes a write that the overflow has no room for wait until closed files have been found, and then fail.
    fn await_overflow(&mut self, errno: i32) -> Error {
        let since = *self.overflow.overflow_lacks_since.get_or_insert_with(Instant::now);
        if since.elapsed() < OVERFLOW_PATIENCE {
            self.probe(self.unfinished());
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
            let overflow_bytes = self.overflow.space.as_ref().map_or(0, |space| space.limit_bytes());
            (limit_bytes, cure) = (limit_bytes.saturating_add(overflow_bytes), "max-object-size and --overflow");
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
        let Some(space) = self.overflow.space.clone().filter(|_| !self.is_overflowed(ino)) else { return Ok(()) };
        self.open_draft(ino)?;
        let file = space.create_file()?;
        self.begin_mutation();
        self.cancel_due(ino);
        self.drop_older_version(ino)?;
        self.draft(ino)?.body.overflow = Some(file);
        self.overflow.moving.insert(ino);
        self.overflow.overflowed_count += 1;
        Ok(())
    }

    /// Moves one range of an overflowed file out of the store. Returns whether there was a step to take.
    pub(super) fn move_to_overflow(&mut self) -> Result<bool> {
        let Some(&ino) = self.overflow.moving.first() else { return Ok(false) };
        let next = self.draft(ino).ok().and_then(|draft| draft.body.ranges_in_store().next());
        let outcome = match next.filter(|range| self.overflow.has_room(range.end - range.start)) {
            Some(range) => self.peek(ino, range.start, (range.end - range.start) as usize).and_then(|bytes| {
                self.edit(ino, |draft, store| draft.body.write_to_overflow(store, range.start, &bytes))
            }),
            None => Err(Error::plain(libc::ENOENT)),
        };
        match outcome {
            Ok(()) => {}
            Err(error) if error.needs_read() => return Err(error),
            // What cannot be moved stays in the store until the file is closed.
            Err(_) => _ = self.overflow.moving.remove(&ino),
        }
        Ok(true)
    }

    /// The work of a tick. If open files have left so little room that names live on the reserve, some of them overflow.
    pub(super) fn review_overflow(&mut self) {
        if !self.space().is_low() {
            (self.overflow.store_full_until, self.overflow.store_lacks_since) = (None, None);
        }
        if self.overflow.store_full_until.is_none()
            || self.overflow.has_files_to_move()
            || self.space().has_room(Need::Name)
        {
            return;
        }
        let mut open: Vec<Ino> = self.kernel.open.iter().copied().filter(|&ino| !self.is_overflowed(ino)).collect();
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
    pub(super) fn has_regained_room(&mut self) -> bool {
        let kept_bytes = self.kept_bytes();
        kept_bytes < std::mem::replace(&mut self.overflow.kept_bytes, kept_bytes)
            && self.overflow.store_full_until.is_some()
    }
}
