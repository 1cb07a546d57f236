//! The node table: the files and directories that are loaded. They are few beside those that the kernel holds.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use crate::store::Stored;
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::meta::Meta;
use crate::store::record::Extent;

/// The RAM of a node with a short name, with its share of the tables.
const NODE_BYTES: usize = 448;
/// Each new node allows this many old ones to be looked at for trimming, up to a limit. Some cannot be dropped, and
/// looking at those again and again would gain nothing.
const TRIES_PER_NODE: usize = 4;
const MAX_TRIES: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub(super) enum Kind {
    File,
    Directory,
}

/// The nodes of one kind, in the order in which they are trimmed.
#[derive(Default)]
struct TrimQueue {
    by_turn: BTreeMap<u64, Ino>,
    next_turn: u64,
    weight_bytes: usize,
    tries: usize,
}

impl TrimQueue {
    /// Returns the node's turn.
    fn push(&mut self, ino: Ino) -> u64 {
        self.next_turn += 1;
        self.by_turn.insert(self.next_turn, ino);
        self.next_turn
    }

    fn add(&mut self, ino: Ino) -> u64 {
        self.tries = (self.tries + TRIES_PER_NODE).min(MAX_TRIES);
        self.push(ino)
    }

    fn remove(&mut self, turn: u64, weight_bytes: usize) {
        self.by_turn.remove(&turn);
        self.weight_bytes -= weight_bytes;
    }
}

/// Only `Nodes` changes one.
pub(super) struct FileNode {
    /// It is `None` while the file has no name.
    pub key: Option<Key>,
    /// The version in the store. A file without one has a draft.
    pub stored: Option<Stored>,
    pub damaged: bool,
    /// The invalidations up to this one have been applied to it.
    pub checked: Stamp,
    weight_bytes: usize,
    turn: u64,
}

/// Only `Nodes` changes one.
pub(super) struct DirectoryNode {
    pub record: Directory,
    /// Whether its times are newer than the catalog's.
    pub is_dirty: bool,
    pub removed: bool,
    key: Option<Key>,
    weight_bytes: usize,
    turn: u64,
}

#[derive(Default)]
pub(super) struct Nodes {
    files: HashMap<Ino, Box<FileNode>>,
    directories: HashMap<Ino, Box<DirectoryNode>>,
    /// The names of files and directories alike. A name here hides whatever the store has under it.
    ///
    /// Invariant 1: each leads to a node that has this key.
    names: BTreeMap<Key, Ino>,
    /// Invariant 2: each node is in the queue of its kind, which has the sum of their weights.
    queues: [TrimQueue; 2],
    /// The directories that have become dirty, oldest first. Some may have been saved or dropped since.
    ///
    /// Invariant 3: every dirty directory is here.
    dirty: VecDeque<Ino>,
}

fn meta_bytes(meta: &Meta) -> usize {
    let dependency_bytes = size_of_val(&meta.xattrs().depends[..]);
    NODE_BYTES + dependency_bytes + meta.name.len() + meta.xattrs.as_ref().map_or(0, |_| 256 + 2 * meta.xattr_bytes())
}

impl Nodes {
    pub(super) fn file(&self, ino: Ino) -> Option<&FileNode> {
        self.files.get(&ino).map(Box::as_ref)
    }

    fn file_mut(&mut self, ino: Ino) -> &mut FileNode {
        self.files.get_mut(&ino).expect("a file that is being changed is loaded")
    }

    pub(super) fn stored(&self, ino: Ino) -> Option<&Stored> {
        self.file(ino)?.stored.as_ref()
    }

    pub(super) fn files(&self) -> impl Iterator<Item = Ino> {
        self.files.keys().copied()
    }

    pub(super) fn directory(&self, ino: Ino) -> Option<&DirectoryNode> {
        self.directories.get(&ino).map(Box::as_ref)
    }

    /// The directories that have not been removed.
    pub(super) fn directories(&self) -> impl Iterator<Item = (Ino, &Directory)> {
        self.directories.iter().filter(|(_, node)| !node.removed).map(|(&ino, node)| (ino, &node.record))
    }

    pub(super) fn by_key(&self, key: Key) -> Option<Ino> {
        self.names.get(&key).copied()
    }

    /// The nodes in a directory, from the hash of `from` on.
    pub(super) fn children(&self, from: Key) -> impl Iterator<Item = (Key, Ino)> {
        self.names.range(from..=Key { hash: u64::MAX, ..from }).map(|(&key, &ino)| (key, ino))
    }

    pub(super) fn count(&self) -> usize {
        self.files.len() + self.directories.len()
    }

    pub(super) fn weight_bytes(&self, kind: Kind) -> usize {
        self.queues[kind as usize].weight_bytes
    }

    /// Adds a file that was read from the store, unless it is loaded.
    pub(super) fn insert_stored(&mut self, stored: Stored) {
        let ino = stored.head.ino;
        if !self.files.contains_key(&ino) {
            self.insert_new(ino, stored.head.checked);
            self.give_name(ino, stored.key);
            self.file_mut(ino).stored = Some(stored);
        }
    }

