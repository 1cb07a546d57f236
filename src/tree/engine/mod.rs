//! The tree under its lock, with the threads that work behind it.

mod chores;
mod commands;
mod commits;
mod import;
mod probes;
mod reclaimer;
mod repair;
mod rounds;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

#[cfg(test)]
pub(crate) use chores::Chore;
use chores::Crew;
pub(crate) use commands::Sequel;
use crossbeam_channel::Sender;
use parking_lot::{Mutex, MutexGuard};
use reclaimer::Reclaimer;

use super::{Notice, Settings, Tree, store_full};
use crate::bell::Progress;
use crate::cache::space::Need;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::budget::Budget;
use crate::store::commit::{Host, Writer};
use crate::store::directories::Directory;
use crate::store::disks::Disks;
use crate::store::ids::Ino;
use crate::store::layout::Layout;
use crate::store::volume::Volume;

/// About 200 µs in all.
const LOCK_TRIES: u32 = 32;
/// A wait for room ends in `EIO` once the disks have failed this often during it.
const MAX_DISK_ERRORS: u64 = 64;

/// How a mount ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Every file is closed.
    Unmounted,
    /// Writers may have been cut off.
    Aborted,
}

/// Runs the reads of an operation, on the operation's thread.
type DiskWaiter = fn(&mut dyn FnMut());

pub(crate) struct Engine {
    tree: Mutex<Tree>,
    disks: Arc<Disks>,
    writer: Writer,
    reclaimer: Mutex<Reclaimer>,
    crew: Crew,
    progress: Progress,
    /// How often background work has found that it cannot make room, and why it last did.
    verdicts: AtomicU64,
    verdict: Mutex<Error>,
    /// That count when the sweep last took a step.
    swept_at_verdict: AtomicU64,
    /// Reclaiming is futile, so it is tried again only for someone who waits.
    is_stuck: AtomicBool,
    disk_waiter: OnceLock<DiskWaiter>,
}

impl Engine {
    /// Fills a new store.
    pub(crate) fn format(volume: &Volume) -> Result<()> {
        let (disks, settings) = (Disks::new(volume), Settings::default());
        let root = Directory::root(settings.clock.now());
        let (mut store, journal) = Store::create(&disks, Budget::new(settings.memory_bytes, &disks.layout), &root)?;
        store.mark_closed();
        let engine = Self::new(Tree::new(store, &settings)?, Writer::new(&disks, journal), disks);
        engine.writer.commit(&engine)
    }

    pub(crate) fn open(volume: Volume, settings: Settings) -> Result<Arc<Self>> {
        settings.validate()?;
        let disks = Disks::new(&volume);
        let (store, journal) =
            Store::recover(&disks, Budget::new(settings.memory_bytes, &disks.layout), &volume.replaced)?;
        let engine = Arc::new(Self::new(Tree::new(store, &settings)?, Writer::new(&disks, journal), disks));
        engine.back();
        engine.writer.commit(&*engine)?;
        volume.admit_replacements()?;
        engine.attempt(|tree| tree.restore_root().and_then(|()| tree.hold(Ino::ROOT)))?;
        if settings.threads {
            engine.start_threads()?;
        }
        Ok(engine)
    }

    fn new(tree: Tree, writer: Writer, disks: Arc<Disks>) -> Self {
        Self {
            tree: Mutex::new(tree),
            crew: Crew::new(disks.devices.len()),
            disks,
            writer,
            reclaimer: Mutex::default(),
            progress: Progress::default(),
            verdicts: AtomicU64::new(0),
            verdict: Mutex::new(store_full()),
            swept_at_verdict: AtomicU64::new(0),
            is_stuck: AtomicBool::new(false),
            disk_waiter: OnceLock::new(),
        }
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.disks.layout
    }

    pub(crate) fn disks(&self) -> &Disks {
        &self.disks
    }

    #[cfg(test)]
    pub(crate) fn is_locked(&self) -> bool {
        self.tree.is_locked()
    }

    /// Sends what the kernel must be told to `notices`.
    pub(crate) fn connect(&self, notices: Sender<Notice>) {
        self.tree.lock().kernel.notices = Some(notices);
    }

    /// Lets the caller's threads know when they wait for a disk.
    pub(crate) fn wait_for_disks_in(&self, waiter: DiskWaiter) {
        _ = self.disk_waiter.set(waiter);
    }

