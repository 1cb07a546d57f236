//! The catalog: ordered lists on disk, as a log-structured merge tree inside the store.
//!
//! All that is durable about a store, other than its records, is a row here. Changing a row reads nothing and cannot
//! fail. A commit appends the changed rows to the journal; a checkpoint writes them as a run and empties the journal.

mod journal;
mod lists;
mod memtable;
mod merge;
mod page;
mod pages;
mod run;
#[cfg(test)]
mod tests;
mod verify;
mod writer;

use std::ops::ControlFlow;
use std::sync::Arc;

pub(crate) use journal::{Changes, Journal};
pub(crate) use lists::{List, Lists, Parts, Row};
use memtable::Memtable;
pub(crate) use merge::Merge;
use page::Rows;
pub(crate) use pages::Health;
use pages::{Cached, PageCache, Streamed};
pub(crate) use run::Run;
use run::{Cursors, Pages};
use serde::Serialize;
use serde::de::DeserializeOwned;
use writer::RunWriter;

use super::disks::Disks;
use super::geometry::IndexKind;
use super::ids::{Generation, SegmentId};
use super::reader::Reader;
use super::record::encode;
use crate::error::{Error, Result};

pub(crate) fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    postcard::from_bytes(value).map_err(|_| malformed())
}

pub(crate) fn malformed() -> Error {
    Error::damaged("a row of the catalog is malformed")
}

pub(crate) struct Catalog {
    disks: Arc<Disks>,
    active: Memtable,
    /// What a checkpoint is writing.
    frozen: Arc<Memtable>,
    /// Newest first.
    runs: Vec<Arc<Run>>,
    uncommitted: Rows,
    cache: PageCache,
    may_salvage: bool,
    /// Whether rows were lost that may have been all that kept purged files from being found.
    pub has_lost_removals: bool,
}

impl Catalog {
    fn new(disks: Arc<Disks>, runs: Vec<Arc<Run>>, active: Memtable, page_bytes: usize) -> Self {
        let (frozen, uncommitted) = Default::default();
        Self {
            disks,
            active,
            frozen,
            runs,
            uncommitted,
            cache: PageCache::new(page_bytes),
            may_salvage: false,
            has_lost_removals: false,
        }
    }

    pub(crate) fn set(&mut self, row: &[u8], value: Option<&[u8]>) {
        self.active.set((row, value));
        self.uncommitted.push((row, value));
    }

    pub(crate) fn put<T: Serialize>(&mut self, row: &Row, value: &T) {
        self.set(row, Some(&encode(value)));
    }

    pub(crate) fn delete(&mut self, row: &Row) {
        self.set(row, None);
    }

    pub(crate) fn get<T: DeserializeOwned>(&mut self, reader: &mut Reader, row: &Row) -> Result<Option<T>> {
        if let Some(value) = self.active.get(row).or_else(|| self.frozen.get(row)) {
            return value.map(decode).transpose();
        }
        for run in &self.runs {
            if let Some(value) = run.get(&mut Cached(&mut self.cache, reader), row)? {
                return value.as_deref().map(decode).transpose();
            }
        }
        Ok(None)
    }