    /// Adds a file that has neither a name nor a stored version yet.
    pub(super) fn insert_new(&mut self, ino: Ino, checked: Stamp) {
        let turn = self.queues[Kind::File as usize].add(ino);
        let node = FileNode { key: None, stored: None, damaged: false, checked, weight_bytes: 0, turn };
        self.files.insert(ino, Box::new(node));
    }

    /// The root has no `key`.
    pub(super) fn insert_directory(&mut self, ino: Ino, key: Option<Key>, record: Directory) {
        self.names.extend(key.map(|key| (key, ino)));
        let turn = self.queues[Kind::Directory as usize].add(ino);
        let node = DirectoryNode { record, is_dirty: false, removed: false, key, weight_bytes: 0, turn };
        self.directories.insert(ino, Box::new(node));
        self.weigh(ino, None);
    }

    /// Drops the node of a file or a directory. Returns a file's stored version.
    pub(super) fn remove(&mut self, ino: Ino) -> Option<Stored> {
        self.take_name(ino);
        if let Some(node) = self.directories.remove(&ino) {
            self.queues[Kind::Directory as usize].remove(node.turn, node.weight_bytes);
        }
        let node = self.files.remove(&ino)?;
        self.queues[Kind::File as usize].remove(node.turn, node.weight_bytes);
        node.stored
    }

    fn key_mut(&mut self, ino: Ino) -> Option<&mut Option<Key>> {
        let file_key = self.files.get_mut(&ino).map(|node| &mut node.key);
        file_key.or_else(|| self.directories.get_mut(&ino).map(|node| &mut node.key))
    }

    /// Returns the name that the node had, if it had one.
    pub(super) fn take_name(&mut self, ino: Ino) -> Option<Key> {
        let key = self.key_mut(ino)?.take()?;
        // After damage, another node may have been found under the same name.
        if self.by_key(key) == Some(ino) {
            self.names.remove(&key);
        }
        Some(key)
    }

    pub(super) fn give_name(&mut self, ino: Ino, key: Key) {
        let old_key = self.key_mut(ino).expect("a node that is being named is loaded").replace(key);
        debug_assert_eq!(old_key, None, "a node has two names");
        self.names.insert(key, ino);
    }

    /// Gives a file another stored version or none, and returns the one that it had.
    pub(super) fn replace_stored(&mut self, ino: Ino, stored: Option<Stored>) -> Option<Stored> {
        std::mem::replace(&mut self.file_mut(ino).stored, stored)
    }

    pub(super) fn mark_checked(&mut self, ino: Ino, stamp: Stamp) {
        self.files.entry(ino).and_modify(|node| node.checked = stamp);
    }

    pub(super) fn mark_damaged(&mut self, ino: Ino) {
        self.file_mut(ino).damaged = true;
    }

    fn directory_mut(&mut self, ino: Ino) -> &mut DirectoryNode {
        self.directories.get_mut(&ino).expect("a directory that is being changed is loaded")
    }

    /// The caller must save the directory, or mark it dirty.
    pub(super) fn edit_directory(&mut self, ino: Ino, change: impl FnOnce(&mut Directory)) -> &DirectoryNode {
        let node = self.directory_mut(ino);
        change(&mut node.record);
        node
    }

    pub(super) fn mark_removed(&mut self, ino: Ino) {
        self.take_name(ino);
        let node = self.directory_mut(ino);
        (node.removed, node.is_dirty) = (true, false);
    }

    pub(super) fn mark_dirty(&mut self, ino: Ino) {
        if !std::mem::replace(&mut self.directory_mut(ino).is_dirty, true) {
            self.dirty.push_back(ino);
        }
    }

    pub(super) fn mark_clean(&mut self, ino: Ino) {
        self.directory_mut(ino).is_dirty = false;
    }

