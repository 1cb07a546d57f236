//! Treating the files of earlier mounts as absent, while a fleet node may have missed purges of them.
//!
//! Hidden files stay in the store, where eviction and control commands reach them as usual. Only requests by name and
//! listings leave them out. Pinned files are hidden too, since a missed purge may have named them.

use std::sync::LazyLock;

use super::Tree;
use super::events::Loss;
use super::eviction::pins::Pins;
use crate::error::Result;
use crate::store::ids::Ino;
use crate::store::listings::Entry;

/// The files that are pinned by default hold a program's own state, not cached content, so they are never hidden. A
/// Squid that found no index would write an empty one, and know none of its files when they came back.
fn is_program_state(name: &[u8]) -> bool {
    static DEFAULTS: LazyLock<Pins> = LazyLock::new(|| Pins::new(&[]).expect("the default patterns are globs"));
    DEFAULTS.matches(name, name)
}

impl Tree {
    /// Hides every file that exists now. The kernel must not have looked any up yet.
    pub(crate) fn hide_older_files(&mut self) {
        self.invalidator.hide_below(Some(self.store.next_ino()));
    }

    pub(crate) fn reveal_older_files(&mut self) {
        self.invalidator.hide_below(None);
    }

    pub(crate) fn hides_older_files(&self) -> bool {
        self.invalidator.hides(Ino::ROOT)
    }

    pub(super) fn is_hidden(&mut self, ino: Ino) -> Result<bool> {
        if !self.invalidator.hides(ino) {
            return Ok(false);
        }
        let meta = self.meta(ino)?;
        Ok(meta.kind() != libc::S_IFDIR && !is_program_state(&meta.name))
    }

    pub(super) fn is_entry_hidden(&self, entry: &Entry) -> bool {
        self.invalidator.hides(entry.ino) && !entry.is_directory() && !is_program_state(&entry.name)
    }

    /// Finds what has a name that is about to be given to something else. A hidden file is removed to make way.
    pub(super) fn resolve_for_reuse(&mut self, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
        match self.resolve(parent, name)? {
            Some(ino) if self.is_hidden(ino)? => {
                self.drop_hidden(ino);
                Ok(None)
            }
            found => Ok(found),
        }
    }

    pub(super) fn drop_hidden(&mut self, ino: Ino) {
        self.note_changed(ino);
        self.drop_file(ino, Loss::Removed);
    }
}
