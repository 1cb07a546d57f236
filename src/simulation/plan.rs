//! What a seed stands for: a store, a workload and a kind of fault.

use std::hash::DefaultHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use fastrand::Rng;

use super::disk::{Machine, Platter};
use crate::engine::Engine;
use crate::error::Result;
use crate::policy::Retention;
use crate::store::checksum::Secret;
use crate::store::geometry::{Geometry, IndexKind, Shape};
use crate::store::layout::Layout;
use crate::store::volume::Volume;
use crate::time::{Clock, Time};
use crate::tree::{Caller, NewFile, Settings};

pub(super) const CALLER: Caller = Caller { uid: 0, gid: 0, pid: 1 };
pub(super) const NEW_FILE: NewFile<'static> = NewFile { mode: libc::S_IFREG | 0o644, rdev: 0, target: &[] };

/// What goes wrong in a run, beside crashes and clock jumps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    None,
    /// Flipped bits, and blocks that give `EIO` when read.
    Damage,
    FailedWrites,
    FailedSync,
    /// The store is sparse, and the filesystem beneath it runs out of space.
    FullHost,
}

/// A safeguard that is taken away, to see the simulation fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sabotage {
    /// The disk ignores the sync that follows a write to the log.
    RecordSync,
    /// The disk ignores the sync that follows a write to the journal.
    JournalSync,
    /// Reads do not verify checksums.
    Checksum,
    /// The engine is told that a write has failed, though none has.
    FalseFailure,
    /// The model is not told which files were damaged.
    UntoldDamage,
    /// The kernel never hears which files an invalidation has removed.
    LostNotifications,
    /// The kernel trusts every name for ever.
    EndlessNames,
    /// The engine never receives a FORGET.
    LostForgets,
    /// The engine is told to forget a file that is open.
    EarlyForget,
}

/// What stands between the user and the engine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum KernelKind {
    /// As in the library, no name is cached and each close is known at once.
    Absent,
    /// Before Linux 6.18 a probe has to drop names.
    DropsNames,
    /// A probe evicts unused inodes directly, which needs no lock of a directory.
    Prunes,
}

#[derive(Clone)]
pub(super) struct Plan {
    pub seed: u64,
    pub layout: Layout,
    pub fault: Fault,
    pub kernel: KernelKind,
    pub sabotage: Option<Sabotage>,
    pub steps: u32,
    /// Whether to hash all that is written.
    pub keeps_digest: bool,
    /// The power is cut after one write in this many.
    pub cut_odds: u32,
    /// How many different names the files of a directory are given.
    pub names: u32,
    pub large_percent: u32,
    pub large_bytes: usize,
    pub retention: Retention,
    pub memory_bytes: u64,
}

impl Plan {
    /// Any 42 seeds in a row pair each index with each fault.
    pub(super) fn new(seed: u64, cut_odds: u32) -> Self {
        use Fault::{Damage, FailedSync, FailedWrites, FullHost, None};
        use KernelKind::{Absent, DropsNames, Prunes};
        use Retention::{Fifo, Lru, Resource, S3Fifo};
        let mut rng = Rng::with_seed(seed);
        let fault = [None, Damage, FailedWrites, None, FailedSync, FullHost, None][seed as usize % 7];
        let (index, sparse) = (Some(IndexKind::ALL[seed as usize % 6]), fault == FullHost);
        let object_bytes = rng.choice([16 << 10, 64 << 10, 256 << 10]);
        let shape = Shape { size_bytes: vec![32 << 20], index, object_bytes, sparse, ..Shape::default() };
        let (disks, secret) = (1 + usize::from(rng.u8(..3) == 0), Secret(rng.u128(..).to_le_bytes()));
        let mut geometry = Geometry::new(&shape, disks, secret).expect("a valid shape");
        (geometry.index.block_bytes, geometry.index.prefetch) = (4096 << rng.u8(..2), rng.u8(..4) == 0);
        // Most stores are below the size that a user may choose, so that a short run reuses each segment many times.
        if rng.u8(..8) > 0 {
            geometry.disk_bytes.fill(if disks == 1 { 10 << 20 } else { 7 << 20 });
            geometry.object_bytes = geometry.object_bytes.max(64 << 10);
        }
        Self {
            seed,
            fault,
            sabotage: Option::None,
            steps: 1200,
            keeps_digest: false,
            cut_odds,
            names: rng.u32(8..40),
            large_percent: rng.u32(5..50),
            large_bytes: geometry.total_bytes() as usize / 12,
            retention: [S3Fifo, S3Fifo, Fifo, Lru, Resource][seed as usize % 5],
            kernel: [Absent, DropsNames, DropsNames, Prunes, Prunes][rng.usize(..5)],
            memory_bytes: 8 << 20,
            layout: Layout::new(geometry),
        }
    }

    /// Sets up the disks that the run itself works on, as opposed to the copies at its crash points.
    pub(super) fn machine(&self, platters: Vec<Platter>, seed: u64) -> Arc<Machine> {
        let machine = Machine::new(platters, seed);
        machine.rack.lock().digest = self.keeps_digest.then(DefaultHasher::new);
        machine
    }

    pub(super) fn mount(&self, machine: &Arc<Machine>, clock: &Arc<TestClock>) -> Result<Arc<Engine>> {
        self.open(machine.volume(&self.layout), clock)
    }

    pub(super) fn open(&self, volume: Volume, clock: &Arc<TestClock>) -> Result<Arc<Engine>> {
        let (memory_bytes, retention, clock) = (self.memory_bytes, self.retention, clock.clone());
        let settings = Settings { memory_bytes, threads: false, retention, clock, ..Settings::default() };
        Engine::open(volume, settings)
    }
}

/// A clock that moves only when it is told to.
pub(super) struct TestClock {
    millis: AtomicI64,
}

impl TestClock {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { millis: AtomicI64::new(1_800_000_000_000) })
    }

    pub(super) fn shift(&self, millis: i64) {
        self.millis.fetch_add(millis, Relaxed);
    }

    pub(super) fn secs(&self) -> i64 {
        self.now().secs
    }
}

impl Clock for TestClock {
    fn now(&self) -> Time {
        Time::from_nanos(i128::from(self.millis.load(Relaxed)) * 1_000_000)
    }
}
