//! Loading nodes, and letting them go.

use super::Tree;
use super::drafts::Draft;
use super::inode_refs::InodeRef;
use super::life_cycle::FileState;
use super::nodes::DirectoryNode;
use crate::error::{Error, Result};
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::meta::Meta;
use crate::store::record::Head;
use crate::store::{Found, Stored};

/// Deeper than this, a chain of parents can only be a loop made by damage.
pub(super) const MAX_DEPTH: usize = 1 << 16;

/// A loaded file: what `Nodes`, `Drafts` and `InodeRefs` know of it, seen together.
#[derive(Clone, Copy)]
pub(super) struct File<'a> {
    pub key: Option<Key>,
    pub stored: Option<&'a Stored>,
    pub draft: Option<&'a Draft>,
    pub damaged: bool,
    pub checked: Stamp,
    pub refs: InodeRef,
}

impl<'a> File<'a> {
    pub(super) fn state(self) -> FileState {
        match self.draft {
            _ if self.damaged => FileState::Damaged,
            _ if self.key.is_none() => FileState::Orphan,
            Some(draft) => draft.state(),
            None => FileState::Stored,
        }
    }

    /// Its present attributes. If it has a draft, the extents are not here.
    pub(super) fn head(self) -> &'a Head {
        self.draft.map(|draft| &draft.head).or(self.stored.map(|stored| &stored.head)).expect("a file has a version")
    }

    /// Whether its stored version would become stale sooner than its draft. Only the draft's staleness is recorded, so
    /// an unpinned stored version cannot stay through an invalidation that adds to it.
    pub(super) fn wears_apart(self) -> bool {
        let old = self.stored.map(|old| &old.head.meta).filter(|old| !old.is_pinned());
        old.is_some_and(|old| self.head().meta.hints().outlast(old.hints()))
    }

    /// Whether it may be open.
    pub(super) fn is_held(self) -> bool {
        self.refs.lookups > 0
    }

    pub(super) fn is_idle(self) -> bool {
        !self.is_held() && self.draft.is_none()
    }
}

impl Tree {
    /// Loads the node of an inode that a request names by its number. Every such request starts here.
    ///
    /// A file that is held always has its node. A directory's may have been trimmed.
    pub(super) fn load_node(&mut self, ino: Ino) -> Result<()> {
        if self.nodes.file(ino).is_none() {
            self.directory(ino)?;
        }
        Ok(())
    }

