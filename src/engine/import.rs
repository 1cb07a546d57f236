//! The engine of a store that is being filled from another. It has no threads, and sweeps nothing: what a sweep would
//! conclude from a half-filled store is wrong.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::tasks::Task;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::budget::Budget;
use crate::store::commit::Committer;
use crate::store::directories::Directory;
use crate::store::disks::Disks;
use crate::store::volume::Volume;
use crate::tree::eviction::space::Need;
use crate::tree::{Settings, Tree, store_full};

/// If this many passes of committing, merging and reclaiming make no room, the store is full.
const MAX_ROUNDS: usize = 16;

impl Engine {
    pub(crate) fn for_import(volume: &Volume) -> Result<Self> {
        let (disks, settings) = (Disks::new(volume), Settings::default());
        let root = Directory::root(settings.clock.now());
        let (store, journal) = Store::create(&disks, Budget::new(settings.memory_bytes, &disks.layout), &root)?;
        let mut tree = Tree::new(store, &settings)?;
        tree.keep_all_pins();
        let engine = Self::new(tree, Committer::new(&disks, journal), disks);
        engine.commit().map(|()| engine)
    }

    /// Runs `change` once there is room for it and for `len_bytes` of data.
    pub(crate) fn import(&self, len_bytes: usize, change: impl FnOnce(&mut Tree) -> Result<()>) -> Result<()> {
        self.await_room(Need::Data(len_bytes))?;
        self.maintain(change)?;
        (0..self.disks.devices.len()).for_each(|disk| while self.step(Task::Flush(disk)) {});
        if self.inspect(|tree| tree.space().wants_commit()) {
            self.commit_and_merge()?;
        }
        Ok(())
    }

    fn await_room(&self, need: Need) -> Result<()> {
        let has_room = || {
            self.allocate_host_space();
            let tree = self.lock();
            tree.space().has_room(need) && tree.space().has_few_runs()
        };
        for _ in 0..MAX_ROUNDS {
            if has_room() {
                return Ok(());
            }
            // The first commit copies heads to their bins, and the second frees the segments that they leave.
            self.commit().and_then(|()| self.commit_and_merge())?;
            if !has_room() {
                while self.reclaim()? {}
            }
        }
        Err(store_full())
    }

    fn commit_and_merge(&self) -> Result<()> {
        self.commit().and_then(|()| self.check_import())?;
        while self.step(Task::Merge) {}
        Ok(())
    }

    /// Fails after any disk error. A mount would drop the affected files, but here the old store still has them.
    pub(crate) fn check_import(&self) -> Result<()> {
        match self.disks.traffic.errors.load(Relaxed) {
            0 => Ok(()),
            _ => Err(Error::damaged("the disk failed while the new store was written; check it, then resize again")),
        }
    }
}