    /// Up to `limit` of the rows that start with `prefix`, from `from` on. `read` parses each value.
    pub(crate) fn scan<T>(
        &mut self,
        reader: &mut Reader,
        (prefix, from): (&Row, &Row),
        limit: usize,
        read: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Vec<(Row, T)>> {
        let mut found = Vec::new();
        let (memtables, mut pages) = ([&self.active, &*self.frozen], Cached(&mut self.cache, reader));
        visit(memtables, &self.runs, &mut pages, (prefix, from.max(prefix)), |row, value| {
            found.push((row.into(), read(value)?));
            Ok(if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(found)
    }

    /// Reads a whole list, past the cache. `each` gets the rest of each key.
    pub(crate) fn load<T: DeserializeOwned>(
        &mut self,
        list: List,
        mut each: impl FnMut(Parts<'_>, T) -> Option<()>,
    ) -> Result<()> {
        self.load_raw(list, |row, value| {
            each(Parts(&row[1..]), decode(value)?).map(ControlFlow::Continue).ok_or_else(malformed)
        })
    }

    pub(crate) fn load_raw(
        &mut self,
        list: List,
        each: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (prefix, mut pages) = (list.row(), Streamed::new(Arc::clone(&self.disks)));
        let outcome = visit([&self.active, &*self.frozen], &self.runs, &mut pages, (&prefix, &prefix), each);
        self.note(pages.health);
        self.has_lost_removals |= pages.health == Health::Broken && matches!(list, List::Invalidation | List::Staged);
        outcome
    }

    /// Lets a merge make the loss of pages final. Returns whether that is new.
    pub(crate) fn allow_salvage(&mut self) -> bool {
        !std::mem::replace(&mut self.may_salvage, true)
    }

    pub(crate) fn health(&self) -> Health {
        self.cache.health
    }

    pub(crate) fn note(&mut self, health: Health) {
        self.cache.health = self.cache.health.max(health);
    }

    pub(crate) fn runs(&self) -> &[Arc<Run>] {
        &self.runs
    }

    pub(crate) fn has_uncommitted(&self) -> bool {
        !self.uncommitted.bytes.is_empty()
    }

    /// The RAM that a checkpoint would free.
    pub(crate) fn changed_bytes(&self) -> usize {
        self.active.ram_bytes() + self.uncommitted.bytes.len()
    }

    /// The segments that checkpoints of the present changes would take.
    pub(crate) fn checkpoint_segments(&self) -> usize {
        let run_bytes = self.active.run_bytes() + self.frozen.run_bytes();
        2 * (run_bytes / self.disks.layout.segment_bytes() as usize + 1)
    }

    fn writer(&self, generation: Generation) -> RunWriter {
        let probed = [List::Directory, List::Unindexed, List::Owner, List::Source, List::Slot];
        // Only one index looks up single slots.
        let count = probed.len() - usize::from(self.disks.layout.geometry.index.kind != IndexKind::LogLru);
        RunWriter::new(Arc::clone(&self.disks), generation, Lists::of(&probed[..count]))
    }

    /// How many of the newest runs to merge next, leaving out those of the merge in progress.
    pub(crate) fn merge_count(&self, in_progress: Option<&Merge>) -> usize {
        match (self.health(), in_progress) {
            (Health::Degraded, None) => return self.runs.len(),
            (Health::Broken, None) => return if self.may_salvage { self.runs.len() } else { 0 },
            _ => {}
        }
        let idle = in_progress.map_or(self.runs.len(), |merge| self.position_of(merge));
        merge::worth_merging(&self.runs[..idle], idle == self.runs.len(), self.disks.layout.segment_bytes())
    }

    fn position_of(&self, merge: &Merge) -> usize {
        self.runs
            .iter()
            .position(|run| run.generation == merge.inputs[0].generation)
            .expect("a merge's inputs stay until it ends")
    }

    pub(crate) fn begin_merge(&self, count: usize, generation: Generation) -> Merge {
        let (inputs, has_oldest) = (self.runs[..count].to_vec(), count == self.runs.len());
        let pages = Streamed::new(Arc::clone(&self.disks));
        Merge {
            inputs,
            has_oldest,
            salvages: has_oldest && self.may_salvage,
            pages,
            cursors: None,
            writer: self.writer(generation),
        }
    }

    /// Puts a complete merge in place of its inputs. Returns their segments, which the last checkpoint still names.
    pub(crate) fn end_merge(&mut self, merge: Merge) -> Vec<SegmentId> {
        if merge.salvages || merge.has_oldest && self.health() == Health::Degraded {
            (self.cache.health, self.may_salvage) = (Health::Sound, false);
        }
        let first = self.position_of(&merge);
        let output = Some(merge.writer.into_run()).filter(|run| run.rows > 0).map(Arc::new);
        self.runs.splice(first..first + merge.inputs.len(), output);
        merge.inputs.iter().flat_map(|run| run.segments()).collect()
    }

    /// Returns the segments that a failed merge took.
    pub(crate) fn cancel_merge(&mut self, merge: Merge) -> Vec<SegmentId> {
        self.note(merge.pages.health);
        merge.writer.into_run().segments().collect()
    }
}

fn visit(
    memtables: [&Memtable; 2],
    runs: &[Arc<Run>],
    pages: &mut impl Pages,
    (prefix, from): (&Row, &Row),
    mut each: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let mut in_ram = memtables.map(|memtable| memtable.from(from).peekable());
    let mut on_disk = Cursors::seek(runs.iter().filter(|run| run.lists.has(prefix)), pages, from)?;
    loop {
        let newest_first = in_ram.iter_mut().filter_map(|rows| rows.peek().copied()).chain(on_disk.item());
        let Some((key, value)) = newest_first.min_by_key(|item| item.0).filter(|item| item.0.starts_with(prefix))
        else {
            return Ok(());
        };
        if let Some(value) = value
            && each(key, value)?.is_break()
        {
            return Ok(());
        }
        let key = Row::from(key);
        for rows in &mut in_ram {
            rows.next_if(|item| item.0 == &*key);
        }
        on_disk.pass(pages, &key)?;
    }
}
