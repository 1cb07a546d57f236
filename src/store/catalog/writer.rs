//! Writing a run, without the engine's lock.

use std::sync::Arc;

use super::lists::Lists;
use super::page::{self, HEADER_BYTES, Item, Rows};
use super::run::{PageRef, Run};
use crate::error::Result;
use crate::store::device::{BLOCK_BYTES, Buffer};
use crate::store::disks::Disks;
use crate::store::ids::{Generation, SegmentId};
use crate::store::record::encode;

const MAX_WRITE_BYTES: usize = 512 << 10;
/// What the three lengths and the flag of a row take at most.
const ROW_OVERHEAD_BYTES: usize = 8;

#[derive(Default)]
struct Level {
    rows: Rows,
    count: usize,
}

pub(crate) struct RunWriter {
    disks: Arc<Disks>,
    run: Run,
    /// The page being filled at each height.
    levels: Vec<Level>,
    fingerprints: Vec<u64>,
    /// Finished pages that are not written yet, from `written_bytes` on.
    waiting: Vec<u8>,
    written_bytes: usize,
    ended: bool,
}

impl RunWriter {
    pub(super) fn new(disks: Arc<Disks>, generation: Generation, filtered: Lists) -> Self {
        let run = Run { generation, filtered, ..Run::default() };
        let (levels, fingerprints, waiting) = Default::default();
        Self { disks, run, levels, fingerprints, waiting, written_bytes: 0, ended: false }
    }

    fn segment_bytes(&self) -> usize {
        self.disks.layout.segment_bytes() as usize
    }

    fn write_bytes(&self) -> usize {
        self.segment_bytes().min(MAX_WRITE_BYTES)
    }

    /// Whether to add rows before the next `write`.
    pub(super) fn wants_rows(&self) -> bool {
        !self.ended && self.waiting.len() < self.write_bytes()
    }

    /// Adds the next row in order, or ends the run.
    pub(super) fn push(&mut self, item: Option<Item<'_>>) {
        let Some(item) = item else { return self.end() };
        self.add(0, item);
        self.run.rows += 1;
        self.run.lists.add(item.0);
        if self.run.filtered.has(item.0) {
            self.fingerprints.push(page::fingerprint(item.0));
        }
    }

    fn add(&mut self, height: usize, item: Item<'_>) {
        if self.levels.len() == height {
            self.levels.push(Level::default());
        }
        let level = &self.levels[height];
        let len_bytes = ROW_OVERHEAD_BYTES + item.0.len() + item.1.map_or(0, <[u8]>::len);
        // Two rows a page keep the tree from growing upward for ever when keys are long.
        if level.count >= 2 && HEADER_BYTES + level.rows.bytes.len() + len_bytes > level.rows.page_bytes() {
            self.finish_page(height);
        }
        self.levels[height].rows.push(item);
        self.levels[height].count += 1;
    }

    fn finish_page(&mut self, height: usize) {
        let rows = std::mem::take(&mut self.levels[height]).rows;
        let mut value = encode(&self.place(&rows));
        if height == 0 {
            value.extend(page::filter(&std::mem::take(&mut self.fingerprints)));
        }
        self.add(height + 1, (&rows.last_key, Some(&value)));
    }

    fn place(&mut self, rows: &Rows) -> PageRef {
        let room_bytes = self.segment_bytes() - (self.written_bytes + self.waiting.len()) % self.segment_bytes();
        if rows.page_bytes() > room_bytes {
            self.waiting.resize(self.waiting.len() + room_bytes, 0);
        }
        let block = ((self.written_bytes + self.waiting.len()) / BLOCK_BYTES) as u64;
        self.waiting.extend_from_slice(&rows.to_page(self.run.salt(&self.disks, block)));
        PageRef { block, blocks: (rows.page_bytes() / BLOCK_BYTES) as u32 }
    }

    fn end(&mut self) {
        let mut height = 0;
        while height + 1 < self.levels.len() {
            self.finish_page(height);
            height += 1;
        }
        if let Some(top) = self.levels.pop() {
            (self.run.root, self.run.height) = (self.place(&top.rows), height as u8);
        }
        self.ended = true;
    }

    /// Writes some of the finished pages, and returns whether the run is complete. If `take_pair` fails, nothing has
    /// happened.
    pub(super) fn write(&mut self, take_pair: impl FnOnce() -> Result<[SegmentId; 2]>) -> Result<bool> {
        if !self.waiting.is_empty() {
            if self.written_bytes == self.run.pairs.len() * self.segment_bytes() {
                self.run.pairs.push(take_pair()?);
            }
            let bytes = Buffer::padded(&self.waiting[..self.waiting.len().min(self.write_bytes())]);
            for copy in 0..2 {
                let request =
                    self.run.request(&self.disks, copy, (self.written_bytes / BLOCK_BYTES) as u64, bytes.len())?;
                self.disks.write(request.spot, &bytes)?;
            }
            self.waiting.drain(..bytes.len());
            self.written_bytes += bytes.len();
        }
        Ok(self.ended && self.waiting.is_empty())
    }

    /// The run, or what it has taken so far. It has no rows if none were pushed.
    pub(super) fn into_run(self) -> Run {
        self.run
    }
}
