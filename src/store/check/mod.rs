//! Verifying a store without changing it.
//!
//! Finding damage changes rows, as it does on a mount, but nothing is ever committed: the changes stay in RAM.

mod contents;

use std::sync::Arc;

use serde::Serialize;

use super::Store;
use super::budget::Budget;
use super::catalog::{Health, Journal};
use super::disks::Disks;
use super::ids::Key;
use super::volume::{StorePaths, Volume};
use crate::error::Result;

const MEMORY_BYTES: u64 = 32 << 20;
/// With more changed rows than this, the store is loaded afresh.
const MAX_CHANGED_BYTES: usize = 16 << 20;

/// The damage to things that are stored twice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Twins {
    pub one_copy: u64,
    pub both_copies: u64,
}

impl Twins {
    pub(crate) fn note(&mut self, is_sound: [bool; 2]) {
        self.one_copy += u64::from(is_sound[0] != is_sound[1]);
        self.both_copies += u64::from(is_sound == [false; 2]);
    }
}

/// All is zero in a sound store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Damage {
    pub superblocks: u64,
    pub checkpoints: u64,
    pub journal_frames: Twins,
    pub catalog_pages: Twins,
    /// Heads that the index or the catalog leads to, and that fail their checksums.
    pub heads: u64,
    /// Listed files that lack their heads or a part of their bodies.
    pub files: u64,
    /// Places where the lists, the index and the totals contradict each other.
    pub disagreements: u64,
    /// Whether a mount had found damage, and ended before it was mended.
    pub unfinished_repair: bool,
}

impl Damage {
    pub(crate) fn is_none(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Findings {
    /// What the totals say. A lost page of the catalog can hide files, which then count as neither sound nor damaged.
    pub recorded_files: u64,
    /// These three count what is sound.
    pub files: u64,
    pub bytes: u64,
    pub directories: u64,
    pub damage: Damage,
    /// The first few.
    pub damaged_paths: Vec<String>,
    /// Files whose heads are sound and whose bodies are not; past a bound, not all of them.
    #[serde(skip)]
    pub damaged_bodies: Vec<Key>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Catalog,
    Index,
    Files,
}

/// Is told how much of a stage is done, and of how much.
pub(crate) type Progress<'a> = &'a dyn Fn(Stage, u64, u64);

/// Reads all of a store that is in use for anything. Its files are opened for reading only.
pub(crate) fn check(paths: &StorePaths, progress: Progress<'_>) -> Result<Findings> {
    let (volume, superblocks) = Volume::open_read_only(paths)?;
    let (store, journal) = load(&Disks::new(&volume))?;
    let unfinished_repair = store.totals.is_rebuilding || store.totals.degraded || store.needs_scrub();
    let (checkpoints, journal_frames) = journal.verify(store.totals.closed)?;
    let catalog_pages = store.backing.catalog.verify(|done, all| progress(Stage::Catalog, done, all))?;
    let damage =
        Damage { superblocks, checkpoints, journal_frames, catalog_pages, unfinished_repair, ..Damage::default() };
    let replayed_bytes = store.backing.catalog.changed_bytes();
    let mut checker = Checker { store, replayed_bytes, findings: Findings { damage, ..Findings::default() }, progress };
    checker.check_contents()?;
    Ok(checker.findings)
}

fn load(disks: &Arc<Disks>) -> Result<(Store, Journal)> {
    Store::recover(disks, Budget::new(MEMORY_BYTES, &disks.layout), &[])
}

struct Checker<'a> {
    store: Store,
    /// The RAM of the rows from the journal.
    replayed_bytes: usize,
    findings: Findings,
    progress: Progress<'a>,
}

impl Checker<'_> {
    /// Forgets what finding damage has changed, if that has come to more than `allowed_bytes`.
    fn shed_changes(&mut self, allowed_bytes: usize) -> Result<()> {
        if self.store.backing.catalog.changed_bytes() > self.replayed_bytes + allowed_bytes {
            self.store = load(&self.store.backing.disks)?.0;
        }
        // With this at zero no lookup removes a name from a listing, and it counts the heads lost from here on.
        self.store.backing.dangling_entries = 0;
        Ok(())
    }
}

impl Store {
    /// Starts the work that mends `damage`. Opening the store has rewritten superblocks, checkpoints and journal.
    pub(crate) fn begin_repair(&mut self, damage: &Damage) {
        match damage.catalog_pages {
            Twins { both_copies: 1.., .. } => self.backing.catalog.note(Health::Broken),
            Twins { one_copy: 1.., .. } => self.backing.catalog.note(Health::Degraded),
            _ => {}
        }
        if damage.heads + damage.files + damage.disagreements > 0 {
            self.begin_rebuild();
        }
    }
}