    /// The file with this number, if it is loaded.
    pub(super) fn loaded(&self, ino: Ino) -> Option<File<'_>> {
        let node = self.nodes.file(ino)?;
        let (stored, draft) = (node.stored.as_ref(), self.drafts.get(ino));
        Some(File {
            key: node.key,
            stored,
            draft,
            damaged: node.damaged,
            checked: node.checked,
            refs: self.refs.get(ino),
        })
    }

    /// The same for a file that the operation has loaded.
    pub(super) fn file(&self, ino: Ino) -> Result<File<'_>> {
        self.loaded(ino).ok_or_else(|| Error::plain(if self.is_directory(ino) { libc::EISDIR } else { libc::ENOENT }))
    }

    pub(super) fn weigh(&mut self, ino: Ino) {
        self.nodes.weigh(ino, self.drafts.get(ino).map(|draft| &draft.head.meta));
    }

    /// A directory's node, which is loaded if need be.
    pub(super) fn directory(&mut self, ino: Ino) -> Result<&DirectoryNode> {
        if self.nodes.file(ino).is_some() {
            return Err(Error::plain(libc::ENOTDIR));
        }
        if self.nodes.directory(ino).is_none()
            && let Some(record) = self.store.directory(ino)?
        {
            self.add_directory_node(ino, record);
        }
        self.nodes.directory(ino).ok_or(Error::plain(libc::ENOENT))
    }

    pub(super) fn add_directory_node(&mut self, ino: Ino, record: Directory) {
        let key = (ino != Ino::ROOT).then(|| self.store.key(record.meta.parent, &record.meta.name));
        self.nodes.insert_directory(ino, key, record);
    }

    pub(super) fn drop_directory_node(&mut self, ino: Ino) {
        self.save_times(ino);
        self.remove_node(ino);
    }

    fn remove_node(&mut self, ino: Ino) -> Option<Stored> {
        self.refs.remove(ino);
        self.nodes.remove(ino)
    }

    pub(super) fn is_directory(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.nodes.directory(ino).is_some()
    }

    pub(super) fn meta(&mut self, ino: Ino) -> Result<&Meta> {
        if self.loaded(ino).is_some() {
            Ok(&self.file(ino)?.head().meta)
        } else {
            Ok(&self.directory(ino)?.record.meta)
        }
    }

    /// Gives a file that was read from the store a node. `release` drops it again if nobody has taken it up.
    pub(super) fn adopt(&mut self, stored: Stored) -> Ino {
        let ino = stored.head.ino;
        self.nodes.insert_stored(stored);
        self.weigh(ino);
        ino
    }

    /// The node of whatever has the name `key`. A file that is no longer valid is dropped instead.
    pub(super) fn load(&mut self, key: Key) -> Result<Option<Ino>> {
        match self.locate(key)? {
            Some(ino) if !self.is_directory(ino) && !self.validate(ino)? => Ok(None),
            found => Ok(found),
        }
    }

    /// Finds what has the name `key` among the nodes, or else in the store. It may have expired or been invalidated.
    fn locate(&mut self, key: Key) -> Result<Option<Ino>> {
        if let Some(ino) = self.nodes.by_key(key) {
            return Ok(Some(ino));
        }
        let has_residents = match self.directory(key.parent) {
            Err(error) if error.errno() == libc::ENOENT => return Ok(None),
            parent => parent?.record.has_residents,
        };
        Ok(match self.store.find(key, has_residents)? {
            None => None,
            Some(Found::Directory(ino)) => Some(self.directory(ino).map(|_| ino)?),
            Some(Found::File(stored)) => Some(self.adopt(*stored)),
        })
    }

    /// Ends the use of a file that nobody holds. Its draft becomes ready, and without one its node goes.
    pub(super) fn release(&mut self, ino: Ino) {
        let Some(state) = self.loaded(ino).filter(|file| !file.is_held()).map(File::state) else { return };
        self.refs.end_use(ino);
        match state {
            FileState::Writing | FileState::Ready | FileState::Overflowed => self.finish_draft(ino),
            FileState::Stored => {
                if !self.drop_if_cut(ino) {
                    self.remove_node(ino);
                }
            }
            FileState::Orphan | FileState::Damaged => {
                self.drafts.clear_failed(ino);
                self.drafts.close(ino, &mut self.store);
                if let Some(stored) = self.remove_node(ino) {
                    self.store.remove(&stored, false);
                }
            }
        }
    }

    /// Calls `visit` on a directory and on each one above it, up to the root.
    pub(super) fn ascend(&mut self, mut ino: Ino, mut visit: impl FnMut(Ino, &Meta)) -> Result<()> {
        for _ in 0..MAX_DEPTH {
            let meta = &self.directory(ino)?.record.meta;
            visit(ino, meta);
            if ino == Ino::ROOT {
                return Ok(());
            }
            ino = meta.parent;
        }
        Err(Error::plain(libc::ELOOP))
    }

    /// A name's path from the root, without a slash before it.
    pub(super) fn path(&mut self, parent: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let mut names = vec![Box::from(name)];
        self.ascend(parent, |ino, meta| names.extend((ino != Ino::ROOT).then(|| meta.name.clone())))?;
        names.reverse();
        Ok(names.join(&b'/'))
    }

    /// The files that have both a name and a draft.
    pub(super) fn named_drafts(&self) -> impl Iterator<Item = File<'_>> {
        self.drafts.inos().filter_map(|ino| self.loaded(ino)).filter(|file| file.key.is_some())
    }
}
