//! Taking a proxy's writes when the store cannot, because a proxy cuts its client off after a failed write.
//!
//! A file *overflows* when it passes the largest size, or when open files leave the store no room for it. Its draft
//! then goes on in a nameless file on the host. It keeps its name while it is open, so that the proxy can rename it, but
//! it is never written back, and it is dropped when it is closed. What it had in the log is moved out in the background.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::store::ids::Ino;
use crate::store::overflow::{OverflowFile, OverflowSpace};

/// A proxy's worker serves nobody while it waits, so the store counts as full once it has had no room for this long.
const STORE_PATIENCE: Duration = Duration::from_secs(2);
/// Once it has been full, no write waits for room for this long, unless cleaning catches up.
const FULL_TIME: Duration = Duration::from_secs(10);
/// A full overflow may hold files that have been closed. This is the time for probes to find them.
const OVERFLOW_PATIENCE: Duration = Duration::from_secs(1);

/// Invariant 1: without a `space` the overflow is off, and all the other fields but `kept_bytes` stay empty.
#[derive(Default)]
pub(super) struct Overflow {
    space: Option<Arc<OverflowSpace>>,
    /// The overflowed drafts that may still have bytes in the store.
    moving: BTreeSet<Ino>,
    /// Since when every write has found no room in the store, and likewise in the overflow.
    store_lacks_since: Option<Instant>,
    overflow_lacks_since: Option<Instant>,
    store_full_until: Option<Instant>,
    /// What could not be evicted at the last tick.
    kept_bytes: u64,
}

impl Overflow {
    pub(super) fn new(space: Option<Arc<OverflowSpace>>) -> Self {
        Self { space, ..Self::default() }
    }

    /// It is zero if the overflow is off.
    pub(super) fn limit_bytes(&self) -> u64 {
        self.space.as_ref().map_or(0, |space| space.limit_bytes())
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.space.as_ref().map_or(0, |space| space.used_bytes())
    }

    pub(super) fn has_room(&self, len_bytes: u64) -> bool {
        self.space.as_ref().is_some_and(|space| space.has_room(len_bytes))
    }

    /// Whether there is room for a write. If there is, the next write that finds none waits anew.
    pub(super) fn admit(&mut self, len_bytes: u64) -> bool {
        let has_room = self.has_room(len_bytes);
        if has_room {
            self.overflow_lacks_since = None;
        }
        has_room
    }

    /// Whether a write that has not been admitted should wait for closed files to be found, or else fail.
    pub(super) fn is_worth_waiting(&mut self, now: Instant) -> bool {
        debug_assert!(self.space.is_some(), "invariant 1 of the overflow");
        now - *self.overflow_lacks_since.get_or_insert(now) < OVERFLOW_PATIENCE
    }

    /// Makes the host file for a draft, whose bytes in the store are then to be moved. The overflow must be on.
    pub(super) fn create_file(&mut self, ino: Ino) -> Result<OverflowFile> {
        let file = self.space.as_ref().expect("invariant 1 of the overflow").create_file()?;
        self.moving.insert(ino);
        Ok(file)
    }

    pub(super) fn next_to_move(&self) -> Option<Ino> {
        self.moving.first().copied()
    }

    pub(super) fn end_move(&mut self, ino: Ino) {
        self.moving.remove(&ino);
    }

    pub(super) fn note_room_in_store(&mut self) {
        self.store_lacks_since = None;
    }

    /// Notes that a request has found no room in the store, and returns whether it should stop waiting for some.
    pub(super) fn note_no_room_in_store(&mut self, is_hopeless: bool, now: Instant) -> bool {
        if self.space.is_none() {
            return false;
        }
        let since = *self.store_lacks_since.get_or_insert(now);
        if is_hopeless || now - since >= STORE_PATIENCE {
            self.store_full_until = Some(now + FULL_TIME);
        }
        self.store_full_until.is_some_and(|until| now < until)
    }

    /// Whether the store has been full, and cleaning has not caught up since.
    pub(super) fn has_store_been_full(&self) -> bool {
        self.store_full_until.is_some()
    }

    pub(super) fn note_cleaning_caught_up(&mut self) {
        (self.store_full_until, self.store_lacks_since) = (None, None);
    }

    /// Whether the store has been full, and less of it is safe from eviction than at the last call.
    pub(super) fn has_regained_room(&mut self, kept_bytes: u64) -> bool {
        kept_bytes < std::mem::replace(&mut self.kept_bytes, kept_bytes) && self.has_store_been_full()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overflow(directory: &tempfile::TempDir) -> Overflow {
        Overflow::new(Some(OverflowSpace::new(directory.path().into(), 1 << 20).unwrap()))
    }

    #[test]
    fn writes_stop_waiting_for_a_store_that_has_long_had_no_room() {
        let (directory, start) = (tempfile::tempdir().unwrap(), Instant::now());
        let mut overflow = overflow(&directory);
        assert!(!overflow.note_no_room_in_store(false, start));
        assert!(overflow.note_no_room_in_store(false, start + STORE_PATIENCE));
        overflow.note_cleaning_caught_up();
        assert!(!overflow.note_no_room_in_store(false, start + STORE_PATIENCE));
    }

    #[test]
    fn without_an_overflow_the_store_never_counts_as_full() {
        assert!(!Overflow::new(None).note_no_room_in_store(true, Instant::now()));
    }

    #[test]
    fn the_wait_for_a_full_overflow_starts_anew_after_a_write_has_found_room() {
        let (directory, start) = (tempfile::tempdir().unwrap(), Instant::now());
        let mut overflow = overflow(&directory);
        assert!(!overflow.admit(2 << 20));
        assert!(overflow.is_worth_waiting(start));
        assert!(!overflow.is_worth_waiting(start + OVERFLOW_PATIENCE));
        assert!(overflow.admit(1));
        assert!(overflow.is_worth_waiting(start + OVERFLOW_PATIENCE));
    }
}
