//! How `--memory` is shared out.

use super::device::BLOCK_BYTES;
use super::layout::Layout;

/// The shares add up to about nine tenths. The rest is for code, stacks, request buffers and the allocator's slack.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    /// The whole.
    pub memory_bytes: u64,
    pub file_node_bytes: usize,
    pub directory_node_bytes: usize,
    /// The attributes of files that the kernel holds, and that have no node.
    pub stat_bytes: usize,
    /// The table of the inodes that the kernel holds.
    pub inode_table_bytes: usize,
    /// File contents that are not in the log yet. Room in the log is kept free for them.
    pub dirty_bytes: usize,
    pub read_cache_bytes: usize,
    /// Changes to the catalog between checkpoints. A checkpoint in progress holds as much again.
    pub memtable_bytes: usize,
    pub page_bytes: usize,
    /// One write to the log.
    pub batch_bytes: usize,
    /// Batches that wait for the disks.
    pub write_queue_bytes: usize,
    /// One read of a segment that is being cleaned.
    pub window_bytes: usize,
    /// What has been read ahead of sequential readers.
    pub ahead_bytes: usize,
}

impl Budget {
    pub(crate) fn new(memory_bytes: u64, layout: &Layout) -> Self {
        let share = |parts: usize| memory_bytes as usize / parts;
        let total_bytes = layout.geometry.total_bytes() as usize;
        let segment_bytes = layout.segment_bytes() as usize;
        let in_segment = |bytes: usize| bytes.min(segment_bytes).next_multiple_of(BLOCK_BYTES);
        Self {
            memory_bytes,
            file_node_bytes: share(24),
            directory_node_bytes: share(12),
            stat_bytes: share(20),
            inode_table_bytes: share(16),
            dirty_bytes: share(12).min(total_bytes / 128),
            read_cache_bytes: share(5),
            memtable_bytes: share(12).min(total_bytes / 96),
            page_bytes: share(16),
            batch_bytes: in_segment(share(32 * layout.disks.len()).clamp(128 << 10, 1 << 20)),
            write_queue_bytes: share(16).min(16 << 20),
            window_bytes: in_segment(share(32).min(4 << 20)),
            ahead_bytes: share(12),
        }
    }
}
