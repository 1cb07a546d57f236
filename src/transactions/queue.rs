//! Lines on their way to the writer. The lock is never held during I/O.

use std::mem;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Counts, Record};

/// Several thousand records. The writer holds as much again.
pub(super) const MAX_QUEUED_BYTES: usize = 512 << 10;
/// From here on a flush is due however few the records, which leaves room for those that come while it starts.
const FLUSH_BYTES: usize = MAX_QUEUED_BYTES / 4;
const MAX_DELAY: Duration = Duration::from_secs(1);

pub(super) struct Queue {
    records_per_flush: u64,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    records: u64,
    must_reopen: bool,
    must_close: bool,
    counts: Counts,
}

/// What the writer does after writing a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Continue,
    Reopen,
    Close,
}

impl State {
    fn is_interrupted(&self) -> bool {
        self.must_reopen || self.must_close
    }
}

impl Queue {
    pub(super) fn new(records_per_flush: NonZeroU32) -> Self {
        Self { records_per_flush: records_per_flush.get().into(), state: Mutex::default(), changed: Condvar::new() }
    }

    pub(super) fn add(&self, record: &Record<'_>) {
        let mut state = self.state.lock();
        if state.lines.len() >= MAX_QUEUED_BYTES {
            state.counts.dropped += 1;
            return;
        }
        record.encode(&mut state.lines);
        state.records += 1;
        // The first record starts the writer's timer.
        if state.records == 1 || self.is_due(&state) {
            self.changed.notify_one();
        }
    }

    fn is_due(&self, state: &State) -> bool {
        state.records >= self.records_per_flush || state.lines.len() >= FLUSH_BYTES || state.is_interrupted()
    }

    /// Waits until a flush is due, and replaces `batch` with its lines.
    pub(super) fn take(&self, batch: &mut Vec<u8>) -> Next {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.records == 0 && !state.is_interrupted());
        self.changed.wait_while_until(&mut state, |state| !self.is_due(state), Instant::now() + MAX_DELAY);
        batch.clear();
        mem::swap(batch, &mut state.lines);
        state.records = 0;
        match (state.must_close, mem::take(&mut state.must_reopen)) {
            (true, _) => Next::Close,
            (false, true) => Next::Reopen,
            (false, false) => Next::Continue,
        }
    }

    pub(super) fn ask_to_reopen(&self) {
        self.state.lock().must_reopen = true;
        self.changed.notify_one();
    }

    pub(super) fn ask_to_close(&self) {
        self.state.lock().must_close = true;
        self.changed.notify_one();
    }

    /// Whether the writer has something better to do than to wait for a reader.
    pub(super) fn is_interrupted(&self) -> bool {
        self.state.lock().is_interrupted()
    }

    pub(super) fn count(&self, written: &[u8], dropped: &[u8]) {
        let [written, dropped] = [written, dropped].map(|lines| lines.iter().filter(|&&byte| byte == b'\n').count());
        let counts = &mut self.state.lock().counts;
        counts.written += written as u64;
        counts.dropped += dropped as u64;
    }

    pub(super) fn counts(&self) -> Counts {
        self.state.lock().counts
    }
}
