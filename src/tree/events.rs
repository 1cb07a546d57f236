//! Counting what happens to files, for the stats and the transaction log.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::store::ids::{Ino, Key};
use crate::transactions::{Operation, TransactionLog};

/// More creations than this are rarely under way at once.
const MAX_RECENT_MISSES: usize = 32;

/// Why a file loses its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Loss {
    /// By `unlink` or `rename`, which the kernel knows of.
    Removed,
    Evicted,
    Expired,
    Invalidated,
    Damaged,
    /// A write to it failed, or the store could not take it.
    Failed,
    /// It had overflowed, and has been closed.
    Overflowed,
}

impl Loss {
    pub(super) fn operation(self) -> Operation {
        match self {
            Self::Removed => Operation::Remove,
            Self::Evicted => Operation::Evict,
            Self::Expired => Operation::Expire,
            Self::Invalidated => Operation::Invalidate,
            Self::Damaged => Operation::Damage,
            Self::Failed => Operation::Fail,
            Self::Overflowed => Operation::Overflow,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Event {
    Hit,
    Miss(Key),
    /// A name has been given to something. The lookup that found it absent just before was no miss.
    Named(Key),
    #[cfg_attr(not(test), expect(dead_code, reason = "only the simulation asks which file it was"))]
    Lost(Ino, Loss),
    /// A file that is being rewritten has lost its stored version, so a crash would leave it absent.
    #[cfg_attr(not(test), expect(dead_code, reason = "only the simulation asks which file it was"))]
    LostOlderVersion(Ino),
    /// Damage has taken the head of a held file that has no node. The store counts that itself.
    #[cfg_attr(not(test), expect(dead_code, reason = "only the simulation asks which file it was"))]
    LostHead(Ino),
    Overflowed,
    /// A file was stored without a header that the proxy would know.
    Unrecognised,
    /// Some of a response's headers could not be read.
    Unreadable,
    /// Cleaning has copied this many bytes forward.
    Copied(u64),
    /// A client's read has had to wait for the disk.
    ReadWait,
}

/// Counts since the store was opened.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub invalidations: u64,
    pub damaged: u64,
    pub failures: u64,
    pub overflows: u64,
    pub unrecognised: u64,
    pub unreadable: u64,
    pub copied_bytes: u64,
    pub read_waits: u64,
}

#[derive(Default)]
struct State {
    counts: Counts,
    /// Invariant 1: these misses are not counted yet, and there are at most `MAX_RECENT_MISSES`. The kernel looks a name
    /// up before it creates it, so a miss is counted only once it is clear that no creation follows.
    recent_misses: VecDeque<Key>,
    #[cfg(test)]
    losses: Vec<(Ino, Option<Loss>)>,
}

pub(super) struct Events {
    /// No other lock is taken while this one is held.
    state: Mutex<State>,
    transactions: TransactionLog,
}

impl Events {
    pub(super) fn new(transactions: TransactionLog) -> Self {
        Self { state: Mutex::default(), transactions }
    }

    pub(super) fn transactions(&self) -> &TransactionLog {
        &self.transactions
    }

    pub(super) fn record(&self, event: Event) {
        let state = &mut *self.state.lock();
        #[cfg(test)]
        match event {
            Event::Lost(ino, loss) => state.losses.push((ino, Some(loss))),
            Event::LostOlderVersion(ino) => state.losses.push((ino, None)),
            Event::LostHead(ino) => state.losses.push((ino, Some(Loss::Damaged))),
            _ => {}
        }
        let State { counts, recent_misses, .. } = state;
        match event {
            Event::Hit => counts.hits += 1,
            Event::Miss(key) => {
                recent_misses.push_front(key);
                if recent_misses.len() > MAX_RECENT_MISSES {
                    recent_misses.pop_back();
                    counts.misses += 1;
                }
            }
            Event::Named(key) => {
                if let Some(nth) = recent_misses.iter().position(|&recent| recent == key) {
                    recent_misses.remove(nth);
                }
            }
            Event::Lost(_, Loss::Evicted) => counts.evictions += 1,
            Event::Lost(_, Loss::Expired) => counts.expirations += 1,
            Event::Lost(_, Loss::Invalidated) => counts.invalidations += 1,
            Event::Lost(_, Loss::Damaged) => counts.damaged += 1,
            Event::Lost(_, Loss::Failed) => counts.failures += 1,
            Event::Lost(_, Loss::Removed | Loss::Overflowed) | Event::LostOlderVersion(_) | Event::LostHead(_) => {}
            Event::Overflowed => counts.overflows += 1,
            Event::Unrecognised => counts.unrecognised += 1,
            Event::Unreadable => counts.unreadable += 1,
            Event::Copied(bytes) => counts.copied_bytes += bytes,
            Event::ReadWait => counts.read_waits += 1,
        }
        debug_assert!(recent_misses.len() <= MAX_RECENT_MISSES, "invariant 1 of the events");
    }

    /// The counts, with every miss so far included.
    pub(super) fn snapshot(&self) -> Counts {
        let State { counts, recent_misses, .. } = &mut *self.state.lock();
        counts.misses += recent_misses.drain(..).count() as u64;
        *counts
    }

    /// The files that have lost their names since the last call, or with `None` only their stored versions.
    #[cfg(test)]
    pub(super) fn take_losses(&self) -> Vec<(Ino, Option<Loss>)> {
        std::mem::take(&mut self.state.lock().losses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(hash: u64) -> Key {
        Key { parent: Ino::ROOT, hash }
    }

    #[test]
    fn the_lookup_before_a_creation_is_no_miss() {
        let events = Events::new(TransactionLog::default());
        [Event::Miss(key(1)), Event::Miss(key(2)), Event::Named(key(1))]
            .into_iter()
            .for_each(|event| events.record(event));
        assert_eq!(events.snapshot().misses, 1);
        (0..100).for_each(|hash| events.record(Event::Miss(key(hash))));
        assert_eq!(events.snapshot().misses, 101);
    }

    #[test]
    fn each_loss_is_counted_under_its_cause() {
        let events = Events::new(TransactionLog::default());
        for loss in [Loss::Evicted, Loss::Evicted, Loss::Invalidated, Loss::Removed] {
            events.record(Event::Lost(Ino(2), loss));
        }
        let counts = events.snapshot();
        assert_eq!((counts.evictions, counts.invalidations, counts.expirations, counts.failures), (2, 1, 0, 0));
    }
}
