//! Creating a store's first state, and loading its last one.

use std::sync::Arc;

use super::backing::Backing;
use super::budget::Budget;
use super::catalog::{Catalog, Health, Journal, List, malformed};
use super::directories::Directory;
use super::disks::Disks;
use super::ids::{Generation, Ino, SegmentId, Stamp};
use super::layout::DiskId;
use super::log::{Log, SegmentUsage, Segments};
use super::read_ahead::ReadAhead;
use super::read_cache::ReadCache;
use super::reader::Reader;
use super::{Store, Totals, index};
use crate::error::Result;

/// Inode numbers skipped after a crash: more than can have been given out since the last commit.
const INO_LEASE: u64 = 1 << 24;
const LOST_COMMITS_LEASE: u64 = 1 << 32;
/// Generations skipped at each opening, beside one for each segment: more than can have begun since the last commit.
const GENERATION_LEASE: u64 = 1024;

impl Store {
    /// An empty store. It is durable after its first commit.
    pub(crate) fn create(disks: &Arc<Disks>, budget: Budget, root: &Directory) -> Result<(Self, Journal)> {
        let (journal, catalog) = Journal::create(disks, budget.page_bytes)?;
        let mut store = Self::load(disks, budget, catalog, Generation(1), &[])?;
        store.totals.next_ino = Ino::ROOT.0 + 1;
        store.add_directory(Ino::ROOT, root);
        Ok((store, journal))
    }

    /// The last durable state, less what was on the `lost` disks. Nothing may be changed before the first commit.
    pub(crate) fn recover(disks: &Arc<Disks>, budget: Budget, lost: &[DiskId]) -> Result<(Self, Journal)> {
        // A killed daemon's last commit can be read before it is durable. Reusing what it freed would then destroy the
        // state that a power cut goes back to.
        disks.sync()?;
        let (journal, catalog, next_generation) = Journal::recover(disks, budget.page_bytes)?;
        Ok((Self::load(disks, budget, catalog, next_generation, lost)?, journal))
    }

    fn load(
        disks: &Arc<Disks>,
        budget: Budget,
        mut catalog: Catalog,
        next_generation: Generation,
        lost: &[DiskId],
    ) -> Result<Self> {
        let layout = &disks.layout;
        let mut reader = Reader::new(Arc::clone(disks), ReadCache::new(budget.read_cache_bytes)?);
        let saved_totals: Totals = catalog.get(&mut reader, &List::Totals.row())?.unwrap_or_default();
        if !saved_totals.are_in_range() {
            return Err(malformed());
        }
        let mut usages = Vec::new();
        catalog.load(List::Segment, |mut parts, usage: SegmentUsage| {
            let id = parts.number().filter(|&id| id < layout.segment_count().into())?;
            (usage.end <= layout.segment_bytes()).then(|| usages.push((SegmentId(id as u32), usage)))
        })?;
        for (id, _) in usages.extract_if(.., |(id, _)| lost.contains(&layout.disk_of(*id))) {
            catalog.delete(&List::Segment.row().number(id.0.into()));
        }
        // Reads notice only the loss of a first copy, so the catalog is told when a second one may be missing.
        if saved_totals.degraded || !lost.is_empty() {
            catalog.note(Health::Degraded);
        }
        let lost_generations = if catalog.has_lost_removals { LOST_COMMITS_LEASE } else { 0 };
        let next_generation = Generation(
            next_generation.max(saved_totals.next_generation).0
                + lost_generations
                + u64::from(layout.segment_count())
                + GENERATION_LEASE,
        );
        let in_catalog = catalog.runs().iter().flat_map(|run| run.segments());
        let segments = Segments::new(Arc::clone(disks), budget, usages, in_catalog, next_generation);
        let log = Log::new(Arc::clone(disks), segments, budget);
        let dangling_entries = if lost.is_empty() { saved_totals.dangling_entries } else { u64::MAX };
        let mut backing = Backing {
            disks: Arc::clone(disks),
            reader,
            read_ahead: ReadAhead::new(budget),
            log,
            catalog,
            dangling_entries,
            lost_heads: 0,
            slots_stay: false,
        };
        let index = index::open(&mut backing)?;
        let next_ino = saved_totals.next_ino + if saved_totals.closed { 0 } else { INO_LEASE };
        // Commits that were lost may have given out any number of inode numbers and stamps.
        let lost_count = if backing.catalog.has_lost_removals { LOST_COMMITS_LEASE } else { 0 };
        let (next_ino, stamp) = (next_ino + lost_count, Stamp(saved_totals.stamp.0 + lost_count));
        let totals = Totals { next_ino, stamp, closed: false, ..saved_totals };
        let mut first = |list: List| backing.scan::<()>(&list.row(), &list.row(), 1).map(|mut rows| rows.pop());
        let expiries_from = first(List::Expiry)?.map(|(row, ())| row);
        let (may_have_unused_sources, may_have_empty_dirs) =
            (first(List::UnusedSourceCandidate)?.is_some(), first(List::EmptyDirCandidate)?.is_some());
        Ok(Self {
            backing,
            index,
            totals,
            saved_totals,
            budget,
            damaged_files: 0,
            expiries_from,
            may_have_unused_sources,
            may_have_empty_dirs,
        })
    }
}