    /// Most holds are far shorter than a sleep and a wake-up, so it tries for a while first. Trying ever less often lets
    /// a busy holder go on with the state in its own CPU's cache.
    fn lock(&self) -> MutexGuard<'_, Tree> {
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

    /// Runs an operation that leaves no work behind, but for the memory tier's pages.
    pub(super) fn glance<T>(&self, operation: impl FnOnce(&mut Tree) -> T) -> T {
        let mut tree = self.lock();
        let outcome = operation(&mut tree);
        let is_touched = tree.store.holds_buffers();
        drop(tree);
        if is_touched {
            self.crew.ring(chores::Chore::Tick);
        }
        outcome
    }

    /// Runs an operation that cannot fail.
    pub(crate) fn with<T>(&self, operation: impl FnOnce(&mut Tree) -> T) -> T {
        let mut tree = self.lock();
        let outcome = operation(&mut tree);
        tree.conclude();
        tree.store.reset_reads(Vec::new());
        self.ring_and_unlock(tree);
        outcome
    }

    /// Like `attempt`, but waits for room if need be.
    pub(crate) fn run<T>(&self, mut operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        let (verdicts, errors) = (self.verdicts.load(SeqCst), self.disks.traffic.errors.load(Relaxed));
        let refusal = loop {
            let seen = self.progress.count();
            match self.attempt(&mut operation) {
                Err(error) if error.must_wait() => {}
                outcome => return outcome,
            }
            // The first verdict may be of a search that began before this wait.
            if self.verdicts.load(SeqCst) >= verdicts + 2 {
                break self.verdict.lock().clone();
            }
            if self.disks.traffic.errors.load(Relaxed) > errors + MAX_DISK_ERRORS {
                break Error::damaged("the disk keeps failing, so no room can be made");
            }
            self.is_stuck.store(false, SeqCst);
            self.await_progress(seen);
        };
        let insist = |tree: &mut Tree| {
            tree.insists = true;
            let outcome = operation(tree);
            tree.insists = false;
            outcome
        };
        self.attempt(insist).map_err(|error| if error.must_wait() { refusal } else { error })
    }

    fn pass_verdict(&self, error: Error) {
        *self.verdict.lock() = error;
        self.verdicts.fetch_add(1, SeqCst);
        self.progress.made();
    }

    /// Takes host space for a sparse store ahead of need.
    fn back(&self) {
        if self.disks.layout.geometry.sparse {
            let mut tree = self.tree.lock();
            let count = tree.space().high_mark();
            tree.store.back(count);
        }
    }

    /// For names that are not the tree's.
    pub(crate) fn tell_gone(&self, parent: Ino, name: &[u8]) {
        self.tree.lock().tell_gone(parent, name);
    }

    /// Makes the last commit. Changes fail from here on.
    pub(crate) fn close(&self, ending: Ending) -> Result<()> {
        if std::mem::replace(&mut self.tree.lock().closed, true) {
            return Ok(());
        }
        self.with(|tree| tree.kernel.notices = None);
        self.crew.stop();
        let unfinished = if ending == Ending::Unmounted { self.tree.lock().unfinished() } else { Vec::new() };
        for ino in unfinished {
            self.run(|tree| tree.find_room(Need::Removal).map(|()| tree.finish_draft(ino)))?;
        }
        self.with(|tree| tree.catch_up(true));
        // The times of many directories may take several commits.
        let save_more = |tree: &mut Tree| tree.find_room(Need::Removal).map(|()| tree.catch_up(true));
        while self.with(|tree| !tree.unsaved.is_empty()) && self.run(save_more)? {}
        self.with(|tree| tree.store.mark_closed());
        // The second records that the disk table is up to date.
        self.commit()?;
        self.commit()?;
        self.writer.finish().and_then(|()| self.writer.check_writes())
    }
}

impl Host for Engine {
    fn locked<T>(&self, work: impl FnOnce(&mut Store) -> T) -> T {
        work(&mut self.lock().store)
    }

    fn settled<T>(&self, work: impl FnOnce(&mut Store) -> T) -> T {
        let mut tree = self.tree.lock();
        tree.expires_soon = false;
        while !tree.drafts.due.is_empty() {
            tree.seal_due(usize::MAX).expect("only deferring fails, and nothing is deferred here");
            tree.conclude();
        }
        tree.store.reset_reads(Vec::new());
        work(&mut tree.store)
    }

    fn reading<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.attempt(|tree| work(&mut tree.store))
    }
}
