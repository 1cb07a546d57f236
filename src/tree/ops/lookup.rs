//! Finding files and directories by name, by number and in listings, and letting their nodes go again.

use std::sync::LazyLock;
use std::time::Duration;

use super::invalidate::is_expired;
use crate::error::{Error, Result};
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::listings::Entry;
use crate::store::meta::Meta;
use crate::store::reader::gather;
use crate::store::record::Head;
use crate::store::{Found, Stored};
use crate::time::Time;
use crate::tree::Tree;
use crate::tree::drafts::Draft;
use crate::tree::events::{Event, Loss};
use crate::tree::eviction::pins::Pins;
use crate::tree::inode_refs::InodeRef;
use crate::tree::life_cycle::FileState;
use crate::tree::nodes::DirectoryNode;

/// Deeper than this, a chain of parents can only be a loop made by damage.
pub(super) const MAX_DEPTH: usize = 1 << 16;
/// How many entries are checked against their heads in one go.
const CHECKED_AT_ONCE: usize = 32;
pub(crate) const MAX_NAME_BYTES: usize = 255;
const DIRECTORY_BYTES: u64 = 4096;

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
    pub(super) fn goes_stale_apart(self) -> bool {
        let old = self.stored.map(|old| &old.head.meta).filter(|old| !old.is_pinned());
        old.is_some_and(|old| self.head().meta.xattrs().outlast(old.xattrs()))
    }

    /// Whether it may be open.
    pub(super) fn is_held(self) -> bool {
        self.refs.lookups > 0
    }

    pub(super) fn is_idle(self) -> bool {
        !self.is_held() && self.draft.is_none()
    }
}

