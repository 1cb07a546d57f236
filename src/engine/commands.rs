//! Control commands from start to end: recorded, durable, and known to the kernel.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Engine;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::error::{Error, Result};
use crate::tree::Awaited;

/// The most commands carried out in one hold of the lock.
const COMMANDS_AT_ONCE: usize = 64;
/// Dropping a name waits for its directory's lock, which a request that waits for room may hold.
pub(super) const KERNEL_PATIENCE: Duration = Duration::from_secs(60);

/// A wait for the sweep fails once background work has failed this often without the sweep taking a step.
const MAX_RECLAIM_FAILURES: u64 = 32;

impl Engine {
    /// Returns when the commands hold for every later open and are durable. Those before a failure hold as well.
    pub(crate) fn execute(&self, commands: &[Command], removed: &RemovedCount) -> Result<()> {
        let outcome = commands.chunks(COMMANDS_AT_ONCE).try_for_each(|mut some| {
            self.mutate(|tree| {
                while let Some(command) = some.first() {
                    tree.execute(command, removed)?;

                    some = &some[1..];
                }
                Ok(())
            })
        });
        // The kernel drops its names while the commit waits for the disk.
        let announced = self.announce_to_kernel();
        // Broad purges may remove files that others depend on, and only the sweep finds out which.
        let is_broad = |command: &Command| {
            matches!(
                command.bare(),
                Command::Purge(_) | Command::PurgeUrl(_) | Command::PurgeUrlPrefix(_) | Command::Clear
            )
        };
        let must_sweep = commands.iter().any(is_broad) && self.inspect(|tree| tree.store().totals().sources > 0);
        // The kernel serves a response as it was until the sweep has made it expire.
        let swept =
            if must_sweep || commands.iter().any(Command::is_soft) { self.await_sweep(Duration::MAX) } else { Ok(()) };
        let durable = if commands.contains(&Command::Sync) { self.sync() } else { self.commit() };
        if !self.await_kernel(Awaited::All, KERNEL_PATIENCE) {
            return Err(Error::damaged("the kernel has not dropped the names of purged files"));
        }
        outcome.and(announced).and(swept).and(durable)
    }

    /// Waits for at most `limit` until the files that the invalidations so far have hit are out of the store.
    pub(crate) fn await_sweep(&self, limit: Duration) -> Result<()> {
        let (start, mut through) = (Instant::now(), self.inspect(|tree| tree.store().stamp()));
        let (mut is_extended, mut reclaim_failures) = (false, self.reclaim_failures.load(SeqCst));
        loop {
            let seen = self.progress.count();
            if self.inspect(|tree| tree.is_swept_through(through))? {
                // Sources that the sweep removed have made invalidations of their own.
                let (stamp, sources) = self.inspect(|tree| (tree.store().stamp(), tree.store().totals().sources));
                if is_extended || sources == 0 {
                    return Ok(());
                }
                (is_extended, through) = (true, stamp);
                continue;
            }
            if start.elapsed() >= limit {
                return Ok(());
            }
            reclaim_failures = reclaim_failures.max(self.failures_at_last_sweep.load(SeqCst));
            if self.reclaim_failures.load(SeqCst) >= reclaim_failures + MAX_RECLAIM_FAILURES {
                return Err(self.reclaim_error.lock().clone());
            }
            self.await_sweeper(seen)?;
        }
    }
}
