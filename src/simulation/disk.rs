//! Disks that keep what was written apart from what was synced, and that are cheap to copy.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash};
use std::io;
use std::sync::{Arc, OnceLock};

use fastrand::Rng;
use parking_lot::Mutex;

use crate::store::device::{BLOCK_BYTES, Device};
use crate::store::layout::{DiskId, Layout, Spot};
use crate::store::volume::Volume;

/// The most crash points in one step. Each holds a copy of the disks until the step has ended.
const MAX_CUTS: usize = 20_000;
/// The store tries a write this often before it gives it up.
const WRITE_TRIES: usize = 3;
const SECTOR_BYTES: usize = 512;
const GROUP_BLOCKS: usize = 64;

type Block = Arc<[u8; BLOCK_BYTES]>;

/// The contents of a disk. They are copied on write, so a clone is cheap.
#[derive(Clone)]
struct Image(Vec<Arc<[Option<Block>; GROUP_BLOCKS]>>);

impl Image {
    fn get(&self, block: usize) -> &[u8; BLOCK_BYTES] {
        self.0[block / GROUP_BLOCKS][block % GROUP_BLOCKS].as_deref().unwrap_or(&[0; BLOCK_BYTES])
    }

    fn set(&mut self, block: usize, bytes: Block) {
        Arc::make_mut(&mut self.0[block / GROUP_BLOCKS])[block % GROUP_BLOCKS] = Some(bytes);
    }

    fn edit(&mut self, block: usize, change: impl FnOnce(&mut [u8])) {
        let mut bytes = *self.get(block);
        change(&mut bytes);
        self.set(block, Arc::new(bytes));
    }
}

/// The whole state of one disk.
#[derive(Clone)]
pub(super) struct Platter {
    written: Image,
    synced: Image,
    /// The writes since the last sync, each with its first block.
    unsynced: Vec<(usize, Vec<Block>)>,
    /// Blocks that cannot be read until they are written again.
    unreadable: BTreeSet<usize>,
    /// The blocks that have room on the host.
    allocated: Arc<Vec<bool>>,
    pub is_host_full: bool,
}

impl Platter {
    pub(super) fn blank(len_bytes: u64) -> Self {
        let blocks = len_bytes as usize / BLOCK_BYTES;
        let empty = Arc::new([const { None }; GROUP_BLOCKS]);
        let image = Image(vec![empty; blocks.div_ceil(GROUP_BLOCKS)]);
        let (unsynced, unreadable) = Default::default();
        let allocated = Arc::new(vec![false; blocks]);
        Self { written: image.clone(), synced: image, unsynced, unreadable, allocated, is_host_full: false }
    }

    /// Each unsynced write arrives whole, not at all or in some of its sectors, and in any order.
    fn scatter(&mut self, rng: &mut Rng) {
        let mut writes = std::mem::take(&mut self.unsynced);
        rng.shuffle(&mut writes);
        for (first, blocks) in writes {
            let fate = rng.u8(..4);
            for (block, bytes) in (first..).zip(blocks) {
                match if fate < 2 { fate } else { rng.u8(..3) } {
                    0 => {}
                    1 => self.synced.set(block, bytes),
                    _ => self.synced.edit(block, |old| {
                        let sectors = old.chunks_mut(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES));
                        sectors.filter(|_| rng.bool()).for_each(|(old, new)| old.copy_from_slice(new));
                    }),
                }
            }
        }
    }

    pub(super) fn cut_power(&mut self, rng: &mut Rng) {
        self.scatter(rng);
        self.written = self.synced.clone();
    }

    /// The blocks that hold anything.
    pub(super) fn used_blocks(&self) -> Vec<usize> {
        let blocks = self.written.0.iter().flat_map(|group| group.iter());
        blocks.enumerate().filter_map(|(block, bytes)| bytes.as_ref().map(|_| block)).collect()
    }

    pub(super) fn block(&self, block: usize) -> &[u8; BLOCK_BYTES] {
        self.written.get(block)
    }

    pub(super) fn flip_bit(&mut self, block: usize, rng: &mut Rng) {
        // Most blocks end in padding.
        let used_bytes = self.written.get(block).iter().rposition(|&byte| byte != 0).unwrap_or(0);
        let (byte, mask) = (rng.usize(..=used_bytes), 1 << rng.u8(..8));
        for image in [&mut self.written, &mut self.synced] {
            image.edit(block, |bytes| bytes[byte] ^= mask);
        }
    }

    pub(super) fn make_unreadable(&mut self, block: usize) {
        self.unreadable.insert(block);
    }

    fn allocate(&mut self, offset: u64, len_bytes: usize) -> io::Result<()> {
        let blocks = offset as usize / BLOCK_BYTES..(offset as usize + len_bytes).div_ceil(BLOCK_BYTES);
        if self.allocated[blocks.clone()].contains(&false) {
            if self.is_host_full {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            Arc::make_mut(&mut self.allocated)[blocks].fill(true);
        }
        Ok(())
    }
}

/// A write that failed each time it was tried.
pub(super) struct LostWrite {
    pub spot: Spot,
    pub bytes: Vec<u8>,
}

