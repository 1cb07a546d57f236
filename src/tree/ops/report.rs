//! Saying what is cached and what has happened: the inventory, the stats, `df` and the transaction log.
//!
//! None of this takes up a node or counts a use, so it leaves the cache as it finds it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::invalidate::is_expired;
use super::lookup::MAX_DEPTH;
use super::namespace::Name;
use crate::control::command::Command;
use crate::control::tunables::Tunable;
use crate::error::Result;
use crate::proxy::UrlPattern;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::listings::{all_dependents_row, all_files_row, dependents_row};
use crate::store::meta::Meta;
use crate::store::reader::gather;
use crate::store::{Found, Row, index};
use crate::time::Time;
use crate::transactions::{Operation, Record};
use crate::tree::Tree;
use crate::tree::invalidator::log::{Ancestry, Effect};
use crate::tree::invalidator::urls;
use crate::tree::life_cycle::FileState;

/// The heads read in one hold of the lock.
pub(super) const FILES_AT_ONCE: usize = 32;

/// What `df` shows.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Includes what can be evicted.
    pub available_bytes: u64,
    pub names: u64,
    /// No name is ever refused for lack of a slot.
    pub available_names: u64,
}

/// A file must meet all that is given.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Query {
    pub tag: Option<Vec<u8>>,
    /// A final `*` stands for any ending.
    pub url: Option<Vec<u8>>,
}

impl Query {
    /// This selects the files that have any tag, each once for every tag. No id has a zero byte.
    pub(crate) const ANY_TAG: &[u8] = b"\0any";
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Item {
    /// From the mount's root.
    pub path: ByteBuf,
    pub url: Option<ByteBuf>,
    pub size_bytes: u64,
    pub tags: Vec<ByteBuf>,
    pub expires: Option<Time>,
}

/// How far an inventory has come.
pub(crate) struct Inventory {
    tag: Option<Vec<u8>>,
    url: Option<Arc<UrlPattern>>,
    /// The files that had drafts at the start. They come first, since the catalog may not know them.
    drafts: BTreeSet<Key>,
    drafts_done: usize,
    /// The row of the tag's list, the list of URLs or the list of all files at which to go on. `None` at the end.
    from: Option<Row>,
}

impl Inventory {
    fn matches(&self, meta: &Meta) -> bool {
        let has_tag =
            |tag: &[u8]| meta.xattrs().depends.iter().any(|dependency| dependency.id == tag || tag == Query::ANY_TAG);
        let has_url = |url: &UrlPattern| meta.xattrs().url.as_ref().is_some_and(|key| url.matches(key));
        self.tag.as_deref().is_none_or(has_tag) && self.url.as_deref().is_none_or(has_url)
    }
}

/// A directory and those above it.
#[derive(Default)]
pub(crate) struct Lineage {
    inos: Vec<Ino>,
    /// With a slash before each name.
    path: Vec<u8>,
    has_unindexed: bool,
}

impl Lineage {
    pub(crate) fn path_of(&self, name: &[u8]) -> Vec<u8> {
        [&self.path, &b"/"[..], name].concat()
    }
}

/// Counts are since the store was opened. docs/operating.md describes each.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Stats {
    pub objects: u64,
    pub bytes: u64,
    pub capacity_bytes: u64,
    pub max_object_bytes: u64,
    pub directories: u64,
    pub pinned_objects: u64,
    pub pinned_bytes: u64,
    pub oldest_object_seconds: Option<u64>,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub invalidations: u64,
    pub damaged_objects: u64,
    pub failed_objects: u64,
    pub overflowed_objects: u64,
    pub overflow_bytes: u64,
    pub proxy: Option<crate::proxy::Proxy>,
    /// Whether files of earlier mounts have yet to have their headers read.
    pub indexing: bool,
    pub unreadable_objects: u64,
    pub unrecognised_objects: u64,
    pub pending_changes: u64,
    /// Whether the catalog or the listings are being mended after damage.
    pub repairing: bool,
    pub graph_edges: u64,
    pub graph_files: u64,
    pub index_slots: u64,
    pub index_bytes: u64,
    pub store_reads: u64,
    pub store_read_bytes: u64,
    pub store_writes: u64,
    pub store_written_bytes: u64,
    pub store_syncs: u64,
    pub store_errors: u64,
    pub copied_bytes: u64,
    pub log_bytes: u64,
    pub log_written_bytes: u64,
    pub memory_bytes: u64,
    pub catalog_bytes: u64,
    pub memory_tier_hits: u64,
    pub read_waits: u64,
    pub prefetched_blocks: u64,
    pub block_hits: u64,
    pub block_bytes: u64,
    pub stream_intervals: u64,
    pub stream_runs: u64,
    pub stream_whole_files: u64,
    pub kernel_inodes: u64,
    pub inode_table_bytes: u64,
    pub nodes: u64,
    pub drafts: u64,
    pub dirty_bytes: u64,
    pub held_bytes: u64,
    pub transaction_log_records: u64,
    pub transaction_log_dropped: u64,
    pub tunables: BTreeMap<&'static str, u64>,
}

