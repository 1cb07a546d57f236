//! Background work. Each task has a thread that sleeps until it is woken, so an idle mount uses no CPU.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::Engine;
use crate::error::{Error, Result};
use crate::store::layout::DiskId;
use crate::tree::Tree;
use crate::tree::eviction::space::Space;
use crate::wakeup::Wakeup;

/// Closed files are found within one tick and committed within `TICKS_PER_COMMIT` more, which leaves two of the
/// promised five seconds to the disk.
const TICK: Duration = Duration::from_millis(500);
const TICKS_PER_COMMIT: u64 = 5;
/// While files wait to expire, the wall clock is looked at this often in case it has been set.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);
/// The pause after a task has failed, and the longest that a waiter goes without looking again.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Task {
    Tick,
    Commit,
    Reclaim,
    Merge,
    Sweep,
    /// There are several, so that a disk has more than one read to work on.
    Prefetch(u8),
    Flush(DiskId),
}

impl Task {
    const SINGLE: [Self; 5] = [Self::Tick, Self::Commit, Self::Reclaim, Self::Merge, Self::Sweep];
    const PREFETCHERS: u8 = 3;

    pub(crate) fn all(disks: usize) -> impl Iterator<Item = Self> {
        Self::SINGLE.into_iter().chain((0..Self::PREFETCHERS).map(Self::Prefetch)).chain((0..disks).map(Self::Flush))
    }

    fn number(self) -> usize {
        match self {
            Self::Prefetch(nth) => Self::SINGLE.len() + usize::from(nth),
            Self::Flush(disk) => Self::SINGLE.len() + usize::from(Self::PREFETCHERS) + disk,
            single => Self::SINGLE.iter().position(|&task| task == single).unwrap_or(0),
        }
    }
}

pub(super) struct Workers {
    wakeups: Vec<Wakeup>,
    /// Cuts the ticker's sleep short.
    alarm: Wakeup,
    threads: Mutex<Vec<JoinHandle<()>>>,
    is_running: AtomicBool,
    is_commit_due: AtomicBool,
}

impl Workers {
    pub(super) fn new(disks: usize) -> Self {
        let wakeups = Task::all(disks).map(|_| Wakeup::default()).collect();
        let (alarm, threads, is_running, is_commit_due) = Default::default();
        Self { wakeups, alarm, threads, is_running, is_commit_due }
    }

    pub(super) fn wake(&self, task: Task) {
        self.wakeups[task.number()].wake();
    }

    fn is_running(&self) -> bool {
        self.is_running.load(SeqCst)
    }

    pub(super) fn stop(&self) {
        self.is_running.store(false, SeqCst);
        self.wakeups.iter().chain([&self.alarm]).for_each(Wakeup::wake);
        for thread in std::mem::take(&mut *self.threads.lock()) {
            if thread.join().is_err() {
                log::error!("a background thread had panicked");
            }
        }
    }
}

impl Engine {
    pub(super) fn start_threads(self: &Arc<Self>) -> Result<()> {
        self.workers.is_running.store(true, SeqCst);
        for task in Task::all(self.disks.devices.len()) {
            let (engine, name) = (Arc::clone(self), format!("{task:?}").to_lowercase());
            let thread = std::thread::Builder::new().name(name).spawn(move || engine.work(task));
            let thread = thread
                .map_err(|error| Error::io("cannot start a thread", &error))
                .inspect_err(|_| self.workers.stop())?;
            self.workers.threads.lock().push(thread);
            self.workers.wake(task);
        }
        Ok(())
    }

    fn work(&self, task: Task) {
        while self.workers.is_running() {
            let next_expiry = (task == Task::Tick).then(|| self.inspect(|tree| tree.time_to_expiry())).flatten();
            match next_expiry {
                Some(time) => self.workers.wakeups[task.number()].wait_at_most(time.min(LONGEST_SLEEP)),
                None => self.workers.wakeups[task.number()].wait(),
            }
            loop {
                if task == Task::Tick && self.workers.is_running() {
                    self.workers.alarm.wait_at_most(TICK);
                }
                if !self.workers.is_running() || !self.step(task) {
                    break;
                }
            }
        }
    }

    /// Releases the lock, and wakes the tasks that have work.
    pub(super) fn wake_and_unlock(&self, tree: MutexGuard<'_, Tree>) {
        let (space, io) = (tree.space(), tree.store().pending_io());
        let wanted = [
            (Task::Tick, tree.needs_tick()),
            (Task::Commit, space.wants_commit()),
            (Task::Reclaim, (space.is_low() || space.is_crowded()) && !self.is_stuck.load(SeqCst)),
            (Task::Reclaim, tree.store().is_auditing_pins() && space.can_copy()),
            (Task::Merge, io.wants_merge),
            (Task::Sweep, tree.has_sweeping()),
        ];
        let wants_prefetch = tree.has_prefetch() || io.wants_read_ahead;
        let prefetchers = if wants_prefetch { Task::PREFETCHERS } else { 0 };
        drop(tree);
        (0..prefetchers).for_each(|nth| self.workers.wake(Task::Prefetch(nth)));
        wanted.into_iter().filter(|&(_, is_wanted)| is_wanted).for_each(|(task, _)| self.workers.wake(task));
        let disks = (0..self.disks.devices.len()).filter(|disk| io.disks_to_flush >> disk & 1 == 1);
        disks.for_each(|disk| self.workers.wake(Task::Flush(disk)));
    }

