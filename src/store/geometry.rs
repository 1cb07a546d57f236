//! What is fixed when a store is created.

use serde::{Deserialize, Serialize};

use super::checksum::Secret;
use super::device::BLOCK_BYTES;
use super::index_option::{IndexOption, MAX_BIN_BYTES, RESIDENT_PERCENT, WAYS, is_bin_size};
use super::layout::Layout;
use crate::error::{Error, Result};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

pub(crate) const DEFAULT_SIZE_BYTES: u64 = 1 << 30;
/// Below this the reserve for cleaning and the catalog would take over a fifth of the file.
pub(crate) const MIN_SIZE_BYTES: u64 = 32 * MIB;
/// Above this a segment would outgrow the default memory.
const MAX_TOTAL_BYTES: u64 = 64 << 40;
const MAX_DISKS: usize = 64;
/// The mean size of web objects in the HashCache paper.
const DEFAULT_OBJECT_BYTES: u64 = 8 * KIB;
/// A head with a short name takes about half of this, and its catalog entries the rest.
const MIN_OBJECT_BYTES: u64 = 256;
/// Fewer slots than this would leave a handful of sets.
const MIN_SLOTS: u64 = 32;
/// Bits of a log position in the index.
const MAX_POSITION_BITS: u32 = 31;

/// How a store finds its objects: a trade of RAM for disk reads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum IndexKind {
    /// A disk table with one bin for each hash value. No RAM; every miss reads the disk.
    Basic,
    /// A disk table with several bins for each hash value. No RAM; every miss reads the disk.
    Set,
    /// A disk table, with a few bits of each name's hash in RAM so that misses need no read.
    Setmem,
    /// Like `Setmem`, for the most recently used sets only.
    SetmemLru,
    /// Everything in the log, with every position in RAM. Writes need no seek.
    #[default]
    Log,
    /// Like `Log`, with only the most recently used positions of each set in RAM.
    LogLru,
}

impl IndexKind {
    pub(crate) const ALL: [Self; 6] = [Self::Basic, Self::Set, Self::Setmem, Self::SetmemLru, Self::Log, Self::LogLru];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Basic => "basic",
            Self::Set => "set",
            Self::Setmem => "setmem",
            Self::SetmemLru => "setmem-lru",
            Self::Log => "log",
            Self::LogLru => "log-lru",
        }
    }

    /// Whether heads live in a disk table rather than in the log.
    pub(crate) fn has_table(self) -> bool {
        !matches!(self, Self::Log | Self::LogLru)
    }
}

/// The index and its parameters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct IndexParameters {
    pub kind: IndexKind,
    /// Slots in a set.
    pub ways: u32,
    /// The size of a bin of the disk table.
    pub block_bytes: u32,
    /// The share of sets (`setmem-lru`) or of positions (`log-lru`) kept in RAM.
    pub resident_percent: u32,
    /// Whether files that one process writes in a row are stored and read as a group.
    pub prefetch: bool,
}

impl IndexParameters {
    pub(crate) fn defaults(kind: IndexKind, object_bytes: u64) -> Self {
        Self {
            kind,
            ways: if kind == IndexKind::Basic { 1 } else { 8 },
            block_bytes: object_bytes.min(MAX_BIN_BYTES.into()).next_multiple_of(BLOCK_BYTES as u64) as u32,
            resident_percent: match kind {
                IndexKind::SetmemLru => 30,
                IndexKind::LogLru => 50,
                _ => 100,
            },
            prefetch: false,
        }
    }
}

/// What a user asked of a store. What is absent takes its default, or the value of an existing store.
#[derive(Debug, Clone, Default)]
pub(crate) struct Shape {
    /// None, one size for every file, or one for each.
    pub size_bytes: Vec<u64>,
    pub index: Option<IndexKind>,
    pub index_options: Vec<IndexOption>,
    pub object_bytes: Option<u64>,
    pub sparse: bool,
}

/// The facts in the superblock, from which every offset derives.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Geometry {
    /// Also the identity of the store.
    pub secret: Secret,
    pub disk_bytes: Vec<u64>,
    pub object_bytes: u64,
    pub index: IndexParameters,
    /// The unit in which the log is filled and reclaimed.
    pub segment_bytes: u32,
    /// Records start at multiples of this.
    pub align_bytes: u32,
    pub sparse: bool,
}

