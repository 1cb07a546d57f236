//! Rebuilding the catalog after both copies of a page were lost.
//!
//! The rows of a lost page read as deleted, so the cache keeps serving. This sweep then puts back all that can be derived
//! from what is left: every list from the heads, directories from their listings and listings from their directories,
//! and each edge from its other end. It starts again after a crash, and may run any number of times.

use serde_bytes::ByteBuf;

use super::report::FILES_AT_ONCE;
use crate::error::{Error, Result};
use crate::policy::Queue;
use crate::store::directories::Directory;
use crate::store::graph::{Edge, is_path};
use crate::store::ids::{Ino, Key};
use crate::store::index::MAX_USES;
use crate::store::listings::Entry;
use crate::store::meta::{Meta, Priority};
use crate::store::reader::gather;
use crate::store::rebuild::{REBUILD_LIST_COUNT, Survivor};
use crate::store::record::{HEADER_BYTES, Head, encoded_bytes};
use crate::store::settings::Setting;
use crate::store::{EvictionState, Found, Place, Row, Stored};
use crate::tree::Tree;
use crate::tree::drafts::Draft;
use crate::tree::drafts::body::Body;
use crate::tree::events::Loss;
use crate::tree::eviction::space::Need;

const ROWS_AT_ONCE: usize = 32;
const READ_BYTES: usize = 1 << 20;

#[derive(Clone, Default)]
pub(in crate::tree) enum Rebuild {
    #[default]
    Start,
    List {
        nth: usize,
        from: Row,
        must_repeat: bool,
    },
    Set(u64),
}

fn list(nth: usize) -> Rebuild {
    if nth < REBUILD_LIST_COUNT {
        Rebuild::List { nth, from: Row::default(), must_repeat: false }
    } else {
        Rebuild::Set(0)
    }
}

impl Tree {
    /// After damage, looks through all listings for names that have lost their files.
    pub(super) fn scrub_listings(&mut self) -> Result<bool> {
        if !self.store.needs_scrub() {
            return Ok(false);
        }
        let (from, at_start) = self.scrub.unwrap_or((Key { parent: Ino::ROOT, hash: 0 }, self.store.lost_heads()));
        let entries = self.store.all_entries(from, FILES_AT_ONCE)?;
        let next = entries.last().map(|&(key, _)| Key { hash: key.hash + 1, ..key });
        for (key, entry) in self.existing(entries)?.into_iter().filter(|(_, entry)| entry.is_directory()) {
            self.store.drop_entry_if_orphaned(key, entry.ino)?;
        }
        self.scrub = next.map(|next| (next, at_start));
        // A head that was lost meanwhile may be of a name that had been passed.
        if next.is_none() && self.store.lost_heads() == at_start {
            self.store.end_scrub();
        }
        Ok(true)
    }

    /// The root has no listing to be found in.
    pub(crate) fn restore_root(&mut self) -> Result<()> {
        if self.store.directory(Ino::ROOT)?.is_none() {
            self.store.save_directory(Ino::ROOT, &Directory { has_unindexed: true, ..Directory::root(self.now()) });
        }
        Ok(())
    }

    /// Takes one step, and returns whether there was one to take.
    pub(super) fn rebuild(&mut self) -> Result<bool> {
        if self.store.is_catalog_broken() {
            // A merge must first make the loss final, or what is put back could hide behind it.
            self.rebuild = Rebuild::Start;
            return Ok(self.store.allow_salvage() && self.begin_rebuild());
        }
        self.rebuild = match self.rebuild.clone() {
            Rebuild::Start => list(0),
            Rebuild::List { nth, from, must_repeat } => self.rebuild_from_list(nth, &from, must_repeat)?,
            Rebuild::Set(set) if set < self.store.layout().sets() => {
                let occupants = self.store.occupants(set)?;
                self.without_deferring(|tree| occupants.into_iter().try_for_each(|stored| tree.rebuild_file(stored)))?;
                Rebuild::Set(set + 1)
            }
            Rebuild::Set(_) => {
                self.store.recount()?;
                self.scrub = None;
                log::warn!("the catalog has been rebuilt");
                Rebuild::Start
            }
        };
        self.store.keep_heads_in_their_slots(matches!(self.rebuild, Rebuild::Set(_)));
        Ok(true)
    }

