//! The two ways to get pages: through a bounded cache, or straight from the disk with read-ahead.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use super::page::Page;
use super::run::{PageRef, Pages, Run};
use crate::error::Result;
use crate::store::device::{BLOCK_BYTES, Buffer};
use crate::store::disks::Disks;
use crate::store::ids::Generation;
use crate::store::reader::{Reader, Reuse};

const READ_AHEAD_BYTES: usize = 128 << 10;

/// The worst that reading has met.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    #[default]
    Sound,
    /// A page has only one good copy.
    Degraded,
    /// A page has none.
    Broken,
}

/// Pages in RAM, replaced by the clock algorithm.
#[derive(Default)]
pub(super) struct PageCache {
    /// Each page has a flag for whether it was used since the hand last passed.
    pages: HashMap<(Generation, u64), (Arc<Page>, bool)>,
    clock: VecDeque<(Generation, u64)>,
    bytes: usize,
    limit_bytes: usize,
    pub health: Health,
}

impl PageCache {
    pub(super) fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, ..Self::default() }
    }

    fn insert(&mut self, name: (Generation, u64), page: Arc<Page>) {
        self.bytes += page.ram_bytes();
        while self.bytes > self.limit_bytes
            && let Some(oldest) = self.clock.pop_front()
        {
            if self.pages.get_mut(&oldest).is_some_and(|(_, used)| std::mem::take(used)) {
                self.clock.push_back(oldest);
            } else if let Some((page, _)) = self.pages.remove(&oldest) {
                self.bytes -= page.ram_bytes();
            }
        }
        self.pages.insert(name, (page, false));
        self.clock.push_back(name);
    }
}

pub(super) struct Cached<'a>(pub &'a mut PageCache, pub &'a mut Reader);

impl Pages for Cached<'_> {
    fn page(&mut self, run: &Run, at: PageRef, _height: u8) -> Result<Option<Arc<Page>>> {
        let Self(cache, reader) = self;
        if let Some((page, used)) = cache.pages.get_mut(&(run.generation, at.block)) {
            *used = true;
            return Ok(Some(Arc::clone(page)));
        }
        for (copy, health) in [Health::Degraded, Health::Broken].into_iter().enumerate() {
            let request = run.request(&reader.disks, copy, at.block, at.blocks as usize * BLOCK_BYTES)?;
            let bytes = reader.read(request, request.len_bytes, Reuse::Unlikely)?;
            if let Some(page) = Page::decode(&bytes, run.salt(&reader.disks, at.block)).map(Arc::new) {
                cache.insert((run.generation, at.block), Arc::clone(&page));
                return Ok(Some(page));
            }
            cache.health = cache.health.max(health);
        }
        Ok(None)
    }
}

/// For reading runs from end to end.
pub(super) struct Streamed {
    disks: Arc<Disks>,
    /// For each run, its first block and its bytes.
    windows: HashMap<Generation, (u64, Buffer)>,
    pub health: Health,
}

impl Streamed {
    pub(super) fn new(disks: Arc<Disks>) -> Self {
        Self { disks, windows: HashMap::default(), health: Health::Sound }
    }

    fn read(&self, run: &Run, copy: usize, block: u64, len_bytes: usize) -> Result<Buffer> {
        let request = run.request(&self.disks, copy, block, len_bytes)?;
        Ok(self.disks.read(request.spot, request.len_bytes))
    }
}

impl Pages for Streamed {
    fn page(&mut self, run: &Run, at: PageRef, height: u8) -> Result<Option<Arc<Page>>> {
        let (salt, len_bytes) = (run.salt(&self.disks, at.block), at.blocks as usize * BLOCK_BYTES);
        let in_window = |(first, bytes): &(u64, Buffer)| {
            Page::decode(bytes.get((at.block.checked_sub(*first)? as usize).checked_mul(BLOCK_BYTES)?..)?, salt)
        };
        let mut page = self.windows.get(&run.generation).and_then(in_window);
        if page.is_none() {
            // A page above the leaves lies after them, and must not move the window.
            let wanted_bytes = if height == 0 { len_bytes.max(READ_AHEAD_BYTES) } else { len_bytes };
            let window = (at.block, self.read(run, 0, at.block, wanted_bytes)?);
            page = in_window(&window);
            if height == 0 {
                self.windows.insert(run.generation, window);
            }
        }
        if page.is_none() {
            page = Page::decode(&self.read(run, 1, at.block, len_bytes)?, salt);
            self.health = self.health.max(if page.is_some() { Health::Degraded } else { Health::Broken });
        }
        Ok(page.map(Arc::new))
    }
}
