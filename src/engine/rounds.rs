//! The ways to run an operation under the engine's lock.
//!
//! | Method | The operation may read the disk | It may wait for room |
//! |---|---|---|
//! | `inspect` | No, and it changes nothing | No |
//! | `maintain` | Only on the spot, under the lock | No |
//! | `read` | Yes, between its rounds | No: it fails with `Error::MUST_WAIT` |
//! | `mutate` | Yes, between its rounds | Yes |
//!
//! A request that must not block its thread keeps its own `Op`, and takes the steps of `read` and `mutate` one by one.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use parking_lot::MutexGuard;

use super::Engine;
use crate::error::{Error, Result};
use crate::store::reader::Reads;
use crate::tree::{Awaited, Op, Tree};

/// About 200 µs in all.
const LOCK_TRIES: u32 = 32;
/// A wait for room ends in `EIO` once the disks have failed this often during it.
const MAX_DISK_ERRORS: u64 = 64;
/// A reply that waits for the kernel may itself hold what the kernel waits for, so it does not wait long.
const REPLY_PATIENCE: Duration = Duration::from_millis(100);

impl Engine {
    /// Most holds are far shorter than a sleep and a wake-up, so it tries for a while first. Trying ever less often lets
    /// a busy holder go on with the state in its own CPU's cache.
    pub(super) fn lock(&self) -> MutexGuard<'_, Tree> {
        for attempt in 0..LOCK_TRIES {
            if let Some(tree) = self.tree.try_lock() {
                return tree;
            }
            (0..4 << attempt.min(6)).for_each(|_| std::hint::spin_loop());
            if attempt >= 6 {
                std::thread::yield_now();
            }
        }
        self.tree.lock()
    }

    pub(crate) fn inspect<T>(&self, query: impl FnOnce(&Tree) -> T) -> T {
        query(&self.lock())
    }

    pub(crate) fn maintain<T>(&self, operation: impl FnOnce(&mut Tree) -> T) -> T {
        let mut tree = self.lock();
        let outcome = operation(&mut tree);
        tree.end_maintenance();
        self.wake_and_unlock(tree);
        outcome
    }

    pub(crate) fn read<T>(&self, operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        self.run_rounds(&mut Op::default(), operation)
    }

    pub(crate) fn mutate<T>(&self, operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        self.run_with_room(&mut Op::default(), operation)
    }

    /// Runs a client's change like `mutate`, and returns when the client may be answered.
    pub(crate) fn change<T>(&self, operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        let mut op = Op::default();
        let value = self.run_with_room(&mut op, operation)?;
        self.await_reply(&op).map(|()| value)
    }

    /// Runs one round. If it fails with `Error::NEEDS_READ`, the reads are waiting in `op`.
    pub(crate) fn run_round<T>(&self, op: &mut Op, operation: impl FnOnce(&mut Tree) -> Result<T>) -> Result<T> {
        let mut tree = self.lock();
        let outcome = tree.run_round(op, operation);
        self.wake_and_unlock(tree);
        outcome
    }

    pub(crate) fn perform_reads(&self, op: &mut Op) {
        let mut read = || op.reads.perform(&self.disks);
        match self.disk_waiter.get() {
            Some(waiter) => waiter(&mut read),
            None => read(),
        }
    }

    /// Runs rounds, with their reads between them, until the operation needs no more.
    pub(crate) fn run_rounds<T>(&self, op: &mut Op, mut operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        loop {
            match self.run_round(op, &mut operation) {
                Err(error) if error.needs_read() => self.perform_reads(op),
                outcome => {
                    op.reads = Reads::default();
                    return outcome;
                }
            }
        }
    }

    /// Runs rounds, and waits whenever the operation lacks room, until background work gives up making any.
    pub(crate) fn run_with_room<T>(&self, op: &mut Op, mut operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        let (reclaim_failures, errors) = (self.reclaim_failures.load(SeqCst), self.disks.traffic.errors.load(Relaxed));
        let refusal = loop {
            let seen = self.progress.count();
            match self.run_rounds(op, &mut operation) {
                Err(error) if error.must_wait() => {}
                outcome => return outcome,
            }
            // The first failure may be that of a search for room that began before this wait.
            if self.reclaim_failures.load(SeqCst) >= reclaim_failures + 2 {
                break self.reclaim_error.lock().clone();
            }
            if self.disks.traffic.errors.load(Relaxed) > errors + MAX_DISK_ERRORS {
                break Error::damaged("the disk keeps failing, so no room can be made");
            }
            self.is_stuck.store(false, SeqCst);
            self.await_progress(seen);
        };
        op.may_overcommit = true;
        self.run_rounds(op, operation).map_err(|error| if error.must_wait() { refusal } else { error })
    }

    /// Waits for what an operation that has ended wants done before its caller is answered.
    pub(crate) fn await_reply(&self, op: &Op) -> Result<()> {
        let committed = if op.reply_wait.commit { self.commit() } else { Ok(()) };
        // The change holds in RAM even if the commit has failed, so the kernel must drop its names all the same.
        if op.reply_wait.kernel {
            self.await_kernel(Awaited::Probes, REPLY_PATIENCE);
        }
        committed
    }
}