    /// Writes again the rows that RAM still has.
    fn begin_rebuild(&mut self) -> bool {
        log::error!("both copies of a part of the catalog are damaged; rebuilding it");
        self.store.begin_rebuild();
        self.invalidator.restart(&mut self.store);
        self.store.save_setting(Setting::Tunables, &self.config.tunables);
        self.save_flags_again();
        self.reset_membership();
        for (ino, record) in self.nodes.directories() {
            self.store.add_directory(ino, record);
        }
        true
    }

    fn rebuild_from_list(&mut self, nth: usize, from: &Row, mut must_repeat: bool) -> Result<Rebuild> {
        let rows = self.store.survivors(nth, from, ROWS_AT_ONCE)?;
        let Some((last, survivor)) = rows.last() else {
            // What is in a directory that was dropped or restored may have been passed already.
            return Ok(list(if must_repeat { nth } else { nth + 1 }));
        };
        let from = last.clone().successor();
        // A step that is run again would forget that the list must be gone through again.
        if matches!(survivor, Survivor::Entry(..) | Survivor::Directory(_)) {
            self.begin_mutation();
        }
        gather(rows, |(_, survivor)| match survivor {
            Survivor::Entry(key, entry) => {
                self.rebuild_from_entry(key, &entry).map(|is_restored| must_repeat |= is_restored)
            }
            Survivor::Directory(ino) => self.rebuild_directory(ino).map(|stays| must_repeat |= !stays),
            Survivor::Unindexed(key) => match self.store.find_unindexed(key)? {
                Some(Found::File(stored)) => self.without_deferring(|tree| tree.rebuild_file(*stored)),
                _ => Ok(()),
            },
            Survivor::Edge(edge) => self.rebuild_edge(&edge),
        })?;
        Ok(Rebuild::List { nth, from, must_repeat })
    }

    /// A directory of which only the name is left becomes its parent's owner's, and nobody else's. Returns whether
    /// it was one.
    fn rebuild_from_entry(&mut self, key: Key, entry: &Entry) -> Result<bool> {
        if entry.is_directory()
            && self.store.directory(entry.ino)?.is_none()
            && let Some(Directory { meta: above, .. }) = self.store.directory(key.parent)?
        {
            let meta = Meta::new(key.parent, &entry.name, libc::S_IFDIR | 0o700, (above.uid, above.gid), self.now());
            self.store.add_directory(entry.ino, &Directory { has_unindexed: true, ..Directory::new(meta) });
            return Ok(true);
        }
        Ok(false)
    }

    /// Returns whether the directory can still be reached.
    fn rebuild_directory(&mut self, ino: Ino) -> Result<bool> {
        let subdirectories = self.store.count_subdirectories(ino)?;
        self.directory(ino)?;
        let record = self.nodes.edit_directory(ino, |record| record.subdirectories = subdirectories).record.clone();
        let (parent, key) = (record.meta.parent, self.store.key(record.meta.parent, &record.meta.name));
        let is_taken = match self.store.find(key, true)? {
            Some(Found::Directory(other)) => other != ino,
            found => found.is_some(),
        };
        if ino != Ino::ROOT && (is_taken || self.store.directory(parent)?.is_none()) {
            self.store.remove_unreachable_directory(ino);
            self.nodes.mark_removed(ino);
            self.forget(ino, 0);
            return Ok(false);
        }
        self.store.add_directory(ino, &record);
        self.note_unindexed(parent).map(|()| true)
    }

    fn rebuild_file(&mut self, stored: Stored) -> Result<()> {
        let is_reachable = self.store.directory(stored.key.parent)?.is_some();
        let has_node = self.loaded(stored.head.ino).is_some();
        let owner = self.nodes.by_key(stored.key).or_else(|| self.refs.by_key(stored.key));
        if !has_node && owner.is_some_and(|owner| owner != stored.head.ino) {
            // Its name was given away while it could not be found.
            self.store.unplace(&stored, false);
            return Ok(());
        }
        self.store.relist_anew(&stored)?;
        let paths: Vec<ByteBuf> = (stored.head.meta.xattrs().depends.iter())
            .filter_map(|dependency| dependency.path().map(ByteBuf::from))
            .collect();
        paths.iter().for_each(|path| self.want_source(path));
        let ino = if has_node { stored.head.ino } else { self.adopt(stored) };
        if !is_reachable {
            self.drop_file(ino, Loss::Damaged);
        } else if self.validate(ino)? {
            self.note_placed(ino)?;
            self.release_if_idle(ino);
        }
        Ok(())
    }

