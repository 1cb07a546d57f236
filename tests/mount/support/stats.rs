//! The contents of `.hashcache/stats`.

use std::collections::BTreeMap;

use serde::Deserialize;

/// The counters that tests look at. Parsing fails if one is missing.
#[derive(Debug, Deserialize)]
pub struct Stats {
    pub objects: u64,
    pub bytes: u64,
    pub capacity_bytes: u64,
    pub pinned_objects: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub invalidations: u64,
    pub max_object_bytes: u64,
    pub damaged_objects: u64,
    pub failed_objects: u64,
    pub dirty_bytes: u64,
    pub held_bytes: u64,
    pub index_slots: u64,
    pub index_bytes: u64,
    pub store_reads: u64,
    pub store_read_bytes: u64,
    pub store_writes: u64,
    pub read_waits: u64,
    pub prefetched_blocks: u64,
    pub block_hits: u64,
    pub block_bytes: u64,
    pub stream_runs: u64,
    pub stream_whole_files: u64,
    /// Files whose latest changes are not yet in the store.
    pub drafts: u64,
    /// The files and directories that are loaded.
    pub nodes: u64,
    pub repairing: bool,
    pub pending_changes: u64,
    pub fuse_requests: BTreeMap<String, u64>,
}