impl Tree {
    /// The sizes of the stored files that cannot be evicted because they are known to be open. They count as none
    /// unless they take a good part of the store, since only a probe at every tick keeps the figure true.
    pub(super) fn open_bytes(&self) -> u64 {
        let nodes = self.refs.open_files().filter_map(|ino| self.loaded(ino));
        let stored = nodes.filter(|node| node.key.is_some() && node.draft.is_none()).map(|node| node.head());
        let bytes = stored.filter(|head| !head.meta.is_pinned()).map(|head| head.size_bytes).sum();
        if bytes > self.store.layout().log_capacity_bytes() / 16 { bytes } else { 0 }
    }

    /// What directories, pinned files and open files take, which no eviction can free.
    pub(super) fn kept_bytes(&self) -> u64 {
        self.space().fixed_bytes() + self.store.segments().held_bytes + self.open_bytes()
    }

    pub(crate) fn usage(&self) -> Usage {
        let (layout, (files, used_bytes)) = (self.store.layout(), self.files_and_bytes());
        let capacity_bytes = layout.capacity_bytes();
        let kept_bytes = self.kept_bytes();
        let available_bytes = if self.space().can_fix(0) { capacity_bytes.saturating_sub(kept_bytes) } else { 0 };
        let available_names = layout.slots().saturating_sub(files).max(layout.slots() / 32).max(1);
        let names = files + self.store.totals().directories + available_names;
        Usage { capacity_bytes, used_bytes: used_bytes.min(capacity_bytes), available_bytes, names, available_names }
    }

    pub(crate) fn begin_inventory(&self, Query { tag, url }: Query) -> Inventory {
        let url = url.map(|url| {
            let prefix = url.strip_suffix(b"*");
            self.invalidator.log().url_pattern(prefix.unwrap_or(&url), prefix.is_some())
        });
        let from =
            url.as_deref().filter(|_| tag.is_none()).map_or_else(|| self.list_of(tag.as_deref()), urls::first_row);
        let drafts = self.named_drafts().filter_map(|file| file.key).collect();
        Inventory { tag, url, drafts, drafts_done: 0, from: Some(from) }
    }

    /// The list of the files with a tag, or of all files.
    fn list_of(&self, tag: Option<&[u8]>) -> Row {
        match tag {
            None => all_files_row(),
            Some(Query::ANY_TAG) => all_dependents_row(),
            Some(tag) => dependents_row(self.store.id_hash(tag)),
        }
    }

    /// The next few files, which may be none. `None` at the end.
    pub(crate) fn continue_inventory(&mut self, inventory: &mut Inventory) -> Result<Option<Vec<Item>>> {
        self.store.browse();
        let Inventory { tag, url, drafts, drafts_done, from } = &*inventory;
        if *drafts_done < drafts.len() {
            let items = self.items(drafts.iter().copied().skip(*drafts_done).take(FILES_AT_ONCE), inventory)?;
            inventory.drafts_done += FILES_AT_ONCE;
            return Ok(Some(items));
        }
        let Some(from) = from else { return Ok(None) };
        let (keys, next): (Vec<Key>, _) = if let (None, Some(url)) = (tag, url) {
            let (members, next) = urls::next_matches(&mut self.store, url, from)?;
            (members.into_iter().map(|(_, key)| key).collect(), next)
        } else {
            // Tracing the path of each directory too would cost the square of a deep tree's size.
            let rows = self.store.files_in(&self.list_of(tag.as_deref()), from, FILES_AT_ONCE)?;
            (rows.iter().filter_map(|(_, key)| *key).collect(), rows.last().map(|(last, _)| last.clone().successor()))
        };
        let items = self.items(keys.into_iter().filter(|key| !drafts.contains(key)), inventory)?;
        inventory.from = next;
        Ok(Some(items))
    }

