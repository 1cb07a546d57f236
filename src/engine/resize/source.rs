//! The old store. It is never committed, so nothing here reaches its disks.

use std::ops::Range;
use std::sync::Arc;

use super::plan::Rank;
use crate::control::words::shown;
use crate::error::{Error, Result};
use crate::policy::Queue;
use crate::store::budget::Budget;
use crate::store::disks::Disks;
use crate::store::ids::{Address, Ino, Key, SegmentId};
use crate::store::log::Role;
use crate::store::log::walk::{Record, Walk};
use crate::store::reader::Reuse;
use crate::store::record::Head;
use crate::store::volume::Volume;
use crate::store::{EvictionState, Found, Row, Store, Stored};
use crate::time::Time;
use crate::tree::{Settings, Tree, is_expired};

const MEMORY_BYTES: u64 = 32 << 20;
const ROWS_AT_ONCE: usize = 256;

pub(super) struct Source {
    tree: Tree,
    /// Both passes use this time, so that they agree on what has expired.
    now: Time,
    /// The count of pinned files at the start. The store's own count falls when it meets damage.
    pinned_files: u64,
}

pub(super) enum Fate {
    /// Expired or purged.
    Gone,
    Wanted(Rank),
}

fn damaged(what: &str) -> Error {
    Error::damaged(format!("{what} is damaged; mend the store with `hashcachefs check --repair`, then resize"))
}

impl Source {
    pub(super) fn open(volume: &Volume) -> Result<Self> {
        let disks = Disks::new(volume);
        let (store, _) = Store::recover(&disks, Budget::new(MEMORY_BYTES, &disks.layout), &[])?;
        let tree = Tree::new(store, &Settings::default())?;
        if tree.store().is_rebuilding() {
            return Err(damaged("the catalog"));
        }
        Ok(Self { now: tree.now(), pinned_files: tree.store().totals().pinned_files, tree })
    }

    pub(super) fn store(&mut self) -> &mut Store {
        self.tree.store_mut()
    }

    pub(super) fn fixed_bytes(&self) -> u64 {
        self.tree.space().fixed_bytes()
    }

    /// Fails if damage has taken anything that cannot be evicted, so that a resize never loses it silently.
    pub(super) fn check_sound(&self, pinned_files: u64) -> Result<()> {
        if self.tree.store().is_rebuilding() {
            return Err(damaged("the catalog"));
        }
        if pinned_files < self.pinned_files { Err(damaged("a pinned file")) } else { Ok(()) }
    }

    pub(super) fn each_row(&mut self, list: &Row, mut each: impl FnMut(&Row, &[u8]) -> Result<()>) -> Result<()> {
        let mut from = list.clone();
        loop {
            let mut rows = self.store().raw_rows(list, &from, ROWS_AT_ONCE)?;
            rows.iter().try_for_each(|(row, value)| each(row, value))?;
            let Some((last, _)) = rows.pop() else { return Ok(()) };
            from = last.successor();
        }
    }

    /// Visits every file. `progress` hears how many have been visited, and of how many.
    pub(super) fn each_file(
        &mut self,
        progress: &dyn Fn(u64, u64) -> Result<()>,
        mut each: impl FnMut(&mut Self, &Stored) -> Result<()>,
    ) -> Result<()> {
        let (mut done, all) = (0, self.tree.store().totals().files);
        let counting = |source: &mut Self, file: &Stored| {
            progress(done, all)?;
            done += 1;
            each(source, file)
        };
        if self.has_table() { self.each_listed(counting) } else { self.each_in_log(counting) }
    }

    fn has_table(&self) -> bool {
        self.tree.store().layout().geometry.index.kind.has_table()
    }

    fn each_listed(&mut self, mut each: impl FnMut(&mut Self, &Stored) -> Result<()>) -> Result<()> {
        let mut from = Key { parent: Ino::ROOT, hash: 0 };
        loop {
            let entries = self.store().all_entries(from, ROWS_AT_ONCE)?;
            let Some(&(last, _)) = entries.last() else { return Ok(()) };
            for (key, _) in entries.iter().filter(|(_, entry)| !entry.is_directory()) {
                self.store().reset_reads(Vec::new());
                if let Some(Found::File(file)) = self.store().find(*key, true)? {
                    each(self, &file)?;
                }
            }
            from = Key { hash: last.hash + 1, ..last };
        }
    }

