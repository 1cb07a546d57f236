//! How many requests of each kind have come, and how long they took from being read to being answered.
//!
//! A thread serves one request at a time, so the running clock is thread-local, and is handed on with the request. The
//! totals are global, because a process serves one mount.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

macro_rules! operations {
    ($($operation:ident)*) => {
        #[derive(Debug, Clone, Copy)]
        pub(crate) enum Operation { $($operation),* }

        impl Operation {
            pub(crate) const ALL: &[Self] = &[$(Self::$operation),*];
        }
    };
}

operations! {
    Lookup Forget Getattr Setattr Readlink Mknod Mkdir Unlink Rmdir Symlink Rename Link Open Read Write Flush Release Fsync
    Opendir Readdir Releasedir Fsyncdir Statfs Setxattr Getxattr Listxattr Removexattr Create Fallocate
}

const OPERATION_COUNT: usize = Operation::ALL.len();

impl Operation {
    pub(crate) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// The upper ends of the buckets, from a reply out of RAM to a wait for a slow disk.
pub(crate) const BOUNDS_MICROS: [u64; 14] =
    [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 25_000, 100_000, 1_000_000, 10_000_000];

struct Histogram {
    /// The last bucket has no upper end.
    counts: [AtomicU64; BOUNDS_MICROS.len() + 1],
    sum_nanos: AtomicU64,
}

static COUNTS: [AtomicU64; OPERATION_COUNT] = [const { AtomicU64::new(0) }; OPERATION_COUNT];
static HISTOGRAMS: [Histogram; OPERATION_COUNT] = [const {
    Histogram { counts: [const { AtomicU64::new(0) }; BOUNDS_MICROS.len() + 1], sum_nanos: AtomicU64::new(0) }
}; OPERATION_COUNT];

thread_local! {
    static RUNNING: Cell<Option<(Operation, Instant)>> = const { Cell::new(None) };
}

/// Requests that have no reply, or one that is ready at once, are not timed.
pub(crate) fn is_timed(operation: Operation) -> bool {
    use Operation::{Flush, Forget, Link, Open, Opendir, Release, Releasedir, Statfs};
    !matches!(operation, Forget | Link | Open | Flush | Release | Opendir | Releasedir | Statfs)
}

pub(crate) fn counts() -> BTreeMap<String, u64> {
    Operation::ALL.iter().zip(&COUNTS).map(|(operation, count)| (operation.name(), count.load(Relaxed))).collect()
}

/// Counts a request that this thread has just read, and starts its clock.
pub(super) fn begin(operation: Operation) {
    COUNTS[operation as usize].fetch_add(1, Relaxed);
    RUNNING.set(is_timed(operation).then(|| (operation, Instant::now())));
}

/// Records the time that this thread's request has taken. Call it just before the reply.
pub(crate) fn stop_clock() {
    let Some((operation, start)) = RUNNING.take() else { return };
    let (histogram, nanos) = (&HISTOGRAMS[operation as usize], start.elapsed().as_nanos() as u64);
    histogram.counts[BOUNDS_MICROS.partition_point(|micros| micros * 1000 < nanos)].fetch_add(1, Relaxed);
    histogram.sum_nanos.fetch_add(nanos, Relaxed);
}

/// The clock of a request that another thread will answer.
pub(crate) struct Clock(Option<(Operation, Instant)>);

pub(crate) fn take_clock() -> Clock {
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