    fn items(&mut self, keys: impl Iterator<Item = Key>, inventory: &Inventory) -> Result<Vec<Item>> {
        let (mut items, mut known) = (Vec::new(), None::<Lineage>);
        gather(keys, |key| {
            if known.as_ref().is_none_or(|lineage| lineage.inos[0] != key.parent) {
                known = self.lineage(key.parent)?;
            }
            let Some(lineage) = &known else { return Ok(()) };
            let Some((meta, size_bytes, checked)) = self.inspect_file(key, lineage.has_unindexed)? else {
                return Ok(());
            };
            let xattrs = meta.xattrs();
            if inventory.matches(&meta)
                && !is_expired(xattrs.expires, || self.now())
                && !self.is_purged(&meta, lineage, checked)
            {
                items.push(Item {
                    path: lineage.path_of(&meta.name).into(),
                    url: xattrs.url.clone(),
                    size_bytes,
                    tags: xattrs.shown_depends().map(|dependency| dependency.id.clone()).collect(),
                    expires: xattrs.expires,
                });
            }
            Ok(())
        })?;
        Ok(items)
    }

    /// The attributes and the size of the file with this name, and how far it has been checked against invalidations.
    fn inspect_file(&mut self, key: Key, has_unindexed: bool) -> Result<Option<(Meta, u64, Stamp)>> {
        if let Some(ino) = self.nodes.by_key(key) {
            let node = self.loaded(ino);
            return Ok(node.map(|node| (node.head().meta.clone(), node.head().size_bytes, node.checked)));
        }
        Ok(match self.find_stored(key, has_unindexed)? {
            Some(Found::File(file)) => Some((file.head.meta, file.head.size_bytes, file.head.checked)),
            _ => None,
        })
    }

    /// `None` if the directory cannot be reached from the root, or lies too deep. It loads no node.
    pub(crate) fn lineage(&mut self, mut ino: Ino) -> Result<Option<Lineage>> {
        let (mut lineage, mut names) = (Lineage::default(), Vec::new());
        for _ in 0..MAX_DEPTH {
            let loaded = self.nodes.directory(ino).map(|node| Ok(Some(node.record.clone())));
            let Some(directory) = loaded.unwrap_or_else(|| self.store.directory(ino))? else { return Ok(None) };
            lineage.has_unindexed |= lineage.inos.is_empty() && directory.has_unindexed;
            lineage.inos.push(ino);
            if ino == Ino::ROOT {
                names.into_iter().rev().for_each(|name| lineage.path.extend([b'/'].into_iter().chain(name)));
                return Ok(Some(lineage));
            }
            names.push(directory.meta.name.into_vec());
            ino = directory.meta.parent;
        }
        Ok(None)
    }

    /// Whether a pending invalidation hits a file in that directory.
    pub(crate) fn is_purged(&self, meta: &Meta, lineage: &Lineage, checked: Stamp) -> bool {
        let has_pinned_name = self.invalidator.log().needs_pins()
            && self.eviction.pins().matches(&meta.name, &lineage.path_of(&meta.name)[1..]);
        let place = Ancestry { above: lineage.inos.clone(), has_pinned_name };
        matches!(self.invalidator.check(meta, &place, checked), Effect::Invalid(_))
    }

    #[cfg(test)]
    pub(crate) fn take_losses(&mut self) -> Vec<(crate::store::ids::Ino, Option<crate::tree::Loss>)> {
        self.events.take_losses()
    }

    /// The lookup counts of the files that are held, without the directories.
    #[cfg(test)]
    pub(crate) fn lookup_counts(&self) -> std::collections::BTreeMap<crate::store::ids::Ino, u64> {
        self.refs.lookup_counts().filter(|&(ino, _)| self.nodes.directory(ino).is_none()).collect()
    }

    /// The files that have names, drafts included, and their sizes.
    pub(super) fn files_and_bytes(&self) -> (u64, u64) {
        let named = self.named_drafts().filter(|file| file.state() != FileState::Overflowed);
        named.fold((self.store.totals().files, self.store.totals().file_bytes), |(files, bytes), node| {
            let stored_bytes = node.stored.map(|stored| stored.head.size_bytes);
            let bytes = (bytes + node.head().size_bytes).saturating_sub(stored_bytes.unwrap_or(0));
            (files + u64::from(stored_bytes.is_none()), bytes)
        })
    }

