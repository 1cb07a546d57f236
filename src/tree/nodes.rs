//! The node table: the files and directories that are in use. Nothing else about a file is in RAM but its slot.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::Tree;
use super::drafts::Draft;
use crate::error::{Error, Result};
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::meta::Meta;
use crate::store::record::{Extent, Head};
use crate::store::{Found, Stored};

/// A node with a short name, and its share of the tables.
const NODE_BYTES: usize = 448;
/// Deeper than this, a chain of parents can only be a loop made by damage.
const MAX_DEPTH: usize = 1 << 16;

#[derive(Default)]
pub(super) struct FileNode {
    /// References that the kernel or a library handle holds. With none, the file is certainly closed.
    pub lookups: u64,
    /// `None` once it has lost its name.
    pub key: Option<Key>,
    /// The version in the store.
    pub stored: Option<Stored>,
    /// A newer version.
    pub draft: Option<Box<Draft>>,
    /// Whether its present holder has read it.
    pub was_read: bool,
    /// Whether its present holder wrote it. The writer's own reads are no sign of use.
    pub authored: bool,
    /// Whether its present holder has written it since its last `fsync`.
    pub is_unsynced: bool,
    pub damaged: bool,
    /// Whether the kernel may trust its name beyond its expiry. A rename would carry that to the new name.
    pub has_lasting_name: bool,
    /// The invalidations up to this one have been applied to it.
    pub checked: Stamp,
    /// The last tick at which a probe showed it to be open.
    pub open_at_tick: Option<u64>,
    weight_bytes: usize,
}

impl FileNode {
    /// Its present attributes. With a draft, the extents are not here.
    pub(super) fn head(&self) -> &Head {
        let stored = self.stored.as_ref().map(|stored| &stored.head);
        self.draft.as_ref().map(|draft| &draft.head).or(stored).expect("a node has a version")
    }

    /// Whether its stored version would wear out sooner than its draft. Only the draft's wear is recorded, so an
    /// unpinned one cannot stay through a change that wears it.
    pub(super) fn wears_apart(&self) -> bool {
        let old = self.stored.as_ref().map(|old| &old.head.meta).filter(|old| !old.is_pinned());
        old.is_some_and(|old| self.head().meta.hints().outlast(old.hints()))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.lookups == 0 && self.draft.is_none()
    }
}

pub(super) struct DirectoryNode {
    pub lookups: u64,
    pub record: Directory,
    /// Whether its times are newer than the catalog's.
    pub unsaved: bool,
    pub removed: bool,
    weight_bytes: usize,
}

#[derive(Default)]
pub(super) struct Nodes {
    pub files: HashMap<Ino, Box<FileNode>>,
    pub directories: HashMap<Ino, Box<DirectoryNode>>,
    /// Of files and directories alike. A name here hides whatever the store has under it.
    pub names: BTreeMap<Key, Ino>,
    pub hand: Option<Key>,
    pub taken: usize,
    pub open: std::collections::BTreeSet<Ino>,
    pub weight_bytes: usize,
}

fn meta_bytes(meta: &Meta) -> usize {
    NODE_BYTES + meta.name.len() + meta.hints.as_ref().map_or(0, |_| 256 + 2 * meta.hint_bytes())
}

fn stale() -> Error {
    Error::plain(libc::ENOENT)
}

impl Nodes {
    pub(super) fn file(&mut self, ino: Ino) -> Result<&mut FileNode> {
        let is_directory = || self.directories.contains_key(&ino);
        let missing = || if is_directory() { Error::plain(libc::EISDIR) } else { stale() };
        self.files.get_mut(&ino).map(Box::as_mut).ok_or_else(missing)
    }

    pub(super) fn count(&self) -> usize {
        self.files.len() + self.directories.len()
    }

    pub(super) fn add_file(&mut self, ino: Ino, key: Option<Key>, stored: Option<Stored>) -> &mut FileNode {
        self.names.extend(key.map(|key| (key, ino)));
        let checked = stored.as_ref().map(|stored| stored.head.checked).unwrap_or_default();
        self.files.entry(ino).or_insert_with(|| Box::new(FileNode { key, stored, checked, ..FileNode::default() }))
    }

    pub(super) fn remove_file(&mut self, ino: Ino) -> Option<Box<FileNode>> {
        let node = self.files.remove(&ino)?;
        self.weight_bytes -= node.weight_bytes;
        node.key.inspect(|key| _ = self.names.remove(key));
        Some(node)
    }