    /// From the oldest segment to the newest, with large reads.
    fn each_in_log(&mut self, mut each: impl FnMut(&mut Self, &Stored) -> Result<()>) -> Result<()> {
        let store = self.tree.store();
        let (disks, window_bytes) = (Arc::clone(store.disks()), store.budget().window_bytes);
        let ids = (0..disks.layout.segment_count()).map(SegmentId);
        let mut ids: Vec<_> = ids.filter(|&id| store.segments().get(id).role == Role::Closed).collect();
        ids.sort_by_key(|&id| store.segments().get(id).usage.generation);
        for segment in ids {
            let usage = self.store().segments().get(segment).usage;
            let start = Address { segment, generation: usage.generation, offset: 0 };
            for (records, read_buffer) in Walk::new(&disks, start, usage.end, window_bytes) {
                self.store().reset_reads(vec![read_buffer]);
                for record in records {
                    let Record::Head { head, span, inline_bytes } = record else { continue };
                    let key = self.store().key(head.meta.parent, &head.meta.name);
                    if let Some(place) = self.store().place_of(key, span)? {
                        each(self, &Stored { head: *head, key, place, inline_bytes })?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Pending invalidations are copied too, so a file that they only make staler is copied as it is.
    pub(super) fn classify(&mut self, file: &Stored) -> Result<Fate> {
        let (tree, meta) = (&mut self.tree, &file.head.meta);
        if is_expired(meta.xattrs().expires, || self.now) {
            return Ok(Fate::Gone);
        }
        if tree.has_pending_changes() {
            let Some(lineage) = tree.lineage(meta.parent)? else { return Ok(Fate::Gone) };
            if tree.is_purged(meta, &lineage, file.head.checked) {
                let is_source = tree.store_mut().source(&lineage.path_of(&meta.name))?.is_some();
                return Ok(if is_source { Fate::Wanted(Rank::Awaited) } else { Fate::Gone });
            }
        }
        // Cleaning would move a file with uses to the main queue, so it ranks as if it were there.
        let EvictionState { queue, uses } = tree.store().eviction_state(file);
        let queue = if uses > 0 { Queue::Main } else { queue };
        let rank = Rank::evictable(meta.xattrs().priority, queue, self.now.since(meta.ctime));
        Ok(Fate::Wanted(if meta.is_pinned() { Rank::Pinned } else { rank }))
    }

    /// The file's head without its extents, and its queue and uses.
    pub(super) fn describe(&self, file: &Stored) -> (Head, EvictionState) {
        // Only the order of the log keeps the members of a cluster together.
        let cluster = file.head.cluster.filter(|_| !self.has_table());
        // The time to reaccess counts generations of the old log, so it means nothing in the new one.
        let head = Head { meta: file.head.meta.clone(), extents: Vec::new(), cluster, reaccess: None, ..file.head };
        (head, self.tree.store().eviction_state(file))
    }

    /// Gives all of the file but its holes, verified, in pieces of up to `step_bytes`.
    pub(super) fn each_piece(
        &mut self,
        file: &Stored,
        step_bytes: usize,
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut runs: Vec<Range<u64>> = std::iter::once(0..file.inline_bytes.into()).collect();
        for extent in &file.head.extents {
            match runs.last_mut().filter(|last| last.end == extent.offset) {
                Some(last) => last.end = extent.range().end,
                None => runs.push(extent.range()),
            }
        }
        for run in runs {
            for offset in run.clone().step_by(step_bytes) {
                let end = run.end.min(offset + step_bytes as u64);
                let mut data = Vec::with_capacity((end - offset) as usize);
                self.store().read_stored(file, offset..end, &mut data, Reuse::Unlikely)?;
                each(offset, &data)?;
            }
        }
        Ok(())
    }

    pub(super) fn shown_path(&mut self, file: &Stored) -> String {
        let meta = &file.head.meta;
        shown(&self.tree.lineage(meta.parent).ok().flatten().unwrap_or_default().path_of(&meta.name))
    }
}
