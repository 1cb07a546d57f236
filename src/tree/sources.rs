//! Files that others depend on.
//!
//! An operation only notes what it did to a path. The consequences follow when it has ended, under the same hold of
//! the lock, so that no file vanishes in the middle of it. Only the sealing of a pinned file, which is an operation's
//! last step, follows them first.

use super::Tree;
use super::invalidator::SourceEvent;
use super::invalidator::graph::{Graph, Reach};
use super::invalidator::log::Target;
use crate::control::Tally;
use crate::control::words::MAX_ID_BYTES;
use crate::error::Result;
use crate::store::ids::Ino;
use crate::store::meta::Meta;

impl Tree {
    /// The node at a path from the root. Symbolic links are not followed.
    pub(super) fn resolve_path(&mut self, path: &[u8]) -> Result<Option<Ino>> {
        let mut ino = Ino::ROOT;
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            if !self.is_directory(ino) {
                self.release_if_idle(ino);
                return Ok(None);
            }
            let Some(child) = self.load(self.store.key(ino, name))? else { return Ok(None) };
            ino = child;
        }
        Ok(Some(ino))
    }

    pub(super) fn resolve_file(&mut self, path: &[u8]) -> Result<Option<Ino>> {
        Ok(self.resolve_path(path)?.filter(|&ino| !self.is_directory(ino)))
    }

    /// A name as an id, if the store has sources at all.
    fn source_id(&mut self, parent: Ino, name: &[u8]) -> Option<Vec<u8>> {
        let path = (self.store.totals().sources > 0).then(|| self.without_deferring(|tree| tree.path(parent, name)))?;
        Some([&b"/"[..], &path.ok()?].concat()).filter(|id| id.len() <= MAX_ID_BYTES)
    }

    pub(super) fn note_source_changed(&mut self, parent: Ino, name: &[u8], tally: &Tally) {
        if let Some(id) = self.source_id(parent, name) {
            self.invalidator.note_source(id, SourceEvent::Changed(tally.clone()));
        }
    }

    /// The contents at a node's name are other than they were, or it is about to lose or has just got that name.
    pub(super) fn note_changed(&mut self, ino: Ino) {
        let named = (self.store.totals().sources > 0).then(|| self.name_of(ino)).flatten();
        let Some(id) = named.and_then(|(parent, name)| self.source_id(parent, &name)) else { return };
        let ids = if self.is_directory(ino) {
            let beneath = self.without_deferring(|tree| tree.store.sources_beneath(&id));
            beneath.unwrap_or_default()
        } else {
            vec![id]
        };
        for id in ids {
            self.invalidator.note_source(id, SourceEvent::Changed(Tally::default()));
        }
    }

    /// The same for a file with a draft. Further writes to it are no news until something else depends on something.
    pub(super) fn note_rewritten(&mut self, ino: Ino) -> Result<()> {
        self.drafts.get_mut(ino)?.told_version = Some(self.invalidator.dependents_version());
        self.note_changed(ino);
        Ok(())
    }

    pub(super) fn note_path_changed(&mut self, path: &[u8], tally: &Tally) {
        self.invalidator.note_source(path.to_vec(), SourceEvent::Changed(tally.clone()));
    }

    /// A file's dependencies or its threshold have been set.
    pub(super) fn note_dependencies(&mut self, meta: &Meta) {
        self.note_dependent(meta);
        if let Some(id) = self.source_id(meta.parent, &meta.name) {
            self.invalidator.note_source(id, SourceEvent::Redescribed);
        }
    }

    /// A file has come to depend on its ids. A link may lead to any of them from a source that is being written.
    pub(super) fn note_dependent(&mut self, meta: &Meta) {
        if self.store.totals().edges > 0 && !meta.hints().depends.is_empty() {
            self.invalidator.note_new_dependent();
        }
        meta.hints().depends.iter().filter_map(|dependency| dependency.path()).for_each(|path| self.want_source(path));
    }

    pub(super) fn want_source(&mut self, path: &[u8]) {
        self.invalidator.note_new_dependent();
        self.invalidator.note_source(path.to_vec(), SourceEvent::Wanted);
    }

    pub(super) fn follow_source_events(&mut self) {
        while let Some((path, event)) = self.invalidator.next_source_event() {
            // Nothing is deferred here, and damage reads as absence, so only a malformed row can fail.
            if let Err(error) = self.follow(&path, event) {
                log::error!("{error}");
            }
        }
    }

    fn follow(&mut self, path: &[u8], event: SourceEvent) -> Result<()> {
        let is_source = self.store.source(path)?.is_some();
        if is_source == matches!(event, SourceEvent::Wanted) {
            return Ok(());
        }
        let file = self.resolve_file(path)?;
        let hints = file.map(|ino| self.meta(ino).map(|meta| meta.hints().clone())).transpose()?;
        Graph(&mut self.store).describe(path, hints.as_ref())?;
        if let SourceEvent::Changed(tally) = event {
            let reach = Graph(&mut self.store).reach(path, usize::MAX)?;
            self.spread(&reach, &tally, file)?;
        }
        file.inspect(|&ino| self.release_if_idle(ino));
        Ok(())
    }

    /// Makes a change hold. It spares `origin`, the file that it started from, even if a cycle leads back there.
    pub(super) fn spread(&mut self, reach: &Reach, tally: &Tally, origin: Option<Ino>) -> Result<()> {
        for &id in &reach.ids {
            self.invalidator.record(&mut self.store, Target::Dependents(id), tally);
        }
        if let Some(ino) = origin {
            self.nodes.mark_checked(ino, self.store.stamp());
        }
        Graph(&mut self.store).wear(reach)?;
        for (path, weight) in &reach.linked {
            let Some(ino) = self.resolve_file(path)? else { continue };
            let mut hints = self.meta(ino)?.hints().clone();
            if hints.wear.add(*weight) {
                self.invalidate(ino, false, tally);
            } else {
                self.wear(ino, hints.wear, hints.depends);
            }
        }
        Ok(())
    }
}
