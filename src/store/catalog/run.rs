//! Runs: sorted rows that never change, as a tree of pages that is stored twice.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::lists::{Lists, Row};
use super::malformed;
use super::page::{self, Item, Page};
use crate::error::Result;
use crate::store::checksum::ChecksumSalt;
use crate::store::device::BLOCK_BYTES;
use crate::store::disks::Disks;
use crate::store::ids::{Generation, SegmentId};
use crate::store::layout::Layout;
use crate::store::reader::ReadRequest;

/// Where a page lies among the blocks of its run. No page crosses into another segment.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct PageRef {
    pub block: u64,
    pub blocks: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(super) generation: Generation,
    /// The two copies of each segment's worth of pages.
    pub(super) pairs: Vec<[SegmentId; 2]>,
    pub(super) root: PageRef,
    /// Levels of pages above the leaves. A row there holds a child's last key, its place and its filter.
    pub(super) height: u8,
    pub(super) rows: u64,
    pub(super) lists: Lists,
    /// The lists whose keys are in the filters.
    pub(super) filtered: Lists,
}

/// Where pages come from.
pub(super) trait Pages {
    /// `None` if both copies are damaged. Its rows, and older ones in its range, then count as deleted: a row that a lost
    /// one replaced must not come back.
    fn page(&mut self, run: &Run, at: PageRef, height: u8) -> Result<Option<Arc<Page>>>;
}

pub(super) fn child(value: Option<&[u8]>) -> Result<(PageRef, &[u8])> {
    value.and_then(|value| postcard::take_from_bytes(value).ok()).ok_or_else(malformed)
}

impl Run {
    pub(super) fn size_bytes(&self) -> u64 {
        (self.root.block + u64::from(self.root.blocks)) * BLOCK_BYTES as u64
    }

    /// Whether its segments are the store's, and its numbers such as they can hold.
    pub(super) fn fits(&self, layout: &Layout) -> bool {
        let room_bytes = self.pairs.len() as u64 * u64::from(layout.segment_bytes());
        self.segments().all(|id| id.0 < layout.segment_count())
            && self.root.block < room_bytes / BLOCK_BYTES as u64
            && self.rows <= room_bytes
            // Every page above the leaves but a level's last has two rows or more.
            && u32::from(self.height) < u64::BITS
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = SegmentId> {
        self.pairs.iter().flatten().copied()
    }

    pub(super) fn salt(&self, disks: &Disks, block: u64) -> ChecksumSalt {
        disks.secret().salt(self.generation.0, block)
    }

    /// Up to `len_bytes` of one copy from `block` on, as far as the segment goes.
    pub(super) fn request(&self, disks: &Disks, copy: usize, block: u64, len_bytes: usize) -> Result<ReadRequest> {
        let (offset, segment_bytes) =
            (block.saturating_mul(BLOCK_BYTES as u64), u64::from(disks.layout.segment_bytes()));
        let pair = self.pairs.get((offset / segment_bytes) as usize).ok_or_else(malformed)?;
        let spot = disks.layout.segment_spot(pair[copy]).plus(offset % segment_bytes);
        let len_bytes = len_bytes.min((segment_bytes - offset % segment_bytes) as usize);
        Ok(ReadRequest { version: self.generation.0, spot, len_bytes })
    }

    /// What this run says of `key`: nothing, that it is deleted, or its value.
    pub(super) fn get(&self, pages: &mut impl Pages, key: &[u8]) -> Result<Option<Option<Vec<u8>>>> {
        if !self.lists.has(key) {
            return Ok(None);
        }
        let mut at = self.root;
        for height in (1..=self.height).rev() {
            let Some(page) = pages.page(self, at, height)? else { return Ok(Some(None)) };
            let Some((_, value)) = page.get(page.seek(key)) else { return Ok(None) };
            let filter;
            (at, filter) = child(value)?;
            if height == 1 && self.filtered.has(key) && !page::may_contain(filter, key) {
                return Ok(None);
            }
        }
        let Some(leaf) = pages.page(self, at, 0)? else { return Ok(Some(None)) };
        Ok(leaf.get(leaf.seek(key)).filter(|item| item.0 == key).map(|item| item.1.map(<[u8]>::to_vec)))
    }
}

/// A position in one run.
struct Cursor {
    run: Arc<Run>,
    /// From the root to a leaf, or empty at the end.
    path: Vec<(Arc<Page>, usize)>,
    /// The last key of the last lost page that it has passed. If the root is lost, this lies beyond every key.
    blind_through: Option<Row>,
}

impl Cursor {
    fn seek(run: Arc<Run>, pages: &mut impl Pages, key: &[u8]) -> Result<Self> {
        let Some(root) = pages.page(&run, run.root, run.height)? else {
            return Ok(Self { run, path: Vec::new(), blind_through: Some(Row::from(&[u8::MAX][..])) });
        };
        let nth = root.seek(key);
        let mut cursor = Self { run, path: vec![(root, nth)], blind_through: None };
        cursor.descend(pages, key)?;
        Ok(cursor)
    }

    /// Goes from wherever the path ends to the next row of a leaf at or after `key`.
    fn descend(&mut self, pages: &mut impl Pages, key: &[u8]) -> Result<()> {
        while let Some((page, nth)) = self.path.last() {
            let height = self.run.height + 1 - self.path.len() as u8;
            match page.get(*nth) {
                Some(_) if height == 0 => break,
                Some((last_key, value)) => match pages.page(&self.run, child(value)?.0, height - 1)? {
                    Some(below) => self.path.push((Arc::clone(&below), below.seek(key))),
                    None => {
                        self.blind_through = Some(last_key.into());
                        self.step();
                    }
                },
                None => {
                    self.path.pop();
                    self.step();
                }
            }
        }
        Ok(())
    }

    fn hides(&self, key: &[u8]) -> bool {
        self.blind_through.as_ref().is_some_and(|last| key <= &**last && self.run.lists.has(key))
    }

    fn step(&mut self) {
        if let Some((_, nth)) = self.path.last_mut() {
            *nth += 1;
        }
    }

    fn item(&self) -> Option<Item<'_>> {
        self.path.last().and_then(|(page, nth)| page.get(*nth))
    }
}

/// A position in several runs at once, where the newest that has a key speaks for it.
pub(super) struct Cursors(Vec<Cursor>);

impl Cursors {
    /// `runs` are newest first.
    pub(super) fn seek<'a>(
        runs: impl Iterator<Item = &'a Arc<Run>>,
        pages: &mut impl Pages,
        key: &[u8],
    ) -> Result<Self> {
        runs.map(|run| Cursor::seek(Arc::clone(run), pages, key)).collect::<Result<_>>().map(Self)
    }

    pub(super) fn item(&self) -> Option<Item<'_>> {
        let items = self.0.iter().enumerate().filter_map(|(nth, cursor)| Some((nth, cursor.item()?)));
        let (nth, (key, value)) = items.min_by_key(|(_, item)| item.0)?;
        Some((key, value.filter(|_| !self.0[..nth].iter().any(|newer| newer.hides(key)))))
    }

    /// Moves past `key`, which no row still ahead comes before.
    pub(super) fn pass(&mut self, pages: &mut impl Pages, key: &[u8]) -> Result<()> {
        for cursor in self.0.iter_mut().filter(|cursor| cursor.item().is_some_and(|item| item.0 == key)) {
            cursor.step();
            cursor.descend(pages, &[])?;
        }
        Ok(())
    }
}
