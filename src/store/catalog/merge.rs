//! Merging runs, a step at a time and without the engine's lock.

use std::sync::Arc;

use super::lists::Row;
use super::pages::{Health, Streamed};
use super::run::{Cursors, Run};
use super::writer::RunWriter;
use crate::error::{Error, Result};
use crate::store::ids::SegmentId;

/// More runs than this are merged whatever their sizes.
const MAX_TIERS: usize = 10;
/// Runs below this size take in newer ones at once, or each would waste most of a segment.
const SMALL_RUN_BYTES: u64 = 1 << 20;

/// How many of the newest `runs` are worth merging: none, or two and more.
///
/// A run is merged once those above it are twice its size, so each row is written a few times only. The oldest is
/// merged as soon as they have as many rows, because that is when deleted rows give their room back.
pub(super) fn worth_merging(runs: &[Arc<Run>], has_oldest: bool, segment_bytes: u32) -> usize {
    let small_bytes = SMALL_RUN_BYTES.min(u64::from(segment_bytes) / 2);
    let (mut newer_bytes, mut newer_rows, mut count) = (0, 0, 0);
    for (nth, run) in runs.iter().enumerate() {
        let outgrown =
            newer_bytes >= 2 * run.size_bytes() || has_oldest && nth + 1 == runs.len() && newer_rows >= run.rows;
        if nth > 0 && (outgrown || run.size_bytes() < small_bytes || runs.len() - nth >= MAX_TIERS) {
            count = nth + 1;
        }
        newer_bytes += run.size_bytes();
        newer_rows += run.rows;
    }
    count
}

pub(crate) struct Merge {
    /// Newest first.
    pub(super) inputs: Vec<Arc<Run>>,
    /// With nothing older left, a deleted row need not be remembered.
    pub(super) has_oldest: bool,
    /// Whether it may pass over lost pages, which makes their loss final.
    pub salvages: bool,
    pub(super) pages: Streamed,
    pub(super) cursors: Option<Cursors>,
    pub(super) writer: RunWriter,
}

impl Merge {
    pub(crate) fn input_bytes(&self) -> u64 {
        self.inputs.iter().map(|run| run.size_bytes()).sum()
    }

    /// Makes one write, and returns whether the merge is complete. It may go on after `take_pair` has failed.
    pub(crate) fn step(&mut self, take_pair: impl FnOnce() -> Result<[SegmentId; 2]>) -> Result<bool> {
        let cursors = match &mut self.cursors {
            Some(cursors) => cursors,
            none => none.insert(Cursors::seek(self.inputs.iter(), &mut self.pages, &[])?),
        };
        while self.writer.wants_rows() {
            let item = cursors.item();
            if !(self.has_oldest && matches!(item, Some((_, None)))) {
                self.writer.push(item);
            }
            if let Some(key) = item.map(|item| Row::from(item.0)) {
                cursors.pass(&mut self.pages, &key)?;
            }
        }
        if self.pages.health == Health::Broken && !self.salvages {
            return Err(Error::damaged("both copies of a page of the catalog are damaged"));
        }
        self.writer.write(take_pair)
    }
}
