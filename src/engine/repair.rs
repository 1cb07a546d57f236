//! Mending what a check has found, with the work that a mount would do in the background.

use super::tasks::Task;
use super::{Ending, Engine};
use crate::error::Result;
use crate::store::check::Findings;
use crate::store::volume::Volume;
use crate::tree::Settings;

impl Engine {
    pub(crate) fn repair(volume: Volume, findings: &Findings) -> Result<()> {
        let engine = Self::open(volume, Settings { threads: false, ..Settings::default() })?;
        engine.maintain(|tree| {
            tree.keep_all_pins();
            tree.store_mut().begin_repair(&findings.damage);
        });
        engine.finish_repairs();
        for &key in &findings.damaged_bodies {
            engine.mutate(|tree| tree.drop_if_damaged(key))?;
        }
        engine.finish_repairs();
        engine.close(Ending::Unmounted)
    }

    /// Ends early if no task can take a step. The check that follows says what is left.
    fn finish_repairs(&self) {
        let tasks = || Task::all(self.disks.devices.len()).filter(|&task| task != Task::Tick);
        while self.maintain(|tree| tree.store().is_repairing() || tree.has_pending_changes()) {
            if tasks().filter(|&task| self.step(task)).count() == 0 {
                return;
            }
        }
    }
}
