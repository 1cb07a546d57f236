//! The tree under its lock, with the threads that work behind it.

mod commands;
mod commits;
mod import;
mod objects;
mod probes;
mod reclaimer;
mod repair;
mod resize;
mod rounds;
mod tasks;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

#[cfg(test)]
pub(crate) use tasks::Task;
use tasks::Workers;

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use reclaimer::Reclaimer;
pub(crate) use resize::{Pass, Resized, resize};

use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::budget::Budget;
use crate::store::commit::{Committer, Host};
use crate::store::directories::Directory;
use crate::store::disks::Disks;
use crate::store::ids::Ino;
use crate::store::layout::Layout;
use crate::store::volume::Volume;
use crate::tree::eviction::space::Need;
use crate::tree::{Notification, Settings, Tree, store_full};
use crate::wakeup::Progress;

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
    committer: Committer,
    reclaimer: Mutex<Reclaimer>,
    workers: Workers,
    progress: Progress,
    /// How often background work has found that it cannot make room, and why it last did.
    reclaim_failures: AtomicU64,
    reclaim_error: Mutex<Error>,
    /// That count when the sweep last took a step.
    failures_at_last_sweep: AtomicU64,
    /// Reclaiming is futile, so it is tried again only for someone who waits.
    is_stuck: AtomicBool,
    disk_waiter: OnceLock<DiskWaiter>,
    #[cfg(test)]
    simulated_kernel: OnceLock<probes::SimulatedKernel>,
}

impl Engine {
    /// Fills a new store.
    pub(crate) fn format(volume: &Volume) -> Result<()> {
        Self::format_with_root(volume, &Directory::root(Settings::default().clock.now()))
    }

    /// Fills a new store whose root has a given owner and times, so that its bytes can be reproduced.
    pub(crate) fn format_with_root(volume: &Volume, root: &Directory) -> Result<()> {
        let (disks, settings) = (Disks::new(volume), Settings::default());
        let (mut store, journal) = Store::create(&disks, Budget::new(settings.memory_bytes, &disks.layout), root)?;
        store.mark_closed();
        let engine = Self::new(Tree::new(store, &settings)?, Committer::new(&disks, journal), disks);
        engine.committer.commit(&engine)
    }

    pub(crate) fn open(volume: Volume, settings: Settings) -> Result<Arc<Self>> {
        settings.validate()?;
        let disks = Disks::new(&volume);
        let (store, journal) =
            Store::recover(&disks, Budget::new(settings.memory_bytes, &disks.layout), &volume.replaced)?;
        let engine = Arc::new(Self::new(Tree::new(store, &settings)?, Committer::new(&disks, journal), disks));
        engine.allocate_host_space();
        engine.committer.commit(&*engine)?;
        volume.admit_replacements()?;
        engine.read(|tree| tree.restore_root().and_then(|()| tree.hold(Ino::ROOT)))?;
        if settings.threads {
            engine.start_threads()?;
        }
        Ok(engine)
    }

    fn new(tree: Tree, committer: Committer, disks: Arc<Disks>) -> Self {
        Self {
            tree: Mutex::new(tree),
            workers: Workers::new(disks.devices.len()),
            disks,
            committer,
            reclaimer: Mutex::default(),
            progress: Progress::default(),
            reclaim_failures: AtomicU64::new(0),
            reclaim_error: Mutex::new(store_full()),
            failures_at_last_sweep: AtomicU64::new(0),
            is_stuck: AtomicBool::new(false),
            disk_waiter: OnceLock::new(),
            #[cfg(test)]
            simulated_kernel: OnceLock::new(),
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

    /// Sends what the kernel must be told to `notifications`.
    pub(crate) fn connect(&self, notifications: Sender<Notification>) {
        self.maintain(|tree| tree.kernel_mut().connect(notifications));
    }

    /// Lets the caller's threads know when they wait for a disk.
    pub(crate) fn wait_for_disks_in(&self, waiter: DiskWaiter) {
        _ = self.disk_waiter.set(waiter);
    }

    fn note_reclaim_failure(&self, error: Error) {
        *self.reclaim_error.lock() = error;
        self.reclaim_failures.fetch_add(1, SeqCst);
        self.progress.made();
    }

    /// Takes host space for a sparse store ahead of need.
    fn allocate_host_space(&self) {
        if self.disks.layout.geometry.sparse {
            let count = self.inspect(|tree| tree.space().high_mark());
            self.locked(|store| store.allocate_host_space(count));
        }
    }

    /// Makes the last commit. Changes fail from here on.
    pub(crate) fn close(&self, ending: Ending) -> Result<()> {
        // A purge that is repeated early is better than one that is not.
        while self.mutate(|tree| tree.repeat_purge(true)).unwrap_or(false) {}
        if !self.maintain(Tree::begin_close) {
            return Ok(());
        }
        self.workers.stop();
        let unfinished = if ending == Ending::Unmounted { self.inspect(Tree::unfinished) } else { Vec::new() };
        for ino in unfinished {
            self.mutate(|tree| tree.find_room(Need::Removal).map(|()| tree.finish_draft(ino)))?;
        }
        self.maintain(|tree| tree.catch_up(true));
        // The times of many directories may take several commits.
        let save_more = |tree: &mut Tree| tree.find_room(Need::Removal).map(|()| tree.catch_up(true));
        while self.inspect(Tree::has_dirty_directories) && self.mutate(save_more)? {}
        self.save_all_uses()?;
        self.maintain(|tree| tree.store_mut().mark_closed());
        // The second records that the disk table is up to date.
        self.commit()?;
        self.commit()?;
        self.committer.finish().and_then(|()| self.committer.check_writes())
    }
}

impl Host for Engine {
    fn locked<T>(&self, work: impl FnOnce(&mut Store) -> T) -> T {
        work(self.lock().store_mut())
    }

    fn settled<T>(&self, work: impl FnOnce(&mut Store) -> T) -> T {
        let mut tree = self.lock();
        tree.prepare_commit();
        work(tree.store_mut())
    }

    fn reading<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.read(|tree| work(tree.store_mut()))
    }
}