    fn rebuild_edge(&mut self, edge: &Edge) -> Result<()> {
        self.store.add_edge(edge)?;
        [&edge.from, &edge.to].into_iter().filter(|id| is_path(id)).for_each(|path| self.want_source(path));
        Ok(())
    }

    /// A read that fails drops the file.
    pub(crate) fn drop_if_damaged(&mut self, key: Key) -> Result<()> {
        self.admit(Need::Removal)?;
        let Some(ino) = self.load(key)?.filter(|&ino| !self.is_directory(ino)) else { return Ok(()) };
        self.begin_mutation();
        let mut offsets = (0..self.stat(ino)?.size_bytes).step_by(READ_BYTES);
        let outcome = offsets.try_for_each(|offset| self.read_verified(ino, offset, READ_BYTES).map(drop));
        self.release_if_idle(ino);
        outcome.or_else(|error| if error.errno() == libc::EIO { Ok(()) } else { Err(error) })
    }

    /// Takes a reference to the file.
    pub(crate) fn begin_import(&mut self, head: Head, queue: Queue) -> Result<()> {
        let (ino, priority) = (head.ino, head.meta.xattrs().priority);
        // A file in a bin had no queue.
        let eviction_state = match priority {
            _ if head.meta.is_pinned() => EvictionState { queue: Queue::Main, uses: MAX_USES },
            Some(Priority::High) => EvictionState { queue: Queue::Main, uses: MAX_USES },
            Some(Priority::Low) => EvictionState { queue: Queue::Low, uses: 0 },
            _ => EvictionState { queue, uses: 0 },
        };
        self.nodes.insert_new(ino, head.checked);
        self.refs.acquire(ino);
        self.attach_draft(Draft::new(head, Body::default(), eviction_state));
        Ok(())
    }

    pub(crate) fn import_piece(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.edit(ino, |draft, store| {
            draft.body.write(store, offset, data);
            let is_large =
                draft.body.data_bytes >= store.layout().max_write_bytes().min(store.layout().chunk_bytes()) as u64;
            if is_large { draft.spill(store, 0) } else { Ok(()) }
        })
    }

    /// A head that finds no free slot evicts nothing: it is found through the catalog.
    pub(crate) fn end_import(&mut self, ino: Ino) -> Result<()> {
        let stored = self.edit(ino, |draft, store| {
            let inline_bytes = store.inline_bytes(&draft.head, draft.body.front().len(), draft.body.piece_count());
            draft.spill(store, inline_bytes as u64)?;
            let head = Head { extents: draft.body.extents().copied().collect(), ..draft.head.clone() };
            if head.extents.len() > store.layout().max_extents() {
                return Err(Error::plain(libc::EFBIG));
            }
            let has_bin = store.has_free_bin(&head, HEADER_BYTES + encoded_bytes(&head) + inline_bytes)?;
            // Heads that only pass through the log go apart from what stays, so that their segments empty by themselves.
            let queue = if has_bin { Queue::Low } else { draft.eviction_state.queue };
            store.put(head, &draft.body.front()[..inline_bytes], None, EvictionState { queue, ..draft.eviction_state })
        })?;
        if matches!(stored.place, Place::Unindexed(_)) {
            self.note_unindexed(stored.key.parent)?;
            self.drop_directory_node(stored.key.parent);
        }
        Ok(())
    }

    /// Leaves the next mount the work that follows from a file's going.
    pub(crate) fn note_not_imported(&mut self, meta: &Meta, parent_is_disposable: bool) {
        meta.xattrs()
            .depends
            .iter()
            .filter_map(|dependency| dependency.path())
            .for_each(|path| self.store.suspect_unused_source(path));
        if parent_is_disposable {
            self.store.suspect_empty_dir(meta.parent);
        }
    }
}