impl Geometry {
    /// The geometry of a new store of `disks` files.
    pub(crate) fn new(shape: &Shape, disks: usize, secret: Secret) -> Result<Self> {
        let disk_bytes = match shape.size_bytes[..] {
            [] => vec![DEFAULT_SIZE_BYTES; disks],
            [each] => vec![each; disks],
            ref sizes if sizes.len() == disks => sizes.to_vec(),
            ref sizes => {
                let given = sizes.len();
                return Err(Error::invalid(format!(
                    "{given} sizes for {disks} store files; give one size, or one for each file"
                )));
            }
        };
        let object_bytes = shape.object_bytes.unwrap_or(DEFAULT_OBJECT_BYTES);
        let total_bytes = check_sizes(&disk_bytes, object_bytes)?;
        let smallest_bytes = disk_bytes.iter().copied().min().unwrap_or(total_bytes);
        let mut geometry = Self {
            secret,
            object_bytes,
            index: IndexParameters::defaults(shape.index.unwrap_or_default(), object_bytes)
                .with(&shape.index_options)?,
            segment_bytes: segment_bytes(total_bytes, smallest_bytes),
            align_bytes: total_bytes.div_ceil(1 << MAX_POSITION_BITS).next_power_of_two().max(32) as u32,
            disk_bytes,
            sparse: shape.sparse,
        };
        if !geometry.holds_largest_file()? {
            geometry.segment_bytes *= 2;
        }
        geometry.holds_largest_file()?.then_some(geometry).ok_or_else(too_unequal)
    }

    /// Whether a head has room for its extents. The end of a segment may cut each chunk in two.
    fn holds_largest_file(&self) -> Result<bool> {
        let layout = self.validate().map(|()| Layout::new(self.clone()))?;
        Ok(2 * layout.max_object_bytes().div_ceil(layout.chunk_bytes() as u64) <= layout.max_extents() as u64)
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.disk_bytes.iter().sum()
    }

    /// Refuses values that no offset could safely be derived from.
    pub(crate) fn validate(&self) -> Result<()> {
        let total_bytes = check_sizes(&self.disk_bytes, self.object_bytes)?;
        let (segment_bytes, align_bytes) = (u64::from(self.segment_bytes), u64::from(self.align_bytes));
        let sound = segment_bytes.is_power_of_two()
            && segment_bytes >= 128 * KIB
            && self.disk_bytes.iter().all(|bytes| bytes / segment_bytes >= 128)
            && total_bytes / segment_bytes <= 1 << 21
            && align_bytes.is_power_of_two()
            && (32..=segment_bytes / 4).contains(&align_bytes)
            && total_bytes / align_bytes <= 1 << MAX_POSITION_BITS
            && WAYS.contains(&self.index.ways)
            && is_bin_size(self.index.block_bytes)
            && RESIDENT_PERCENT.contains(&self.index.resident_percent);
        sound.then_some(()).ok_or_else(too_unequal)
    }
}

fn too_unequal() -> Error {
    Error::invalid("the smallest file is too small for a store of this size; use larger files, or more similar sizes")
}

/// Returns the total size.
fn check_sizes(disk_bytes: &[u64], object_bytes: u64) -> Result<u64> {
    if !(1..=MAX_DISKS).contains(&disk_bytes.len()) {
        return Err(Error::invalid(format!("a store has 1 to {MAX_DISKS} files")));
    }
    if let Some(bytes) = disk_bytes.iter().find(|&&bytes| bytes < MIN_SIZE_BYTES) {
        return Err(Error::invalid(format!("a size of {bytes} bytes is below the minimum; use --size 32M or more")));
    }
    let total_bytes = disk_bytes.iter().fold(0, |sum: u64, &bytes| sum.saturating_add(bytes));
    if total_bytes > MAX_TOTAL_BYTES {
        return Err(Error::invalid("a store holds at most 64T; use a smaller --size"));
    }
    let most_bytes = total_bytes / MIN_SLOTS;
    if !(MIN_OBJECT_BYTES..=most_bytes).contains(&object_bytes) {
        return Err(Error::invalid(format!(
            "for this store --object-size must be between {MIN_OBJECT_BYTES} and {most_bytes} bytes"
        )));
    }
    Ok(total_bytes)
}

/// Segments are small against the store, so that the reserve is; up to 4 MiB, so that disks stream; and at least 16
/// times the root of the store's size, so that the extent list of the largest file fits in half of one. A small
/// disk overrules that.
fn segment_bytes(total_bytes: u64, smallest_disk_bytes: u64) -> u32 {
    let streaming = (total_bytes / 1024).min(4 * MIB);
    let wanted = streaming.max(16 * total_bytes.isqrt()).next_power_of_two();
    wanted.min(1 << (smallest_disk_bytes / 256).ilog2()) as u32
}
