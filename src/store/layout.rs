//! Where everything lies in the files of a store.
//!
//! ```text
//! | superblock | checkpoint | disk table | segments ... | checkpoint | superblock |
//! ```

use std::ops::Range;

use super::device::BLOCK_BYTES;
use super::geometry::Geometry;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// Segments of each disk that never hold objects: the journal, the smallest catalog and room to clean in.
const RESERVED_SEGMENTS: u64 = 24;

/// The position of a file in the store's list of files.
pub(crate) type DiskId = usize;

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
            let table_offset = BLOCK + checkpoint_bytes;
            let log_offset = table_offset + sets * set_bytes;
            let log_end = superblock_offsets(file_bytes)[1] - checkpoint_bytes;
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
        Self { geometry, disks, checkpoint_bytes }
    }

    pub(crate) fn segment_bytes(&self) -> u32 {
        self.geometry.segment_bytes
    }

    pub(crate) fn segment_count(&self) -> u32 {
        self.disks.last().map_or(0, |disk| disk.segments.end)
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

    /// The largest file. A file being rewritten takes its room twice.
    pub(crate) fn max_object_bytes(&self) -> u64 {
        self.geometry.total_bytes() / 3
    }
}
