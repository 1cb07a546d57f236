//! How much of a store is kept free, as far as that follows from its layout alone.

use super::layout::Layout;

pub(crate) const CLEANING_SEGMENTS: usize = 3;
pub(crate) const MERGE_SEGMENTS: usize = 2;

pub(crate) fn segments_for(layout: &Layout, bytes: usize) -> usize {
    // A head does not cross into the next segment, which can waste a quarter of the smallest.
    (bytes + bytes / 3).div_ceil(layout.segment_bytes() as usize)
}

/// The segments that one round of reclaiming frees. Each round costs a commit.
pub(crate) fn round(layout: &Layout) -> usize {
    (layout.segment_count() as usize / 128).min((32 << 20) / layout.segment_bytes() as usize).max(2)
}

pub(crate) fn is_crowded(layout: &Layout, occupied_slots: u64, stored_bytes: u64) -> bool {
    occupied_slots > layout.slots() / 32 * 31 && stored_bytes > 32 * u64::from(layout.segment_bytes())
}

/// Whether there is room to copy instead of evicting. Two thirds of the log are still over half of the store.
pub(crate) fn has_spare_bytes(layout: &Layout, stored_bytes: u64) -> bool {
    stored_bytes < layout.log_capacity_bytes() / 3 * 2
}

/// The segments that are free in a full store, midway between the marks and with nothing promised.
pub(crate) fn usual_free_segments(layout: &Layout) -> usize {
    let for_commits = 2 + layout.disks.len();
    for_commits + CLEANING_SEGMENTS + MERGE_SEGMENTS + segments_for(layout, layout.max_write_bytes()) + round(layout)
}