    pub(super) fn has_dirty_directories(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Takes out of the queue the directories that have been saved or dropped since they joined it.
    pub(super) fn review_dirty_directories(&mut self) {
        self.dirty.retain(|ino| self.directories.get(ino).is_some_and(|node| node.is_dirty));
    }

    /// The caller must save it.
    pub(super) fn next_dirty_directory(&mut self) -> Option<Ino> {
        self.dirty.pop_front()
    }

    /// Counts a node's RAM anew. A file with a draft has the attributes of that.
    pub(super) fn weigh(&mut self, ino: Ino, draft_meta: Option<&Meta>) {
        let (kind, counted_bytes, now_bytes) = if let Some(node) = self.files.get_mut(&ino) {
            let head = node.stored.as_ref().map(|stored| &stored.head);
            let extent_bytes = head.map_or(0, |head| head.extents.len() * size_of::<Extent>());
            let meta = draft_meta.or(head.map(|head| &head.meta));
            (Kind::File, &mut node.weight_bytes, meta.map_or(0, meta_bytes) + extent_bytes)
        } else if let Some(node) = self.directories.get_mut(&ino) {
            (Kind::Directory, &mut node.weight_bytes, meta_bytes(&node.record.meta))
        } else {
            return;
        };
        let queue = &mut self.queues[kind as usize];
        queue.weight_bytes = queue.weight_bytes + now_bytes - std::mem::replace(counted_bytes, now_bytes);
    }

    /// The oldest node of a kind, if those weigh more than `limit_bytes`. Unless it is dropped, it becomes the newest.
    pub(super) fn next_to_trim(&mut self, kind: Kind, limit_bytes: usize) -> Option<Ino> {
        let queue = &mut self.queues[kind as usize];
        // The newest node stays whatever it weighs, or each read of a huge file would load its head again.
        if queue.weight_bytes <= limit_bytes || queue.by_turn.len() < 2 {
            return None;
        }
        queue.tries = queue.tries.checked_sub(1)?;
        let (_, ino) = queue.by_turn.pop_first()?;
        let turn = queue.push(ino);
        match kind {
            Kind::File => self.file_mut(ino).turn = turn,
            Kind::Directory => self.directory_mut(ino).turn = turn,
        }
        Some(ino)
    }

    pub(super) fn check_invariants(&self) {
        let key_of = |ino| self.file(ino).and_then(|node| node.key).or_else(|| self.directory(ino)?.key);
        assert!(self.names.iter().all(|(&key, &ino)| key_of(ino) == Some(key)), "invariant 1 of the nodes");
        let sums = [
            (self.files.len(), self.files.values().map(|node| node.weight_bytes).sum()),
            (self.directories.len(), self.directories.values().map(|node| node.weight_bytes).sum()),
        ];
        let counted = self.queues.each_ref().map(|queue| (queue.by_turn.len(), queue.weight_bytes));
        assert_eq!(sums, counted, "invariant 2 of the nodes");
        let queued: foldhash::HashSet<_> = self.dirty.iter().collect();
        assert!(
            self.directories.iter().all(|(ino, node)| !node.is_dirty || queued.contains(ino)),
            "invariant 3 of the nodes"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Time;
    use crate::tree::testing::{blank_store, put};

    #[test]
    fn a_name_and_a_weight_go_with_their_node() {
        let (mut store, mut nodes) = (blank_store(), Nodes::default());
        let stored = put(&mut store, "a");
        let (ino, old_key, new_key) = (stored.head.ino, stored.key, store.key(Ino::ROOT, b"b"));
        nodes.insert_stored(stored);
        nodes.weigh(ino, None);
        assert_eq!(nodes.take_name(ino), Some(old_key));
        nodes.give_name(ino, new_key);
        nodes.check_invariants();
        assert_eq!((nodes.by_key(old_key), nodes.by_key(new_key)), (None, Some(ino)));
        assert_eq!(nodes.weight_bytes(Kind::File), NODE_BYTES + 1);
        assert!(nodes.remove(ino).is_some());
        assert_eq!((nodes.by_key(new_key), nodes.weight_bytes(Kind::File), nodes.count()), (None, 0, 0));
    }

    #[test]
    fn removing_a_node_leaves_its_name_to_a_newer_one() {
        let (mut store, mut nodes) = (blank_store(), Nodes::default());
        let old = put(&mut store, "a");
        let (old_ino, key, new_ino) = (old.head.ino, old.key, store.new_ino());
        nodes.insert_stored(old);
        nodes.insert_new(new_ino, Stamp::default());
        nodes.give_name(new_ino, key);
        nodes.remove(old_ino);
        assert_eq!(nodes.by_key(key), Some(new_ino));
    }

    #[test]
    fn a_directory_is_queued_once_and_leaves_the_queue_when_it_is_saved() {
        let mut nodes = Nodes::default();
        for ino in [Ino(5), Ino(6)] {
            nodes.insert_directory(ino, None, Directory::root(Time::default()));
            nodes.mark_dirty(ino);
            nodes.mark_dirty(ino);
        }
        nodes.mark_clean(Ino(5));
        nodes.review_dirty_directories();
        nodes.check_invariants();
        assert_eq!([nodes.next_dirty_directory(), nodes.next_dirty_directory()], [Some(Ino(6)), None]);
    }

    #[test]
    fn trimming_takes_the_oldest_first_and_gives_up_on_nodes_that_stay() {
        let (mut store, mut nodes) = (blank_store(), Nodes::default());
        for ino in (2..5).map(Ino) {
            nodes.insert_stored(put(&mut store, &ino.0.to_string()));
            nodes.weigh(ino, None);
        }
        assert_eq!(nodes.next_to_trim(Kind::File, 4 * NODE_BYTES), None);
        let passed: Vec<_> = std::iter::from_fn(|| nodes.next_to_trim(Kind::File, 0)).take(100).collect();
        assert_eq!(passed, [Ino(2), Ino(3), Ino(4)].repeat(TRIES_PER_NODE));
    }
}
