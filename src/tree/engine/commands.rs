//! Control commands from start to end: recorded, durable, and known to the kernel.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Engine;
use crate::cache::changes::Tally;
use crate::cache::command::Command;
use crate::error::{Error, Result};
use crate::tree::{Notices, Tree};

/// The most commands carried out in one hold of the lock.
const COMMANDS_AT_ONCE: usize = 64;
/// Dropping a name waits for its directory's lock, which a request that waits for room may hold.
pub(super) const KERNEL_PATIENCE: Duration = Duration::from_secs(60);
/// A reply that waits for the kernel may itself hold what the kernel waits for, so it does not wait long.
const REPLY_PATIENCE: Duration = Duration::from_millis(100);

/// A wait for the sweep fails once background work has failed this often without the sweep taking a step.
const MAX_VERDICTS: u64 = 32;

/// What an operation wants done before its caller is answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Sequel {
    commits: bool,
    awaits_kernel: bool,
}

impl Sequel {
    pub(crate) fn is_empty(self) -> bool {
        self == Self::default()
    }
}

impl Engine {
    /// Returns when the commands hold for every later open and are durable. Those before a failure hold as well.
    pub(crate) fn execute(&self, commands: &[Command], tally: &Tally) -> Result<()> {
        let outcome = commands.chunks(COMMANDS_AT_ONCE).try_for_each(|mut some| {
            self.run(|tree| {
                while let Some(command) = some.first() {
                    tree.execute(command, tally)?;
                    tree.log_command(command);
                    tree.without_deferring(Tree::follow_source_events);
                    some = &some[1..];
                }
                Ok(())
            })
        });
        // Which sources these remove is known only once they are swept.
        let is_broad = |command: &Command| {
            matches!(command, Command::Purge(_) | Command::PurgeUrl(_) | Command::PurgeUrlPrefix(_) | Command::Clear)
        };
        let must_sweep = commands.iter().any(is_broad) && self.tree.lock().store.totals().sources > 0;
        let swept = if must_sweep { self.await_sweep(Duration::MAX) } else { Ok(()) };
        let durable = if commands.contains(&Command::Sync) { self.sync() } else { self.commit() };
        if !self.await_kernel(Notices::All, KERNEL_PATIENCE) {
            return Err(Error::damaged("the kernel has not dropped the names of purged files"));
        }
        outcome.and(swept).and(durable)
    }

    /// Waits until the files that the changes so far have hit are out of the store, for at most `limit`.
    pub(crate) fn await_sweep(&self, limit: Duration) -> Result<()> {
        let (start, mut through) = (Instant::now(), self.tree.lock().store.stamp());
        let (mut is_extended, mut verdicts) = (false, self.verdicts.load(SeqCst));
        loop {
            let seen = self.progress.count();
            let tree = self.tree.lock();
            if tree.closed {
                return Err(Error::plain(libc::EROFS));
            }
            if tree.changes.oldest().is_none_or(|(oldest, _)| oldest > through) {
                // Sources that the sweep removed have made changes of their own.
                if std::mem::replace(&mut is_extended, true) || tree.store.totals().sources == 0 {
                    return Ok(());
                }
                through = tree.store.stamp();
                continue;
            }
            drop(tree);
            if start.elapsed() >= limit {
                return Ok(());
            }
            verdicts = verdicts.max(self.swept_at_verdict.load(SeqCst));
            if self.verdicts.load(SeqCst) >= verdicts + MAX_VERDICTS {
                return Err(self.verdict.lock().clone());
            }
            self.await_sweeper(seen)?;
        }
    }

    /// Runs an operation and its sequel.
    pub(crate) fn change<T>(&self, operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        self.follow_up(self.run(Self::with_sequel(operation))?)
    }

    /// Makes an operation also return its `Sequel`.
    pub(crate) fn with_sequel<T>(
        mut operation: impl FnMut(&mut Tree) -> Result<T>,
    ) -> impl FnMut(&mut Tree) -> Result<(T, Sequel)> {
        move |tree| {
            (tree.kernel.holds_reply, tree.kernel.commits_before_reply) = (false, false);
            let value = operation(tree)?;
            tree.without_deferring(Tree::conclude);
            Ok((value, Sequel { commits: tree.kernel.commits_before_reply, awaits_kernel: tree.kernel.holds_reply }))
        }
    }

    pub(crate) fn follow_up<T>(&self, (value, sequel): (T, Sequel)) -> Result<T> {
        if sequel.commits {
            self.commit()?;
        }
        if sequel.awaits_kernel {
            self.await_kernel(Notices::Probes, REPLY_PATIENCE);
        }
        Ok(value)
    }
}
