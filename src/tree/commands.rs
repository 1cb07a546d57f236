//! Carrying out control commands.

use serde_bytes::ByteBuf;

use super::Tree;
use super::eviction::space::Need;
use super::invalidator::graph::{Graph, MAX_REACH};
use super::invalidator::log::Target;
use crate::control::Tally;
use crate::control::command::Command;
use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::store::graph::{Edge, EdgeOrigin, is_path};
use crate::store::settings::Setting;

impl Tree {
    pub(super) fn tunable(&self, tunable: Tunable) -> u64 {
        self.config.tunables.get(tunable, self.store.layout())
    }

    /// Carries out a command with all that follows from it. A commit makes it durable.
    pub(crate) fn execute(&mut self, command: &Command, tally: &Tally) -> Result<()> {
        self.apply(command, tally)?;
        self.log_command(command);
        self.without_deferring(Self::follow_source_events);
        Ok(())
    }

    fn apply(&mut self, command: &Command, tally: &Tally) -> Result<()> {
        self.admit(if matches!(command, Command::Link { .. }) { Need::Name } else { Need::Removal })?;
        if self.invalidator.log().is_full() && !self.op.may_overcommit {
            return Err(Error::MUST_WAIT);
        }
        let target = match command {
            Command::Changed(id) => {
                let reach = Graph(&mut self.store).reach(id, MAX_REACH)?;
                return self.without_deferring(|tree| tree.spread(&reach, tally, None));
            }
            Command::Link { from, to, weight } => {
                self.admit_fixed(0)?;
                let (from, to) = (ByteBuf::from(&from[..]), ByteBuf::from(&to[..]));
                let edge = Edge { from, to, origin: EdgeOrigin::Link, weight: *weight };
                self.store.add_edge(&edge)?;
                self.invalidator.note_new_dependent();
                [edge.from, edge.to].iter().filter(|id| is_path(id)).for_each(|path| self.want_source(path));
                return Ok(());
            }
            Command::Unlink { from, to } => return self.unlink_ids(from, to),
            Command::Forget(id) => {
                Graph(&mut self.store).forget(id)?;
                Target::Forgotten(self.store.id_hash(id))
            }
            Command::Purge(path) => match self.resolve_path(path)? {
                Some(ino) if !self.is_directory(ino) => {
                    self.invalidate(ino, true, tally);
                    return Ok(());
                }
                found => {
                    self.without_deferring(|tree| tree.purge_sources(path, tally))?;
                    let Some(directory) = found else { return Ok(()) };
                    Target::Beneath(directory)
                }
            },
            Command::PurgeUrl(url) => Target::Url(ByteBuf::from(&url[..])),
            Command::PurgeUrlPrefix(prefix) => Target::UrlPrefix(ByteBuf::from(&prefix[..])),
            Command::Clear => Target::Unpinned,
            Command::Sync => return Ok(()),
            Command::Set(tunable, value) => {
                self.config.tunables.set(*tunable, *value);
                self.store.save_setting(Setting::Tunables, &self.config.tunables);
                return Ok(());
            }
        };
        self.invalidator.record(&mut self.store, target, tally);
        Ok(())
    }

    /// Sources at or beneath `path` are purged at once, since one could be evicted or expire before the sweep comes to
    /// it. Those that are absent are purged all the same, as far as their dependents go.
    fn purge_sources(&mut self, path: &[u8], tally: &Tally) -> Result<()> {
        for source in self.store.sources_beneath(path)? {
            match self.resolve_file(&source)? {
                Some(ino) => self.invalidate(ino, true, tally),
                None => self.note_path_changed(&source, tally),
            }
        }
        Ok(())
    }

    /// The edge may be a link, or a dependency of the file at `to`.
    fn unlink_ids(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        Graph(&mut self.store).unlink(from, to)?;
        let Some(ino) = is_path(to).then(|| self.resolve_file(to)).transpose()?.flatten() else { return Ok(()) };
        let mut hints = self.meta(ino)?.hints().clone();
        if hints.depends.extract_if(.., |dependency| dependency.id == from).count() > 0 {
            self.wear(ino, hints.wear, hints.depends);
        }
        self.release_if_idle(ino);
        Ok(())
    }
}