    /// Waits for background work to take a step, or without threads takes one of each kind.
    pub(super) fn await_progress(&self, seen: u64) {
        if self.workers.is_running() {
            self.workers.wake(Task::Reclaim);
            return self.progress.wait(seen, PAUSE);
        }
        let tasks = Task::all(self.disks.devices.len()).filter(|task| !matches!(task, Task::Tick));
        if tasks.filter(|&task| self.step(task)).count() == 0 {
            self.note_reclaim_failure(crate::tree::store_full());
        }
    }

    /// Waits for the sweep to take a step, or without threads takes it, with or without room.
    pub(super) fn await_sweeper(&self, seen: u64) -> Result<()> {
        if !self.workers.is_running() {
            self.sweep_with_room()?;
        }
        self.await_progress(seen);
        Ok(())
    }

    /// Takes one step of a task, and returns whether another may follow.
    pub(crate) fn step(&self, task: Task) -> bool {
        let outcome = match task {
            Task::Tick => return self.tick(),
            Task::Prefetch(_) => return self.prefetch(),
            Task::Commit => self.commit_if_due(),
            Task::Reclaim => self.reclaim(),
            Task::Merge => self.merge(),
            Task::Sweep => self.sweep(),
            Task::Flush(disk) => Ok(self.committer.flush(self, disk, u64::MAX)),
        };
        match outcome {
            Ok(false) => return false,
            Ok(true) => self.progress.made(),
            Err(ref error) => {
                log::error!("{error}");
                self.note_reclaim_failure(error.clone());
                if self.workers.is_running() {
                    std::thread::sleep(PAUSE);
                }
            }
        }
        outcome.is_ok()
    }

    fn tick(&self) -> bool {
        let mut tree = self.lock();
        let is_busy = tree.tick();
        if tree.has_sweeping() {
            self.workers.wake(Task::Sweep);
        }
        // Writers that go to the overflow do not wait for room, so nobody else would have reclaiming tried again.
        if tree.has_regained_room() {
            self.is_stuck.store(false, SeqCst);
            self.workers.wake(Task::Reclaim);
        }
        if tree.ticks().is_multiple_of(TICKS_PER_COMMIT) {
            tree.save_uses();
        }
        if tree.ticks().is_multiple_of(TICKS_PER_COMMIT) || tree.expires_soon() {
            tree.catch_up(false);
            self.workers.is_commit_due.store(true, SeqCst);
            self.workers.wake(Task::Commit);
        }
        is_busy
    }

    fn prefetch(&self) -> bool {
        let mut tree = self.lock();
        if let Some(shared_read) = tree.store_mut().start_read_ahead() {
            drop(tree);
            shared_read.run(&self.disks);
            return true;
        }
        let Some((ino, blocks)) = tree.next_prefetch() else { return false };
        drop(tree);
        self.read(|tree| tree.prefetch(ino, blocks.clone())).is_ok()
    }

    fn commit_if_due(&self) -> Result<bool> {
        let backlog = self.inspect(|tree| tree.space().commit_backlog_percent());
        if !self.workers.is_commit_due.swap(false, SeqCst) && backlog < Space::URGENT_PERCENT {
            return Ok(false);
        }
        if !self.commit_if_room()? {
            return Ok(false);
        }
        let is_relieved = self.inspect(|tree| tree.space().commit_backlog_percent()) < backlog.max(1);
        if !is_relieved && backlog >= Space::URGENT_PERCENT && self.workers.is_running() {
            // The checkpoint has no room yet, or the table cannot be written.
            std::thread::sleep(PAUSE / 10);
        }
        Ok(is_relieved)
    }

    fn sweep(&self) -> Result<bool> {
        if self.workers.is_running() {
            return if self.inspect(|tree| tree.has_sweeping()) { self.sweep_with_room() } else { Ok(false) };
        }
        self.read(Tree::sweep).or_else(|error| if error.must_wait() { Ok(false) } else { Err(error) })
    }

    fn sweep_with_room(&self) -> Result<bool> {
        let has_stepped = self.mutate(Tree::sweep)?;
        if has_stepped {
            self.failures_at_last_sweep.store(self.reclaim_failures.load(SeqCst), SeqCst);
        }
        Ok(has_stepped)
    }

    fn merge(&self) -> Result<bool> {
        self.allocate_host_space();
        let promised_bytes = self.inspect(|tree| tree.space().promised_bytes);
        let seen = self.progress.count();
        match self.committer.merge(self, |store, input_bytes| Space { store, promised_bytes }.can_merge(input_bytes)) {
            Err(error) if error.must_wait() => {
                let goes_on = self.workers.is_running() && !self.is_stuck.load(SeqCst);
                if goes_on {
                    self.await_progress(seen);
                }
                Ok(goes_on)
            }
            outcome => outcome,
        }
    }
}
