//! Bytes on disk. A `Store` lives under the engine's lock, and knows nothing of which files are open.

mod ages;
mod backing;
pub(crate) mod backlog;
pub(crate) mod budget;
mod catalog;
pub(crate) mod check;
pub(crate) mod checksum;
pub(crate) mod commit;
mod contents;
pub(crate) mod device;
pub(crate) mod directories;
pub(crate) mod disks;
mod files;
pub(crate) mod geometry;
pub(crate) mod graph;
pub(crate) mod head_location;
pub(crate) mod ids;
pub(crate) mod index;
pub(crate) mod index_option;
pub(crate) mod layout;
pub(crate) mod listings;
pub(crate) mod log;
pub(crate) mod media_cache;
pub(crate) mod meta;
pub(crate) mod overflow;
mod pages;
mod pin_audit;
mod read_ahead;
mod read_cache;
pub(crate) mod reader;
pub(crate) mod rebuild;
pub(crate) mod record;
mod recovery;
pub(crate) mod reserves;
pub(crate) mod settings;
pub(crate) mod succession;
pub(crate) mod superblock;
#[cfg(test)]
pub(crate) mod testing;
mod uses;
pub(crate) mod volume;

use std::sync::Arc;

use backing::Backing;
pub(crate) use backing::{Place, Stored};
pub(crate) use catalog::Row;
pub(crate) use files::{EvictionState, Found};
use ids::{Generation, Ino, Key, Stamp};
use layout::Layout;
use serde::{Deserialize, Serialize};

/// What is counted over the whole store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub files: u64,
    pub file_bytes: u64,
    pub pinned_files: u64,
    pub directories: u64,
    /// The rows of the catalog that no eviction can remove.
    pub fixed_row_bytes: u64,
    pub edges: u64,
    pub sources: u64,
    /// That of the latest invalidation.
    pub stamp: Stamp,
    pub is_rebuilding: bool,
    next_ino: u64,
    next_generation: Generation,
    dangling_entries: u64,
    /// Whether a part of the catalog still lacks its second copy.
    degraded: bool,
    /// Whether the store was closed after these were written.
    closed: bool,
    #[serde(deserialize_with = "record::or_default")]
    pin_audit: pin_audit::PinAudit,
}

impl Totals {
    fn are_in_range(&self) -> bool {
        let Self { files, file_bytes, pinned_files, directories, fixed_row_bytes, edges, sources, .. } = *self;
        let counts = [files, file_bytes, pinned_files, directories, fixed_row_bytes, edges, sources];
        counts
            .into_iter()
            .chain([self.stamp.0, self.next_ino, self.next_generation.0])
            .all(|count| count < ids::MAX_COUNT)
    }
}

/// What the stats report of a store, beside its totals and its disks' traffic.
pub(crate) struct StoreStats {
    pub damaged_files: u64,
    pub catalog_bytes: u64,
    pub memory_tier_hits: u64,
}

pub(crate) struct Store {
    backing: Backing,
    index: Box<dyn index::Index>,
    totals: Totals,
    /// The totals in the catalog.
    saved_totals: Totals,
    budget: budget::Budget,
    /// Files dropped for damage since the store was opened.
    damaged_files: u64,
    /// No row of an expiration group comes before this one. `None` if there is none at all.
    expiries_from: Option<Row>,
    may_have_unused_sources: bool,
    may_have_empty_dirs: bool,
}

impl Store {
    pub(crate) fn layout(&self) -> &Layout {
        &self.backing.disks.layout
    }

    pub(crate) fn segments(&self) -> &log::Segments {
        &self.backing.log.segments
    }

    pub(crate) fn key(&self, parent: Ino, name: &[u8]) -> Key {
        Key::new(self.backing.disks.secret(), parent, name)
    }

    pub(crate) fn next_ino(&self) -> Ino {
        Ino(self.totals.next_ino)
    }

    pub(crate) fn new_ino(&mut self) -> Ino {
        self.totals.next_ino += 1;
        Ino(self.totals.next_ino - 1)
    }

    pub(crate) fn disks(&self) -> &Arc<disks::Disks> {
        &self.backing.disks
    }

    pub(crate) fn totals(&self) -> &Totals {
        &self.totals
    }

    pub(crate) fn budget(&self) -> &budget::Budget {
        &self.budget
    }

    pub(crate) fn stats(&self) -> StoreStats {
        let catalog_segments = self.backing.catalog.runs().iter().flat_map(|run| run.segments()).count() as u64;
        StoreStats {
            damaged_files: self.damaged_files,
            catalog_bytes: catalog_segments * u64::from(self.layout().segment_bytes()),
            memory_tier_hits: self.backing.reader.read_cache.hits,
        }
    }
}