    /// Counts a node's RAM anew.
    pub(super) fn weigh(&mut self, ino: Ino) {
        let (counted_bytes, now_bytes) = if let Some(node) = self.files.get_mut(&ino) {
            let extent_bytes = node.stored.as_ref().map_or(0, |stored| stored.head.extents.len() * size_of::<Extent>());
            let now_bytes = meta_bytes(&node.head().meta) + extent_bytes;
            (&mut node.weight_bytes, now_bytes)
        } else if let Some(node) = self.directories.get_mut(&ino) {
            (&mut node.weight_bytes, meta_bytes(&node.record.meta))
        } else {
            return;
        };
        self.weight_bytes = self.weight_bytes + now_bytes - std::mem::replace(counted_bytes, now_bytes);
    }

    /// The nodes in a directory, from the hash of `from` on.
    pub(super) fn children(&self, from: Key) -> impl Iterator<Item = (Key, Ino)> {
        self.names.range(from..=Key { hash: u64::MAX, ..from }).map(|(&key, &ino)| (key, ino))
    }
}

impl Tree {
    /// A directory's node, which is loaded if need be.
    pub(super) fn directory(&mut self, ino: Ino) -> Result<&mut DirectoryNode> {
        if !self.nodes.directories.contains_key(&ino) {
            if self.nodes.files.contains_key(&ino) {
                return Err(Error::plain(libc::ENOTDIR));
            }
            let record = self.store.directory(ino)?.ok_or_else(stale)?;
            self.add_directory_node(ino, record);
        }
        self.nodes.directories.get_mut(&ino).map(Box::as_mut).ok_or_else(stale)
    }

    pub(super) fn add_directory_node(&mut self, ino: Ino, record: Directory) {
        if ino != Ino::ROOT {
            self.nodes.names.insert(self.store.key(record.meta.parent, &record.meta.name), ino);
        }
        let node = DirectoryNode { lookups: 0, record, unsaved: false, removed: false, weight_bytes: 0 };
        self.nodes.directories.insert(ino, Box::new(node));
        self.nodes.weigh(ino);
    }

    pub(super) fn drop_directory_node(&mut self, ino: Ino) {
        self.save_times(ino);
        let Some(node) = self.nodes.directories.remove(&ino) else { return };
        self.nodes.weight_bytes -= node.weight_bytes;
        if !node.removed {
            self.nodes.names.remove(&self.store.key(node.record.meta.parent, &node.record.meta.name));
        }
    }

    pub(super) fn is_directory(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.nodes.directories.contains_key(&ino)
    }

    pub(super) fn meta(&mut self, ino: Ino) -> Result<&Meta> {
        if self.nodes.files.contains_key(&ino) {
            Ok(&self.nodes.file(ino)?.head().meta)
        } else {
            Ok(&self.directory(ino)?.record.meta)
        }
    }

    /// Gives a file that was read from the store a node. `release` drops it again if nobody has taken it up.
    pub(super) fn adopt(&mut self, stored: Stored) -> Ino {
        let ino = stored.head.ino;
        self.nodes.add_file(ino, Some(stored.key), Some(stored));
        self.nodes.weigh(ino);
        ino
    }

    /// The node of whatever has the name `key`. A file that is no longer valid is dropped instead.
    pub(super) fn load(&mut self, key: Key) -> Result<Option<Ino>> {
        match self.load_unchecked(key)? {
            Some(ino) if !self.is_directory(ino) && !self.validate(ino)? => Ok(None),
            found => Ok(found),
        }
    }

    fn load_unchecked(&mut self, key: Key) -> Result<Option<Ino>> {
        if let Some(&ino) = self.nodes.names.get(&key) {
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

    /// Drops a file's node if nobody holds it, and hands its draft to the store.
    pub(super) fn release(&mut self, ino: Ino) {
        let Some(node) = self.nodes.files.get_mut(&ino).filter(|node| node.lookups == 0) else { return };
        (node.was_read, node.authored, node.is_unsynced) = (false, false, false);
        self.nodes.open.remove(&ino);
        if node.key.is_none() {
            self.drafts.cut.remove(&ino);
            self.close_draft(ino);
            if let Some(stored) = self.nodes.remove_file(ino).and_then(|node| node.stored) {
                self.store.remove(&stored, false);
            }
        } else if node.draft.is_some() {
            self.finish_draft(ino);
        } else if !self.drop_if_cut(ino) {
            self.nodes.remove_file(ino);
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
}
