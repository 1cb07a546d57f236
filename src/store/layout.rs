//! Where everything lies in the files of a store.
//!
//! ```text
//! | superblock | checkpoint | journal | disk table | segments ... | checkpoint | journal | superblock |
//! ```

use std::ops::Range;

use super::device::BLOCK_BYTES;
use super::geometry::Geometry;
use super::ids::SegmentId;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// Segments of each disk that never hold objects: the smallest catalog, and room to merge it and to clean in.
const RESERVED_SEGMENTS: u64 = 24;

/// The position of a file in the store's list of files.
pub(crate) type DiskId = usize;

/// A byte of one of the store's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Spot {
    pub disk: DiskId,
    pub offset: u64,
}

impl Spot {
    pub(crate) fn plus(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, ..self }
    }
}

/// The regions of one file.
#[derive(Debug, Clone)]
pub(crate) struct DiskLayout {
    pub checkpoint_offsets: [u64; 2],
    pub table_offset: u64,
    /// The sets of the disk table that lie in this file.
    pub sets: Range<u64>,
    pub log_offset: u64,
    pub segments: Range<u32>,
}

/// The geometry with all that derives from it.
#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub geometry: Geometry,
    pub disks: Vec<DiskLayout>,
    pub checkpoint_bytes: u64,
    pub journal_bytes: u64,
}

/// The two superblocks are the first and the last whole block, so both are found without reading either.
pub(crate) fn superblock_offsets(file_bytes: u64) -> [u64; 2] {
    [0, (file_bytes / BLOCK).saturating_sub(1) * BLOCK]
}

impl Layout {
    pub(crate) fn new(geometry: Geometry) -> Self {
        let segment_bytes = u64::from(geometry.segment_bytes);
        // Room to name every segment as a part of the catalog.
        let checkpoint_bytes = (4 * BLOCK + 10 * (geometry.total_bytes() / segment_bytes)).next_multiple_of(BLOCK);
        let smallest_bytes = geometry.disk_bytes.iter().copied().min().unwrap_or(0);
        // The upper bound is the most that a recovery replays.
        let journal_bytes = (smallest_bytes / 256).clamp(256 << 10, 8 << 20).next_multiple_of(BLOCK);
        let index = geometry.index;
        let set_bytes = u64::from(index.ways) * u64::from(index.block_bytes);
        let (mut first_set, mut first_segment) = (0, 0);
        let lay_out = |&file_bytes: &u64| {
            // The table takes under half, so that the log has room for the largest file.
            let sets = if index.kind.has_table() {
                let wanted = (file_bytes / geometry.object_bytes / u64::from(index.ways)).max(1);
                wanted.min(file_bytes * 7 / 16 / set_bytes)
            } else {
                0
            };
            let table_offset = BLOCK + checkpoint_bytes + journal_bytes;
            let log_offset = table_offset + sets * set_bytes;
            let log_end = superblock_offsets(file_bytes)[1] - checkpoint_bytes - journal_bytes;
            let segments = (log_end.saturating_sub(log_offset) / segment_bytes) as u32;
            first_set += sets;
            first_segment += segments;
            DiskLayout {
                checkpoint_offsets: [BLOCK, log_end],
                table_offset,
                sets: first_set - sets..first_set,
                log_offset,
                segments: first_segment - segments..first_segment,
            }
        };
        let disks = geometry.disk_bytes.iter().map(lay_out).collect();
        Self { geometry, disks, checkpoint_bytes, journal_bytes }
    }

    pub(crate) fn segment_bytes(&self) -> u32 {
        self.geometry.segment_bytes
    }

    pub(crate) fn segment_count(&self) -> u32 {
        self.disks.last().map_or(0, |disk| disk.segments.end)
    }

    pub(crate) fn disk_of(&self, segment: SegmentId) -> DiskId {
        self.disks.partition_point(|disk| disk.segments.end <= segment.0)
    }

    pub(crate) fn segment_spot(&self, segment: SegmentId) -> Spot {
        let disk = self.disk_of(segment);
        let nth = u64::from(segment.0 - self.disks[disk].segments.start);
        Spot { disk, offset: self.disks[disk].log_offset + nth * u64::from(self.segment_bytes()) }
    }

    pub(crate) fn bin_spot(&self, slot: u64) -> Spot {
        let (ways, block_bytes) = (u64::from(self.geometry.index.ways), u64::from(self.geometry.index.block_bytes));
        let disk = self.disks.partition_point(|disk| disk.sets.end * ways <= slot);
        Spot { disk, offset: self.disks[disk].table_offset + (slot - self.disks[disk].sets.start * ways) * block_bytes }
    }

    /// The two checkpoints in use: on two disks, or at the two ends of one.
    pub(crate) fn checkpoint_spots(&self) -> [Spot; 2] {
        [(0, 0), (self.disks.len() - 1, 1)]
            .map(|(disk, end)| Spot { disk, offset: self.disks[disk].checkpoint_offsets[end] })
    }

    pub(crate) fn journal_spots(&self) -> [Spot; 2] {
        self.checkpoint_spots().map(|spot| spot.plus(self.checkpoint_bytes))
    }

    /// The most data in one chunk record.
    pub(crate) fn chunk_bytes(&self) -> usize {
        let segment_bytes = self.segment_bytes() as usize;
        (segment_bytes / 2).min((segment_bytes / 8).max(1 << 20))
    }

    /// The largest write that is taken at once. Room for one is kept free.
    pub(crate) fn max_write_bytes(&self) -> usize {
        (self.segment_bytes() as usize).min(1 << 20)
    }

    /// The most extents that a head has room for beside its largest attributes and inline body.
    pub(crate) fn max_extents(&self) -> usize {
        let extent_bytes = if self.segment_bytes() < 2 << 20 { 24 } else { 32 };
        (self.segment_bytes() as usize - (72 << 10)) / extent_bytes
    }

    pub(crate) fn sets(&self) -> u64 {
        if self.geometry.index.kind.has_table() {
            return self.disks.last().map_or(0, |disk| disk.sets.end);
        }
        self.geometry.total_bytes() / self.geometry.object_bytes / u64::from(self.geometry.index.ways)
    }

    pub(crate) fn slots(&self) -> u64 {
        self.sets() * u64::from(self.geometry.index.ways)
    }

    /// The part of the log that objects can fill.
    pub(crate) fn log_capacity_bytes(&self) -> u64 {
        let segments = u64::from(self.segment_count()).saturating_sub(RESERVED_SEGMENTS * self.disks.len() as u64);
        segments * u64::from(self.segment_bytes())
    }

    /// The room for objects, in the log and the table.
    pub(crate) fn capacity_bytes(&self) -> u64 {
        let table_bytes: u64 = self.disks.iter().map(|disk| disk.log_offset - disk.table_offset).sum();
        self.log_capacity_bytes() + table_bytes
    }

    /// The largest file. Without a disk table, the log has room for two versions of it.
    pub(crate) fn max_object_bytes(&self) -> u64 {
        self.geometry.total_bytes() / 3
    }

    /// What a record takes in the log.
    pub(crate) fn aligned_bytes(&self, len_bytes: usize) -> usize {
        len_bytes.next_multiple_of(self.geometry.align_bytes as usize)
    }
}
