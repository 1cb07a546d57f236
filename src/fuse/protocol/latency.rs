//! How long requests take, from being read to being answered.
//!
//! A thread serves one request at a time, so its clock is the thread's, and moves with it to another lane. Timing one
//! costs two readings of the clock and two additions. A process serves one mount.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::requests::{OPERATION_COUNT, Operation};

/// The upper ends of the buckets, from a reply out of RAM to a wait for a slow disk.
pub(crate) const BOUNDS_MICROS: [u64; 14] =
    [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 25_000, 100_000, 1_000_000, 10_000_000];

struct Histogram {
    /// The last has no upper end.
    counts: [AtomicU64; BOUNDS_MICROS.len() + 1],
    sum_nanos: AtomicU64,
}

static HISTOGRAMS: [Histogram; OPERATION_COUNT] = [const {
    Histogram { counts: [const { AtomicU64::new(0) }; BOUNDS_MICROS.len() + 1], sum_nanos: AtomicU64::new(0) }
}; OPERATION_COUNT];

thread_local! {
    static RUNNING: Cell<Option<(Operation, Instant)>> = const { Cell::new(None) };
}

/// The others have no reply, or one that is ready at once.
pub(crate) fn is_timed(operation: Operation) -> bool {
    use Operation::{Flush, Forget, Link, Open, Opendir, Release, Releasedir, Statfs};
    !matches!(operation, Forget | Link | Open | Flush | Release | Opendir | Releasedir | Statfs)
}

pub(crate) fn start(operation: Operation) {
    RUNNING.set(is_timed(operation).then(|| (operation, Instant::now())));
}

/// The request of this thread is being answered.
pub(crate) fn stop() {
    let Some((operation, start)) = RUNNING.take() else { return };
    let (histogram, nanos) = (&HISTOGRAMS[operation as usize], start.elapsed().as_nanos() as u64);
    histogram.counts[BOUNDS_MICROS.partition_point(|micros| micros * 1000 < nanos)].fetch_add(1, Relaxed);
    histogram.sum_nanos.fetch_add(nanos, Relaxed);
}

/// The clock of a request that another thread will answer.
pub(crate) struct Clock(Option<(Operation, Instant)>);

pub(crate) fn take() -> Clock {
    Clock(RUNNING.take())
}

impl Clock {
    pub(crate) fn resume(self) {
        RUNNING.set(self.0);
    }
}

/// The count in each bucket, and the sum of the times.
pub(crate) fn histogram(operation: Operation) -> ([u64; BOUNDS_MICROS.len() + 1], Duration) {
    let Histogram { counts, sum_nanos } = &HISTOGRAMS[operation as usize];
    (counts.each_ref().map(|count| count.load(Relaxed)), Duration::from_nanos(sum_nanos.load(Relaxed)))
}
