//! What the stream does to the store.

use std::sync::Arc;

use super::entries::{Content, Entry};
use super::status::Status;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::control::words;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::graph::is_path;
use crate::tree::{Membership, Position, Tree};

pub(super) struct Applier {
    engine: Arc<Engine>,
    status: Arc<Status>,
    url: String,
    /// As the store has it.
    membership: Option<Membership>,
}

/// Whether dropping every file does all that the command would.
fn only_removes(command: &Command) -> bool {
    !matches!(command, Command::Link { .. } | Command::Unlink { .. } | Command::Forget(_) | Command::Set(..))
}

pub(super) fn is_closed(error: &Error) -> bool {
    error.errno() == libc::EROFS
}

impl Applier {
    pub(super) fn new(engine: Arc<Engine>, status: Arc<Status>, url: String) -> Self {
        // A row that cannot be read is a position in no stream.
        let membership = engine.read(|tree| tree.membership()).unwrap_or_else(|_| Some(Membership::default()));
        status.update(|state| state.position = membership.as_ref().map(|known| known.position).unwrap_or_default());
        Self { engine, status, url, membership }
    }

    /// Nothing for a store that has never been in a fleet.
    pub(super) fn position(&self) -> Option<Position> {
        self.membership.as_ref().map(|membership| membership.position)
    }

    pub(super) fn knows_url(&self) -> bool {
        self.membership.as_ref().is_some_and(|membership| membership.url == self.url)
    }

    pub(super) fn has_files(&self) -> bool {
        let stats = self.engine.maintain(|tree| tree.stats());
        stats.objects > 0 || stats.repairing
    }

    /// Call it only once all up to `position` is durable. A crash then repeats entries, and never skips one.
    pub(super) fn record(&mut self, position: Position) -> Result<()> {
        let membership = Membership { url: self.url.clone(), position };
        if self.membership.as_ref() != Some(&membership) {
            self.engine.mutate(|tree| tree.set_membership(&membership))?;
            self.engine.commit()?;
            self.membership = Some(membership);
            self.status.update(|state| state.position = position);
        }
        Ok(())
    }

    /// Call it before the mount serves.
    pub(super) fn hide_older_files(&self) {
        if self.has_files() {
            log::warn!("the files of earlier mounts are hidden until this node has caught up with {}", self.url);
            self.engine.maintain(Tree::hide_older_files);
            self.status.update(|state| state.stats.fleet_hiding_files = true);
        }
    }

    pub(super) fn reveal_older_files(&self) {
        if self.engine.maintain(|tree| tree.hides_older_files()) {
            self.engine.maintain(Tree::reveal_older_files);
            self.status.update(|state| state.stats.fleet_hiding_files = false);
            log::warn!("this node has caught up with {}, and hides no files any more", self.url);
        }
    }

    /// A purge that was missed can have named any file, even a pinned one.
    pub(super) fn drop_files(&self, why: impl std::fmt::Display) -> Result<()> {
        if self.has_files() {
            log::warn!("{why}; dropping every file, as any could be stale");
            self.status.update(|state| state.stats.fleet_gaps += 1);
        }
        self.purge_all()
    }

    pub(super) fn purge_all(&self) -> Result<()> {
        self.execute(&[Command::Purge(b"/".to_vec())])
    }

    /// They are late if files may have been written since they were published. A command that takes an id from
    /// such a file would let it outlive its purge, so the file goes first.
    pub(super) fn apply(&self, entries: &[Entry], are_late: bool) -> Result<()> {
        let with_change = |command| match command {
            Command::Forget(id) if are_late => vec![Command::Changed(id.clone()), Command::Forget(id)],
            Command::Unlink { ref to, .. } if are_late && is_path(to) => vec![Command::Purge(to.clone()), command],
            other => vec![other],
        };
        self.run(&self.commands(entries).into_iter().flat_map(with_change).collect::<Vec<_>>())?;
        if let Some(entry) = entries.iter().find(|entry| matches!(entry.content, Content::LaterFormat)) {
            self.drop_files(format_args!("entry {} of {} needs a later release", entry.id, self.url))?;
        }
        self.status.update(|state| state.stats.fleet_applied_entries += entries.len() as u64);
        Ok(())
    }

    /// Runs only what changes links and tunables. Returns whether there was any.
    pub(super) fn apply_settings(&self, entries: &[Entry]) -> Result<bool> {
        let mut commands = self.commands(entries);
        commands.retain(|command| !only_removes(command));
        self.run(&commands).map(|()| !commands.is_empty())
    }

    /// A bad line is left out, and the other lines of its entry count.
    fn commands(&self, entries: &[Entry]) -> Vec<Command> {
        let mut commands = Vec::new();
        for Entry { id, content } in entries {
            let mut fault = None;
            match content {
                Content::Commands(text) => {
                    for line in words::lines(text) {
                        match Command::parse_all(line, self.engine.layout()) {
                            Ok(parsed) => commands.extend(parsed),
                            Err(error) => fault = fault.or(Some(error)),
                        }
                    }
                }
                Content::Malformed => fault = Some(Error::invalid("it has no field `commands`; put them there")),
                Content::LaterFormat => {}
            }
            if let Some(fault) = fault {
                log::warn!("skipping what is bad in entry {id} of {}: {fault}", self.url);
                self.status.update(|state| state.stats.fleet_bad_entries += 1);
            }
        }
        commands
    }

    /// A command that this store cannot carry out must not hold up those behind it.
    fn run(&self, commands: &[Command]) -> Result<()> {
        if commands.is_empty() || self.execute(commands).is_ok() {
            return Ok(());
        }
        for command in commands {
            match self.execute(std::slice::from_ref(command)) {
                Ok(()) => {}
                Err(error) if is_closed(&error) || error.errno() == libc::EIO && !only_removes(command) => {
                    return Err(error);
                }
                // Only the repeat is lost. Dropping every file now would not make up for it.
                Err(error) if error.errno() == libc::ENOBUFS && matches!(command, Command::Again(..)) => {
                    log::error!("skipping the repeat of a purge from {}: {error}", self.url);
                    self.status.update(|state| state.stats.fleet_bad_entries += 1);
                }
                Err(error) if only_removes(command) => {
                    self.drop_files(format_args!("a purge from {} failed: {error}", self.url))?;
                }
                Err(error) => {
                    log::error!("skipping a command from {}: {error}", self.url);
                    self.status.update(|state| state.stats.fleet_bad_entries += 1);
                }
            }
        }
        Ok(())
    }

    fn execute(&self, commands: &[Command]) -> Result<()> {
        self.engine.execute(commands, &RemovedCount::default())
    }
}