/// The disks of a store, with what is to go wrong with them.
pub(super) struct Rack {
    pub platters: Vec<Platter>,
    rng: Rng,
    /// The state is copied to `cuts` after one write in this many.
    pub cut_odds: Option<u32>,
    pub cuts: Vec<Vec<Platter>>,
    pub writes_to_fail: u32,
    /// How often in a row the write to each spot has failed.
    failures: BTreeMap<Spot, usize>,
    pub lost_writes: Vec<LostWrite>,
    /// Whether a disk has lost a write, failed a sync or been refused room by its host.
    pub has_refused: bool,
    /// The hash of every write and its place, if that is wanted.
    pub digest: Option<DefaultHasher>,
    pub fails_next_sync: bool,
    pub has_failed_sync: bool,
    /// A sync does nothing if the last write began at one of these offsets.
    pub ignores_syncs_of: std::ops::Range<u64>,
}

impl Rack {
    fn allocate(&mut self, spot: Spot, len_bytes: usize) -> io::Result<()> {
        self.platters[spot.disk].allocate(spot.offset, len_bytes).inspect_err(|_| self.has_refused = true)
    }

    /// Decides whether a write fails. One that succeeds when it is tried again excuses nothing.
    fn fails_write(&mut self, spot: Spot, bytes: &[u8]) -> bool {
        let failures = self.failures.remove(&spot).unwrap_or(0) + 1;
        if self.writes_to_fail == 0 {
            return false;
        }
        self.writes_to_fail -= 1;
        if failures < WRITE_TRIES {
            self.failures.insert(spot, failures);
        } else {
            self.lost_writes.push(LostWrite { spot, bytes: bytes.to_vec() });
            self.has_refused = true;
        }
        true
    }
}

pub(super) struct Machine {
    pub rack: Mutex<Rack>,
    /// This is called before each read, write and sync, to do what another thread might do meanwhile.
    pub intruder: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Machine {
    pub(super) fn new(platters: Vec<Platter>, seed: u64) -> Arc<Self> {
        let rack = Rack {
            platters,
            rng: Rng::with_seed(seed),
            cut_odds: None,
            cuts: Vec::new(),
            writes_to_fail: 0,
            failures: BTreeMap::new(),
            lost_writes: Vec::new(),
            has_refused: false,
            digest: None,
            fails_next_sync: false,
            has_failed_sync: false,
            ignores_syncs_of: 0..0,
        };
        Arc::new(Self { rack: Mutex::new(rack), intruder: OnceLock::new() })
    }

    pub(super) fn volume(self: &Arc<Self>, layout: &Layout) -> Volume {
        let disk = |id| Arc::new(Disk(Arc::clone(self), id)) as Arc<dyn Device>;
        Volume { layout: layout.clone(), devices: (0..layout.disks.len()).map(disk).collect(), replaced: Vec::new() }
    }

    fn enter(&self) -> parking_lot::MutexGuard<'_, Rack> {
        self.intruder.get().inspect(|intrude| intrude());
        self.rack.lock()
    }
}

struct Disk(Arc<Machine>, DiskId);

fn io_error() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

fn first_block(offset: u64, bytes: &[u8]) -> usize {
    assert!((offset as usize | bytes.len()).is_multiple_of(BLOCK_BYTES), "unaligned I/O at {offset}");
    offset as usize / BLOCK_BYTES
}

impl Device for Disk {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let platter = &self.0.enter().platters[self.1];
        for (block, out) in (first_block(offset, buffer)..).zip(buffer.chunks_mut(BLOCK_BYTES)) {
            if platter.unreadable.contains(&block) {
                return Err(io_error());
            }
            out.copy_from_slice(platter.written.get(block));
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let rack = &mut *self.0.enter();
        let spot = Spot { disk: self.1, offset };
        rack.allocate(spot, bytes.len())?;
        if let Some(digest) = &mut rack.digest {
            (self.1, offset, bytes).hash(digest);
        }
        let fails = rack.fails_write(spot, bytes);
        let (platter, first) = (&mut rack.platters[self.1], first_block(offset, bytes));
        let mut blocks: Vec<Block> = bytes.as_chunks().0.iter().map(|block| Arc::new(*block)).collect();
        if fails {
            blocks.truncate(rack.rng.usize(..=blocks.len()) / 2);
        }
        for (block, bytes) in (first..).zip(&blocks) {
            platter.written.set(block, Arc::clone(bytes));
            platter.unreadable.remove(&block);
        }
        platter.unsynced.push((first, blocks));
        if rack.cut_odds.is_some_and(|odds| rack.rng.u32(..odds) == 0) {
            assert!(rack.cuts.len() < MAX_CUTS, "one step writes without end");
            rack.cuts.push(rack.platters.clone());
        }
        if fails { Err(io_error()) } else { Ok(()) }
    }

    fn sync(&self) -> io::Result<()> {
        let rack = &mut *self.0.enter();
        let platter = &mut rack.platters[self.1];
        if std::mem::take(&mut rack.fails_next_sync) {
            // As in Linux, the writes can still be read, and no later sync tries them again.
            platter.scatter(&mut rack.rng);
            (rack.has_failed_sync, rack.has_refused) = (true, true);
            return Err(io_error());
        }
        let last_offset = platter.unsynced.last().map(|(first, _)| (first * BLOCK_BYTES) as u64);
        if !last_offset.is_some_and(|offset| rack.ignores_syncs_of.contains(&offset)) {
            for (first, blocks) in std::mem::take(&mut platter.unsynced) {
                (first..).zip(blocks).for_each(|(block, bytes)| platter.synced.set(block, bytes));
            }
        }
        Ok(())
    }

    fn allocate(&self, offset: u64, len_bytes: u64) -> io::Result<()> {
        self.0.rack.lock().allocate(Spot { disk: self.1, offset }, len_bytes as usize)
    }

    fn len_bytes(&self) -> u64 {
        (self.0.rack.lock().platters[self.1].allocated.len() * BLOCK_BYTES) as u64
    }
}
