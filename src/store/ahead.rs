//! Reading from the disk what a fast sequential reader will ask for next.
//!
//! The kernel asks for one window at a time, so the disk would rest while a window is verified and copied. A wider window
//! would cost every reader page cache. Nothing here is verified, and a `Fetch` that has gone stale matches no request.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::backing::Backing;
use super::budget::Budget;
use super::device::Buffer;
use super::disks::Disks;
use super::ids::Ino;
use super::reader::{Fetch, Loan};
use super::record::{self, Extent};
use super::{Store, Stored};
use crate::time::Time;

/// A smaller request is not the kernel's full window.
const MIN_REQUEST_BYTES: u64 = 512 << 10;
/// A slower reader waits little for the disk, and would keep a buffer for long.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
const MAX_RECENT: usize = 8;
/// In requests. A disk needs several under way to reach its speed, but a reader earns them one by one.
const MAX_DEPTH: u64 = 3;
const MAX_ERRANDS: usize = 6;
/// About the most that one takes.
const BUFFER_BYTES: usize = 1 << 20;

/// A read that the first thread to come makes. Any other waits for it.
pub(crate) struct Errand {
    pub fetch: Fetch,
    buffer: Mutex<Option<Buffer>>,
    loan: OnceLock<Loan>,
}

impl Errand {
    pub(crate) fn new(fetch: Fetch, buffer: Option<Buffer>) -> Arc<Self> {
        Arc::new(Self { fetch, buffer: Mutex::new(buffer), loan: OnceLock::new() })
    }

    pub(crate) fn run(&self, disks: &Disks) -> Loan {
        let perform = || match self.buffer.lock().take() {
            Some(buffer) => self.fetch.perform_in(disks, buffer),
            None => self.fetch.perform(disks),
        };
        self.loan.get_or_init(perform).clone()
    }
}

struct Planned {
    errand: Arc<Errand>,
    is_started: bool,
    is_old: bool,
}

/// A reader, as its last large request shows it.
struct Track {
    ino: Ino,
    end: u64,
    /// Up to here its reads have been planned or made.
    planned_end: u64,
    time: Time,
    depth: u64,
}

pub(crate) struct Ahead {
    recent: VecDeque<Track>,
    planned: Vec<Planned>,
    most: usize,
}

impl Ahead {
    pub(super) fn new(budget: Budget) -> Self {
        let most = (budget.ahead_bytes / BUFFER_BYTES).min(MAX_ERRANDS);
        Self { recent: VecDeque::new(), planned: Vec::new(), most }
    }

    /// Puts the reader's track first, and returns whether it is going on quickly. Requests can overtake each other.
    fn follow(&mut self, ino: Ino, bytes: &Range<u64>, now: Time) -> bool {
        let is_near =
            |track: &Track| track.ino == ino && track.end.abs_diff(bytes.start) <= 2 * (bytes.end - bytes.start);
        let last = self.recent.iter().position(is_near).and_then(|nth| self.recent.remove(nth));
        let goes_on =
            last.as_ref().is_some_and(|last| last.end == bytes.start && now.since(last.time) <= LONGEST_PAUSE);
        let (end, planned_end, depth) = last.map_or((0, 0, 0), |last| (last.end, last.planned_end, last.depth));
        self.recent.truncate(MAX_RECENT - 1);
        self.recent.push_front(Track {
            ino,
            end: end.max(bytes.end),
            planned_end: planned_end.max(bytes.end),
            time: now,
            depth: MAX_DEPTH.min(depth + u64::from(goes_on)),
        });
        goes_on
    }

    pub(crate) fn has_unstarted(&self) -> bool {
        self.planned.iter().any(|planned| !planned.is_started)
    }

    pub(crate) fn start_one(&mut self) -> Option<Arc<Errand>> {
        let planned = self.planned.iter_mut().find(|planned| !planned.is_started)?;
        planned.is_started = true;
        Some(Arc::clone(&planned.errand))
    }

    pub(crate) fn take(&mut self, fetch: Fetch) -> Option<Arc<Errand>> {
        self.planned.extract_if(.., |planned| planned.errand.fetch == fetch).next().map(|planned| planned.errand)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.planned.is_empty()
    }

    /// Drops what nobody has come for since the last call.
    pub(crate) fn review(&mut self) {
        self.planned.retain_mut(|planned| !std::mem::replace(&mut planned.is_old, true));
    }
}

impl Store {
    /// Learns from a request for `bytes` of a file, before it is served.
    pub(crate) fn look_ahead(&mut self, stored: &Stored, bytes: Range<u64>, now: Time) {
        let Backing { ahead, log, reader, .. } = &mut self.backing;
        let len_bytes = bytes.end - bytes.start;
        if len_bytes < MIN_REQUEST_BYTES || !ahead.follow(stored.head.ino, &bytes, now) {
            return;
        }
        let track = &mut ahead.recent[0];
        while track.planned_end < stored.head.size_bytes.min(bytes.end + track.depth * len_bytes) {
            let extents = record::slices(&stored.head.extents, track.planned_end..track.planned_end + len_bytes);
            let fetch =
                |extent: Extent| log.fetch(extent.chunk.plus(extent.sealed_range().start), extent.sealed_range().len());
            let is_needed = |fetch: &Fetch| !reader.tier.holds((fetch.version, fetch.spot), fetch.len_bytes);
            let fetches: Vec<_> = extents.filter_map(fetch).filter(is_needed).take(MAX_ERRANDS + 1).collect();
            if ahead.planned.len() + fetches.len() > ahead.most {
                return;
            }
            let errands = fetches.into_iter().map(|fetch| Errand::new(fetch, log.buffer_for(fetch)));
            ahead.planned.extend(errands.map(|errand| Planned { errand, is_started: false, is_old: false }));
            track.planned_end += len_bytes;
        }
    }
}