/// The files that are pinned by default hold a program's own state, not cached content, so they are never hidden. A
/// Squid that found no index would write an empty one, and know none of its files when they came back.
fn is_program_state(name: &[u8]) -> bool {
    static DEFAULTS: LazyLock<Pins> = LazyLock::new(|| Pins::new(&[]).expect("the default patterns are globs"));
    DEFAULTS.matches(name, name)
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stat {
    pub ino: Ino,
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size_bytes: u64,
    /// The size without the holes.
    pub data_bytes: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// How long its name may be cached, if not for ever.
    pub name_lifetime: Option<Duration>,
}

impl Stat {
    pub(crate) fn new(ino: Ino, meta: &Meta, links: u32, size_bytes: u64, data_bytes: u64) -> Self {
        let Meta { mode, uid, gid, rdev, atime, mtime, ctime, .. } = *meta;
        Self { ino, mode, links, uid, gid, rdev, size_bytes, data_bytes, atime, mtime, ctime, name_lifetime: None }
    }
}

impl Tree {
    pub(super) fn key(&self, parent: Ino, name: &[u8]) -> Result<Key> {
        if name.len() > MAX_NAME_BYTES {
            Err(Error::plain(libc::ENAMETOOLONG))
        } else {
            Ok(self.store.key(parent, name))
        }
    }

    /// The node of what has this name.
    pub(super) fn resolve(&mut self, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let Some(ino) = self.load(self.key(parent, name)?)? else { return Ok(None) };
        if *self.meta(ino)?.name != *name {
            return Err(Error::new(libc::EIO, "two names in one directory have the same 63-bit hash"));
        }
        Ok(Some(ino))
    }

    pub(super) fn require(&mut self, parent: Ino, name: &[u8]) -> Result<Ino> {
        self.resolve(parent, name)?.ok_or(Error::plain(libc::ENOENT))
    }

    /// Takes a reference to what has this name, which `forget` gives back.
    pub(crate) fn lookup(&mut self, parent: Ino, name: &[u8]) -> Result<Stat> {
        // This locates the file, and verifies that it is still valid. What follows only accounts for the outcome.
        if let Some(ino) = self.resolve(parent, name)? {
            if !self.is_hidden(ino)? {
                return self.hold(ino);
            }
            self.release_if_idle(ino);
        }
        self.account_miss(parent, name);
        Err(Error::plain(libc::ENOENT))
    }

    pub(super) fn account_miss(&mut self, parent: Ino, name: &[u8]) {
        self.events.record(Event::Miss(self.store.key(parent, name)));
        self.log_miss((parent, name));
    }

    pub(crate) fn hold(&mut self, ino: Ino) -> Result<Stat> {
        let stat = self.stat(ino)?;
        self.op.note_change();
        self.refs.acquire(ino);
        self.trim_nodes();
        Ok(stat)
    }

    /// Gives back references. A file with none left is closed.
    pub(crate) fn forget(&mut self, ino: Ino, count: u64) {
        self.refs.forget(ino, count);
        match self.nodes.directory(ino) {
            Some(node) if !self.refs.is_held(ino) && (node.removed || self.has_too_many_nodes()) => {
                self.drop_directory_node(ino)
            }
            // After an abort the kernel lets go of files whose writers had not finished, so those must not be stored.
            None if !self.closed => self.release(ino),
            _ => {}
        }
    }

    pub(super) fn release_if_idle(&mut self, ino: Ino) {
        if self.loaded(ino).is_some_and(|node| node.is_idle()) {
            self.release(ino);
        }
    }

    pub(crate) fn stat(&mut self, ino: Ino) -> Result<Stat> {
        self.load_node(ino)?;
        let Some(node) = self.loaded(ino) else {
            let node = self.directory(ino)?;
            let links = if node.removed { 0 } else { node.record.subdirectories.saturating_add(2) };
            return Ok(Stat::new(ino, &node.record.meta, links, DIRECTORY_BYTES, 0));
        };
        let head = node.head();
        let data_bytes = match (node.draft, node.stored) {
            (Some(draft), _) => draft.body.data_bytes,
            (None, stored) => {
                let inline_bytes = stored.map_or(0, |stored| stored.inline_bytes);
                head.extents.iter().map(|extent| extent.len_bytes).chain([inline_bytes]).map(u64::from).sum()
            }
        };
        let stat = Stat::new(ino, &head.meta, node.key.is_some().into(), head.size_bytes, data_bytes);
        Ok(Stat { name_lifetime: self.name_lifetime(&head.meta), ..stat })
    }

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
        let has_unindexed = match self.directory(key.parent) {
            Err(error) if error.errno() == libc::ENOENT => return Ok(None),
            parent => parent?.record.has_unindexed,
        };
        Ok(match self.store.find(key, has_unindexed)? {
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
                if !self.drop_if_write_failed(ino) {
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

    /// The name by which the kernel knows a node, or did.
    pub(crate) fn last_name_of(&self, ino: Ino) -> Option<(Ino, Box<[u8]>)> {
        let lost = || self.loaded(ino).map(|node| (node.head().meta.parent, node.head().meta.name.clone()));
        self.name_of(ino).or_else(lost)
    }

    pub(super) fn name_of(&self, ino: Ino) -> Option<(Ino, Box<[u8]>)> {
        let meta = match self.loaded(ino) {
            Some(node) => node.key.map(|_| &node.head().meta)?,
            None => &self.nodes.directory(ino).filter(|node| !node.removed)?.record.meta,
        };
        Some((meta.parent, meta.name.clone()))
    }

    pub(super) fn has_too_many_nodes(&self) -> bool {
        self.nodes.weight_bytes() > self.store.budget().node_bytes
    }

    /// While the table is over its size, lets go of two nodes for each one that is taken up.
    pub(super) fn trim_nodes(&mut self) {
        if self.nodes.note_taken(self.store.budget().node_bytes) && !self.kernel.is_behind() {
            let mut passed = self.nodes.next_to_trim();
            passed.retain(|&ino| self.let_go(ino));
            self.kernel.probe(passed);
        }
    }

    /// Drops a node if that takes no help from the kernel. Returns whether to probe it instead.
    ///
    /// A directory is never probed, because dropping its name would detach what is mounted on it and break `getcwd`
    /// beneath it. Its node can go even while the kernel holds it, since it is loaded again by its number.
    fn let_go(&mut self, ino: Ino) -> bool {
        let Some(node) = self.nodes.directory(ino) else {
            self.release_if_idle(ino);
            return self.refs.is_held(ino);
        };
        let is_leaf = self.nodes.children(Key { parent: ino, hash: 0 }).next().is_none();
        if (!self.refs.is_held(ino) || is_leaf) && (!node.is_dirty || !self.has_full_commit()) {
            self.drop_directory_node(ino);
        }
        false
    }

    pub(crate) fn parent(&mut self, directory: Ino) -> Result<Ino> {
        Ok(self.directory(directory)?.record.meta.parent)
    }

    /// Up to `limit` entries, from the hash of `from` on. None only at the end. It may have to wait.
    pub(crate) fn list(&mut self, mut from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        let checks = self.store.needs_scrub() || self.invalidator.log().pending() > 0;
        let limit = if checks { limit.min(CHECKED_AT_ONCE) } else { limit };
        loop {
            let mut entries = self.entries(from, limit)?;
            let Some(&(last, _)) = entries.last() else { return Ok(entries) };
            let now = self.now();
            entries.retain(|(_, entry)| !is_expired(entry.expires, || now) && !self.is_entry_hidden(entry));
            if checks {
                entries = self.existing(entries)?;
            }
            if !entries.is_empty() {
                return Ok(entries);
            }
            from.hash = last.hash + 1;
        }
    }

    /// Those in the catalog, and those of drafts, which are newer.
    fn entries(&mut self, from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        let mut entries = self.store.entries(from, limit)?;
        let last_hash = entries.get(limit - 1).map_or(u64::MAX, |(key, _)| key.hash);
        let unstored =
            self.nodes.children(from).take_while(|(key, _)| key.hash <= last_hash).filter_map(|(key, ino)| {
                let head = self.loaded(ino).filter(|node| node.draft.is_some())?.head();
                Some((key, Entry::of(head)))
            });
        entries.splice(0..0, unstored.take(limit));
        entries.sort_by_key(|(key, _)| key.hash);
        entries.dedup_by_key(|(key, _)| key.hash);
        entries.truncate(limit);
        Ok(entries)
    }

    /// The entries that a lookup would find. The others leave the catalog.
    pub(super) fn existing(&mut self, entries: Vec<(Key, Entry)>) -> Result<Vec<(Key, Entry)>> {
        let mut kept = Vec::new();
        gather(entries, |(key, entry)| {
            self.pace_removals()?;
            let found = if entry.is_directory() { Some(entry.ino) } else { self.load(key)? };
            match found {
                Some(ino) if self.has_lost_its_head(ino)? => {}
                Some(ino) => {
                    self.release_if_idle(ino);
                    kept.push((key, entry));
                }
                None => self.store.drop_entry(key)?,
            }
            Ok(())
        })?;
        Ok(kept)
    }

    /// A node outlives the loss of its head, and its name would stay listed once it has gone. So it is dropped now.
    fn has_lost_its_head(&mut self, ino: Ino) -> Result<bool> {
        let stored = self.nodes.stored(ino).filter(|_| self.store.needs_scrub());
        match stored.map(|stored| self.store.head_record(stored)) {
            Some(Err(error)) if error.needs_read() => Err(error),
            Some(Err(error)) => Ok(self.read_failed(ino, error).errno() == libc::EIO),
            _ => Ok(false),
        }
    }

    pub(super) fn require_empty(&mut self, directory: Ino) -> Result<()> {
        self.directory(directory)?;
        loop {
            let entries = self.entries(Key { parent: directory, hash: 0 }, 1)?;
            if entries.is_empty() {
                return Ok(());
            }
            let Some((key, entry)) = self.existing(entries)?.pop() else { continue };
            // A directory that is listed as empty must be removable.
            match if self.is_entry_hidden(&entry) { self.load(key)? } else { None } {
                Some(ino) if self.is_hidden(ino)? => self.drop_hidden(ino),
                _ => return Err(Error::plain(libc::ENOTEMPTY)),
            }
        }
    }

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
