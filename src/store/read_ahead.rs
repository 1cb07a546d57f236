//! Reading from the disk what a fast sequential reader will ask for next.
//!
//! The kernel asks for one window at a time, so the disk would rest while a window is verified and copied. A wider window
//! would cost every reader page cache. Nothing here is verified, and a `ReadRequest` that has gone stale matches no request.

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
use super::reader::{ReadBuffer, ReadRequest};
use super::record::{self, Extent};
use super::{Store, Stored};
use crate::time::Time;

/// A smaller request is not the kernel's full window.
const MIN_REQUEST_BYTES: u64 = 512 << 10;
/// A slower reader waits little for the disk, and would keep a buffer for long.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
const MAX_RECENT: usize = 8;
/// The most requests that are read ahead. A disk needs several under way, but the depth grows one at a time.
const MAX_DEPTH: u64 = 3;
const MAX_READS: usize = 6;
/// About the most RAM that one read takes.
const BUFFER_BYTES: usize = 1 << 20;

/// A read that the first thread to come makes. Any other waits for it.
pub(crate) struct SharedRead {
    pub request: ReadRequest,
    buffer: Mutex<Option<Buffer>>,
    read_buffer: OnceLock<ReadBuffer>,
}

impl SharedRead {
    pub(crate) fn new(request: ReadRequest, buffer: Option<Buffer>) -> Arc<Self> {
        Arc::new(Self { request, buffer: Mutex::new(buffer), read_buffer: OnceLock::new() })
    }

    pub(crate) fn run(&self, disks: &Disks) -> ReadBuffer {
        let perform = || match self.buffer.lock().take() {
            Some(buffer) => self.request.perform_in(disks, buffer),
            None => self.request.perform(disks),
        };
        self.read_buffer.get_or_init(perform).clone()
    }
}

struct Planned {
    read: Arc<SharedRead>,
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

pub(crate) struct ReadAhead {
    recent: VecDeque<Track>,
    planned: Vec<Planned>,
    most: usize,
}

impl ReadAhead {
    pub(super) fn new(budget: Budget) -> Self {
        let most = (budget.ahead_bytes / BUFFER_BYTES).min(MAX_READS);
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

    pub(crate) fn start_one(&mut self) -> Option<Arc<SharedRead>> {
        let planned = self.planned.iter_mut().find(|planned| !planned.is_started)?;
        planned.is_started = true;
        Some(Arc::clone(&planned.read))
    }

    pub(crate) fn take(&mut self, request: ReadRequest) -> Option<Arc<SharedRead>> {
        Some(self.planned.extract_if(.., |planned| planned.read.request == request).next()?.read)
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
        let Backing { read_ahead, log, reader, .. } = &mut self.backing;
        let len_bytes = bytes.end - bytes.start;
        if len_bytes < MIN_REQUEST_BYTES || !read_ahead.follow(stored.head.ino, &bytes, now) {
            return;
        }
        let track = &mut read_ahead.recent[0];
        while track.planned_end < stored.head.size_bytes.min(bytes.end + track.depth * len_bytes) {
            let extents = record::slices(&stored.head.extents, track.planned_end..track.planned_end + len_bytes);
            let request = |extent: Extent| {
                log.request(extent.chunk.plus(extent.checksummed_range().start), extent.checksummed_range().len())
            };
            let is_needed =
                |request: &ReadRequest| !reader.read_cache.holds((request.version, request.spot), request.len_bytes);
            let requests: Vec<_> = extents.filter_map(request).filter(is_needed).take(MAX_READS + 1).collect();
            if read_ahead.planned.len() + requests.len() > read_ahead.most {
                return;
            }
            let reads = requests.into_iter().map(|request| SharedRead::new(request, log.buffer_for(request)));
            read_ahead.planned.extend(reads.map(|read| Planned { read, is_started: false, is_old: false }));
            track.planned_end += len_bytes;
        }
    }
}
