//! What `.hashcache/stats` reports of the engine.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::Tree;
use super::life_cycle::FileState;
use crate::control::tunables::Tunable;
use crate::store::index;

/// Counts are since the store was opened. docs/operating.md describes each.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Stats {
    pub objects: u64,
    pub bytes: u64,
    pub capacity_bytes: u64,
    pub max_object_bytes: u64,
    pub directories: u64,
    pub pinned_objects: u64,
    pub pinned_bytes: u64,
    pub oldest_object_seconds: Option<u64>,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub invalidations: u64,
    pub damaged_objects: u64,
    pub failed_objects: u64,
    pub overflowed_objects: u64,
    pub overflow_bytes: u64,
    pub unrecognised_objects: u64,
    pub pending_changes: u64,
    /// Whether the catalog or the listings are being mended after damage.
    pub repairing: bool,
    pub graph_edges: u64,
    pub graph_files: u64,
    pub index_slots: u64,
    pub index_bytes: u64,
    pub store_reads: u64,
    pub store_read_bytes: u64,
    pub store_writes: u64,
    pub store_written_bytes: u64,
    pub store_syncs: u64,
    pub store_errors: u64,
    pub copied_bytes: u64,
    pub log_bytes: u64,
    pub log_written_bytes: u64,
    pub memory_bytes: u64,
    pub catalog_bytes: u64,
    pub memory_tier_hits: u64,
    pub read_waits: u64,
    pub prefetched_blocks: u64,
    pub block_hits: u64,
    pub block_bytes: u64,
    pub stream_intervals: u64,
    pub stream_runs: u64,
    pub stream_whole_files: u64,
    pub nodes: u64,
    pub drafts: u64,
    pub dirty_bytes: u64,
    pub held_bytes: u64,
    pub transaction_log_records: u64,
    pub transaction_log_dropped: u64,
    pub tunables: BTreeMap<&'static str, u64>,
}

impl Tree {
    #[cfg(test)]
    pub(crate) fn take_losses(&mut self) -> Vec<(crate::store::ids::Ino, Option<super::events::Loss>)> {
        self.events.take_losses()
    }

    /// The files that have names, drafts included, and their sizes.
    pub(super) fn files_and_bytes(&self) -> (u64, u64) {
        let named = self.named_drafts().filter(|file| file.state() != FileState::Overflowed);
        named.fold((self.store.totals().files, self.store.totals().file_bytes), |(files, bytes), node| {
            let stored_bytes = node.stored.map(|stored| stored.head.size_bytes);
            let bytes = (bytes + node.head().size_bytes).saturating_sub(stored_bytes.unwrap_or(0));
            (files + u64::from(stored_bytes.is_none()), bytes)
        })
    }

    pub(crate) fn stats(&self) -> Stats {
        let (store, counters, (objects, bytes)) = (&self.store, self.events.snapshot(), self.files_and_bytes());
        let (layout, traffic) = (store.layout(), &store.disks().traffic);
        let stored = store.stats();
        let logged = self.events.transactions().counts();
        let media = self.prefetcher.stats();
        Stats {
            objects,
            bytes,
            capacity_bytes: layout.capacity_bytes(),
            max_object_bytes: self.tunable(Tunable::MaxObjectSize),
            directories: store.totals().directories,
            pinned_objects: store.totals().pinned_files,
            pinned_bytes: store.segments().pinned_bytes,
            oldest_object_seconds: store.oldest_change().map(|time| self.now().since(time).as_secs()),
            hits: counters.hits,
            misses: counters.misses,
            evictions: counters.evictions,
            expirations: counters.expirations,
            invalidations: counters.invalidations,
            damaged_objects: stored.damaged_files + counters.damaged,
            failed_objects: counters.failures,
            overflowed_objects: counters.overflows,
            overflow_bytes: self.overflow.used_bytes(),
            unrecognised_objects: counters.unrecognised,
            pending_changes: self.invalidator.log().pending() as u64,
            repairing: store.is_repairing(),
            graph_edges: store.totals().edges,
            graph_files: store.totals().sources,
            tunables: Tunable::ALL.map(|(name, tunable)| (name, self.tunable(tunable))).into(),
            transaction_log_records: logged.written,
            transaction_log_dropped: logged.dropped,
            index_slots: layout.slots(),
            index_bytes: index::ram_bytes(layout),
            store_reads: traffic.reads.load(Relaxed),
            store_read_bytes: traffic.read_bytes.load(Relaxed),
            store_writes: traffic.writes.load(Relaxed),
            store_written_bytes: traffic.written_bytes.load(Relaxed),
            store_syncs: traffic.syncs.load(Relaxed),
            store_errors: traffic.errors.load(Relaxed),
            copied_bytes: counters.copied_bytes,
            log_bytes: u64::from(layout.segment_count()) * u64::from(layout.segment_bytes()),
            log_written_bytes: store.consumed_bytes(),
            memory_bytes: store.budget().memory_bytes,
            catalog_bytes: stored.catalog_bytes,
            memory_tier_hits: stored.memory_tier_hits,
            read_waits: counters.read_waits,
            prefetched_blocks: media.prefetched_blocks,
            block_hits: media.hits,
            block_bytes: media.size_bytes,
            stream_intervals: media.entities.intervals,
            stream_runs: media.entities.runs,
            stream_whole_files: media.entities.wholes,
            nodes: self.nodes.count() as u64,
            drafts: self.drafts.inos().len() as u64,
            dirty_bytes: self.drafts.dirty_bytes() as u64,
            held_bytes: store.segments().held_bytes,
        }
    }
}
