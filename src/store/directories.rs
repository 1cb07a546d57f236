//! Directories, which live in the catalog alone.

use serde::{Deserialize, Serialize};

use super::Store;
use super::catalog::{List, malformed};
use super::files::Unindexed;
use super::ids::{Ino, Key};
use super::listings::Entry;
use super::meta::Meta;
use crate::error::Result;
use crate::time::Time;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Directory {
    pub meta: Meta,
    pub subdirectories: u32,
    /// Whether a child has ever been found through the catalog. If not, a lookup here does not read it.
    pub has_unindexed: bool,
    /// Whether it is one of Apache's, which go when they are empty.
    pub is_disposable: bool,
}

impl Directory {
    /// A root for whoever runs this process.
    pub(crate) fn root(now: Time) -> Self {
        let owner = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        Self::new(Meta::new(Ino::ROOT, b"", libc::S_IFDIR | 0o755, owner, now))
    }

    pub(crate) fn new(meta: Meta) -> Self {
        Self { meta, subdirectories: 0, has_unindexed: false, is_disposable: false }
    }
}

/// About what a directory or a pinned file takes in the catalog.
pub(super) fn row_bytes(name: &[u8], xattr_bytes: usize) -> u64 {
    (96 + 2 * name.len() + xattr_bytes) as u64
}

impl Store {
    pub(crate) fn directory(&mut self, ino: Ino) -> Result<Option<Directory>> {
        self.backing.get(&List::Directory.row().ino(ino))
    }

    /// Writes a directory whose name and extended attributes have not changed.
    pub(crate) fn save_directory(&mut self, ino: Ino, directory: &Directory) {
        self.backing.catalog.put(&List::Directory.row().ino(ino), directory);
    }

    /// Adds a directory under its name. The caller must set `has_unindexed` on its parent.
    pub(crate) fn add_directory(&mut self, ino: Ino, directory: &Directory) {
        let meta = &directory.meta;
        self.save_directory(ino, directory);
        self.totals.fixed_row_bytes += row_bytes(&meta.name, meta.xattr_bytes());
        if ino != Ino::ROOT {
            let key = self.backing.key_of(meta);
            self.backing.catalog.put(&List::Unindexed.row().key(key), &Unindexed::Directory(ino));
            self.backing.catalog.put(&List::Entry.row().key(key), &Entry::new(ino, meta, 0));
            self.totals.directories += 1;
        }
    }

    /// Takes the name of a directory that a rebuild has dropped out of its listing.
    pub(crate) fn drop_entry_if_orphaned(&mut self, key: Key, ino: Ino) -> Result<()> {
        if self.directory(ino)?.is_none() {
            self.backing.catalog.delete(&List::Unindexed.row().key(key));
            self.backing.catalog.delete(&List::Entry.row().key(key));
        }
        Ok(())
    }

    pub(crate) fn remove_directory(&mut self, ino: Ino, meta: &Meta) {
        self.backing.catalog.delete(&List::Directory.row().ino(ino));
        self.totals.fixed_row_bytes =
            self.totals.fixed_row_bytes.saturating_sub(row_bytes(&meta.name, meta.xattr_bytes()));
        if ino != Ino::ROOT {
            let key = self.backing.key_of(meta);
            self.backing.catalog.delete(&List::Unindexed.row().key(key));
            self.backing.catalog.delete(&List::Entry.row().key(key));
            self.totals.directories = self.totals.directories.saturating_sub(1);
        }
    }

    /// Notes for the sweep that a disposable directory may have become empty.
    pub(crate) fn suspect_empty_dir(&mut self, directory: Ino) {
        self.backing.catalog.put(&List::EmptyDirCandidate.row().ino(directory), &());
        self.may_have_empty_dirs = true;
    }

    pub(crate) fn may_have_empty_dirs(&self) -> bool {
        self.may_have_empty_dirs
    }

    pub(crate) fn next_empty_dir_candidate(&mut self) -> Result<Option<Ino>> {
        let list = List::EmptyDirCandidate.row();
        let next = if self.may_have_empty_dirs { self.backing.scan::<()>(&list, &list, 1)?.pop() } else { None };
        self.may_have_empty_dirs = next.is_some();
        next.map(|(row, ())| row.after(&list).number().map(Ino).ok_or_else(malformed)).transpose()
    }

    pub(crate) fn remove_empty_dir_candidate(&mut self, directory: Ino) {
        self.backing.catalog.delete(&List::EmptyDirCandidate.row().ino(directory));
    }
}
