//! Making changes durable.

use super::Engine;
use super::commands::KERNEL_PATIENCE;
use crate::error::{Error, Result};
use crate::store::commit::Host;
use crate::store::ids::Ino;
use crate::tree::eviction::space::Need;
use crate::tree::{Tree, WRITTEN_BACK_AT_ONCE, store_full};

impl Engine {
    /// Makes every change durable that does not wait for a file to be closed.
    pub(crate) fn commit(&self) -> Result<()> {
        let await_room = |tree: &mut Tree| if tree.store().is_overdrawn() { Err(Error::MUST_WAIT) } else { Ok(()) };
        while !self.commit_if_room()? {
            // Its estimate of the room may be too high, so the commit is tried even if cleaning gives up.
            if self.mutate(await_room).is_err() {
                return self.commit_now();
            }
        }
        Ok(())
    }

    /// The same for background work. Returns false if segments must be cleaned first.
    pub(super) fn commit_if_room(&self) -> Result<bool> {
        self.allocate_host_space();
        let state = || self.locked(|store| (store.segments().has_lacked_room, store.is_overdrawn()));
        let (is_retry, false) = state() else { return Ok(false) };
        match self.commit_now() {
            Err(_) if matches!(state(), (true, is_overdrawn) if is_overdrawn || !is_retry) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Hands the store the counts of uses that have changed, as far as there is room for them.
    pub(super) fn save_all_uses(&self) -> Result<()> {
        // A draft has its own count until it is written back.
        self.write_back_all_ready()?;
        if self.inspect(Tree::has_uses_to_save) {
            // Making room changes more counts, so the portions are counted only once.
            let portions = self.inspect(|tree| tree.store().unsaved_use_portions());
            let save = |tree: &mut Tree| tree.find_room(Need::Name).map(|()| tree.save_uses());
            if let Err(error) = (0..portions).try_for_each(|_| self.mutate(save)) {
                log::warn!("{error}; some files will count as unused until they are read again");
            }
        }
        Ok(())
    }

    fn write_back_all_ready(&self) -> Result<()> {
        // Drafts are written back a few at a time, because each may need a whole set of the table in RAM.
        let ready_count = self.inspect(|tree| tree.ready_count());
        (0..ready_count.div_ceil(WRITTEN_BACK_AT_ONCE))
            .try_for_each(|_| self.read(|tree| tree.write_back_ready(WRITTEN_BACK_AT_ONCE)))
    }

    pub(super) fn commit_now(&self) -> Result<()> {
        self.write_back_all_ready()?;
        let outcome = self.committer.commit(self);
        self.progress.made();
        // Releasing the lock wakes the merge task, for which a checkpoint may have made work.
        self.maintain(|_| ());
        outcome
    }

    /// Returns once all that is in the log has been written to the devices, durably or not.
    pub(crate) fn write_out(&self) {
        self.committer.flush_all(self, self.locked(|store| store.finish_batches()));
    }

    pub(crate) fn fsync(&self, ino: Ino) -> Result<()> {
        self.mutate(|tree| tree.flush(ino))?;
        self.commit().and_then(|()| self.committer.check_writes())?;
        // Somebody else may have been told of a lost write that held a part of this file.
        let mut unverified = self.committer.has_ever_lost_writes().then_some(0);
        while let Some(offset) = unverified {
            unverified = self.read(|tree| tree.read_back(ino, offset))?;
        }
        Ok(())
    }

    /// Makes all closed files and all removals durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let has_found_all = self.find_closed(KERNEL_PATIENCE);
        self.maintain(|tree| tree.catch_up(true));
        self.commit()?;
        if !has_found_all {
            return Err(Error::damaged("the kernel has not said which files are closed; try again"));
        }
        if self.inspect(|tree| tree.has_postponed()) { Err(store_full()) } else { self.committer.check_writes() }
    }
}
