//! Finding files and directories by name, by number and in listings, and letting their nodes go again.

use std::sync::LazyLock;

use super::invalidate::is_expired;
use crate::error::{Error, Result};
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::listings::Entry;
use crate::store::meta::Meta;
use crate::store::reader::gather;
use crate::store::record::Head;
use crate::store::{Found, Stored};
use crate::tree::drafts::Draft;
use crate::tree::events::{Event, Loss};
use crate::tree::eviction::pins::Pins;
use crate::tree::inode_refs::{Flag, InodeRef};
use crate::tree::life_cycle::FileState;
use crate::tree::nodes::{DirectoryNode, Kind};
use crate::tree::{Stat, Tree};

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
        self.refs.is_held()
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
        self.trim_inodes();
        Ok(stat)
    }

    /// Gives back references. A file with none left is closed.
    pub(crate) fn forget(&mut self, ino: Ino, count: u64) {
        self.refs.forget(ino, count);
        match self.nodes.directory(ino) {
            Some(node) if !self.refs.is_held(ino) && (node.removed || self.has_too_many_directories()) => {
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
    pub(super) fn load_node(&mut self, ino: Ino) -> Result<()> {
        if self.is_lost(ino)? {
            return Err(Error::plain(libc::EIO));
        }
        if self.nodes.file(ino).is_none() {
            self.directory(ino)?;
        }
        Ok(())
    }

    /// Loads the node of a file that is held. Returns whether there is such a node. It is not validated, since a file
    /// that has expired or been purged stays readable for whoever has it open.
    pub(super) fn load_file(&mut self, ino: Ino) -> Result<bool> {
        if let Some(key) = self.refs.key_of(ino) {
            let found = self.locate(key)?;
            self.note_found(key, found);
        }
        Ok(self.nodes.file(ino).is_some())
    }

    /// Whether a held file cannot be loaded because damage has taken its head.
    pub(super) fn is_lost(&mut self, ino: Ino) -> Result<bool> {
        Ok(!self.load_file(ino)? && self.refs.get(ino).has(Flag::Unloaded))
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
        self.note_found(stored.key, Some(ino));
        self.nodes.insert_stored(stored);
        self.refs.mark_loaded(ino);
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
            Err(error) if error.errno() == libc::ENOENT => {
                self.note_found(key, None);
                return Ok(None);
            }
            parent => parent?.record.has_unindexed,
        };
        Ok(match self.find_stored(key, has_unindexed)? {
            None => None,
            Some(Found::Directory(ino)) => Some(self.directory(ino).map(|_| ino)?),
            Some(Found::File(stored)) => Some(self.adopt(*stored)),
        })
    }

    /// Asks the store what has a name that no node has.
    pub(super) fn find_stored(&mut self, key: Key, has_unindexed: bool) -> Result<Option<Found>> {
        let found = self.store.find(key, has_unindexed)?;
        self.note_found(key, if let Some(Found::File(stored)) = &found { Some(stored.head.ino) } else { None });
        Ok(found)
    }

    /// The store has the file `found` under `key`. If an unloaded file should be there instead, damage has taken it.
    ///
    /// Its name went with its head, so the kernel cannot be told to drop that. Without the attributes it asks again.
    fn note_found(&mut self, key: Key, found: Option<Ino>) {
        if let Some(lost) = self.refs.by_key(key).filter(|&ino| Some(ino) != found) {
            self.refs.mark_lost(lost);
            self.events.record(Event::LostHead(lost));
            self.kernel.drop_attributes(lost);
        }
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

    pub(super) fn name_of(&self, ino: Ino) -> Option<(Ino, Box<[u8]>)> {
        let meta = match self.loaded(ino) {
            Some(node) => node.key.map(|_| &node.head().meta)?,
            None => &self.nodes.directory(ino).filter(|node| !node.removed)?.record.meta,
        };
        Some((meta.parent, meta.name.clone()))
    }

    fn has_too_many_directories(&self) -> bool {
        self.nodes.weight_bytes(Kind::Directory) > self.store.budget().directory_node_bytes
    }

    /// Drops the oldest nodes while they take more than their RAM. It ends a round, when no operation is using them.
    pub(super) fn trim_nodes(&mut self) {
        let mut to_probe = Vec::new();
        while let Some(ino) = self.nodes.next_to_trim(Kind::File, self.store.budget().file_node_bytes) {
            // `df` needs the sizes of open files, so such a node goes only once a probe has found the file closed.
            if self.refs.was_found_open(ino) {
                to_probe.push(ino);
            } else {
                self.unload(ino);
            }
        }
        if !to_probe.is_empty() && !self.kernel.is_behind() {
            self.kernel.probe(to_probe);
        }
        while let Some(ino) = self.nodes.next_to_trim(Kind::Directory, self.store.budget().directory_node_bytes) {
            // A directory's node can go even while the kernel holds it, since it is loaded again by its number.
            let Some(node) = self.nodes.directory(ino).filter(|node| ino != Ino::ROOT && !node.removed) else {
                continue;
            };
            let is_leaf = self.nodes.children(Key { parent: ino, hash: 0 }).next().is_none();
            if (!self.refs.is_held(ino) || is_leaf) && (!node.is_dirty || !self.has_full_commit()) {
                self.drop_directory_node(ino);
            }
        }
    }

    /// Drops a file's node if the store has all that it says. The kernel keeps the file, with its pages.
    fn unload(&mut self, ino: Ino) {
        self.release_if_idle(ino);
        let file = self.loaded(ino).filter(|file| file.state() == FileState::Stored && !self.drafts.awaits_close(ino));
        if let Some(key) = file.and_then(|file| file.key)
            && let Ok(stat) = self.stat(ino)
        {
            self.stat_cache.insert(&stat);
            self.nodes.remove(ino);
            self.refs.mark_unloaded(ino, key);
        }
    }

    /// Lets a simulation with few files meet unloaded ones.
    #[cfg(test)]
    pub(crate) fn unload_all(&mut self) {
        let mut inos: Vec<Ino> = self.nodes.files().collect();
        inos.sort_unstable();
        inos.into_iter().for_each(|ino| self.unload(ino));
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