    pub(crate) fn stats(&self) -> Stats {
        let (store, counters, (objects, bytes)) = (&self.store, self.events.snapshot(), self.files_and_bytes());
        let (layout, traffic) = (store.layout(), &store.disks().traffic);
        let stored = store.stats();
        let logged = self.events.transactions().counts();
        let media = self.prefetcher.stats();
        Stats {
            objects,
            bytes,
            capacity_bytes: layout.capacity_bytes(),
            max_object_bytes: self.tunable(Tunable::MaxObjectSize),
            directories: store.totals().directories,
            pinned_objects: store.totals().pinned_files,
            pinned_bytes: store.segments().pinned_bytes,
            oldest_object_seconds: store.oldest_change().map(|time| self.now().since(time).as_secs()),
            hits: counters.hits,
            misses: counters.misses,
            evictions: counters.evictions,
            expirations: counters.expirations,
            invalidations: counters.invalidations,
            damaged_objects: stored.damaged_files + counters.damaged,
            failed_objects: counters.failures,
            overflowed_objects: counters.overflows,
            overflow_bytes: self.overflow.used_bytes(),
            proxy: self.proxy(),
            indexing: self.is_indexing(),
            unreadable_objects: counters.unreadable,
            unrecognised_objects: counters.unrecognised,
            pending_changes: self.invalidator.log().pending() as u64,
            repairing: store.is_repairing(),
            graph_edges: store.totals().edges,
            graph_files: store.totals().sources,
            tunables: Tunable::ALL.map(|(name, tunable)| (name, self.tunable(tunable))).into(),
            transaction_log_records: logged.written,
            transaction_log_dropped: logged.dropped,
            index_slots: layout.slots(),
            index_bytes: index::ram_bytes(layout),
            store_reads: traffic.reads.load(Relaxed),
            store_read_bytes: traffic.read_bytes.load(Relaxed),
            store_writes: traffic.writes.load(Relaxed),
            store_written_bytes: traffic.written_bytes.load(Relaxed),
            store_syncs: traffic.syncs.load(Relaxed),
            store_errors: traffic.errors.load(Relaxed),
            copied_bytes: counters.copied_bytes,
            log_bytes: u64::from(layout.segment_count()) * u64::from(layout.segment_bytes()),
            log_written_bytes: store.consumed_bytes(),
            memory_bytes: store.budget().memory_bytes,
            catalog_bytes: stored.catalog_bytes,
            memory_tier_hits: stored.memory_tier_hits,
            read_waits: counters.read_waits,
            prefetched_blocks: media.prefetched_blocks,
            block_hits: media.hits,
            block_bytes: media.size_bytes,
            stream_intervals: media.entities.intervals,
            stream_runs: media.entities.runs,
            stream_whole_files: media.entities.wholes,
            kernel_inodes: self.refs.count() as u64,
            inode_table_bytes: self.refs.ram_bytes() as u64,
            nodes: self.nodes.count() as u64,
            drafts: self.drafts.inos().len() as u64,
            dirty_bytes: self.drafts.dirty_bytes() as u64,
            held_bytes: store.segments().held_bytes,
        }
    }

    /// Logs an operation on a file that has a name, or is just losing it.
    pub(super) fn log_file(&mut self, operation: Operation, ino: Ino) {
        if self.events.transactions().wants(operation)
            && let Some(head) = self.loaded(ino).map(|node| node.head())
        {
            let (parent, name, size_bytes) = (head.meta.parent, head.meta.name.clone(), head.size_bytes);
            let path = self.logged_path((parent, &name));
            self.log(operation, &[("path", &path)], Some(size_bytes));
        }
    }

    pub(super) fn log_miss(&mut self, name: Name<'_>) {
        if self.events.transactions().wants(Operation::Miss) {
            let path = self.logged_path(name);
            self.log(Operation::Miss, &[("path", &path)], None);
        }
    }

    pub(super) fn log_rename(&mut self, from: Name<'_>, to: Name<'_>) {
        if self.events.transactions().wants(Operation::Rename) {
            let (from, to) = (self.logged_path(from), self.logged_path(to));
            self.log(Operation::Rename, &[("path", &from), ("to", &to)], None);
        }
    }

    pub(super) fn log_command(&self, command: &Command) {
        if self.events.transactions().wants(Operation::Control) {
            self.log(Operation::Control, &[("command", &command.line())], None);
        }
    }

    /// A name whose directory is lost, or whose path is too long for a system call, stands alone, without a slash.
    fn logged_path(&mut self, (parent, name): Name<'_>) -> Vec<u8> {
        let path = self.without_deferring(|tree| tree.path(parent, name));
        let path = path.ok().filter(|path| path.len() < libc::PATH_MAX as usize);
        path.map_or_else(|| name.to_vec(), |path| [&b"/"[..], &path].concat())
    }

    fn log(&self, operation: Operation, texts: &[(&'static str, &[u8])], size_bytes: Option<u64>) {
        self.events.transactions().add(&Record { time: self.now(), operation, texts, size_bytes });
    }
}
