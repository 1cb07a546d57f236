//! Bursts of work in a full store, which must leave its commits their room.

use super::Bench;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::engine::{Ending, Task};
use crate::policy::Queue;
use crate::simulation::plan::{CALLER, NEW_FILE, Plan};
use crate::store::commit::Host;
use crate::store::ids::{Ino, Key};
use crate::store::log::Stream;
use crate::store::meta::Weight;
use crate::tree::Caller;

impl Bench {
    fn fill(&self) {
        let body = vec![1; 100 << 10];
        for nth in 0..self.plan.layout.geometry.total_bytes() / body.len() as u64 {
            self.close(self.write(&format!("filler{nth}"), &body));
        }
        self.engine.sync().unwrap();
    }

    fn assert_still_stores(&self) {
        self.engine.commit().unwrap();
        self.engine.fsync(self.write("after", b"kept")).unwrap();
        assert_eq!(self.after_power_cut(self.platters(), 0).read("after").unwrap(), b"kept");
    }

    /// Makes a store of the usual size, which has room for what these tests pin.
    fn large() -> Self {
        Self::of(
            (0..).map(|seed| Plan::new(seed, 1)).find(|plan| plan.layout.geometry.disk_bytes == [32 << 20]).unwrap(),
        )
    }
}

/// The rows of these files are more than the free segments of the full store can take at once.
fn with_heavy_files() -> (Bench, Ino) {
    let (bench, mut rng) = (Bench::large(), fastrand::Rng::with_seed(1));
    let directory = bench.engine.mutate(|tree| tree.make_directory(Ino::ROOT, b"d", 0o755, CALLER)).unwrap().ino;
    for name in (0..32).map(|nth| nth.to_string()) {
        let ino = bench.engine.mutate(|tree| tree.create(directory, name.as_bytes(), NEW_FILE, CALLER)).unwrap().ino;
        let ids: Vec<_> = (0..1024).map(|_| format!("/{:019x}", rng.u64(..))).collect();
        for (name, value) in [("pin", "1"), ("depends", &ids.join(",")), ("ttl", "10")] {
            bench.set(ino, &format!("user.cache.{name}"), value);
        }
        bench.close(ino);
    }
    bench.fill();
    (bench, directory)
}

#[test]
fn a_sweep_of_files_with_many_dependencies_is_committed_in_parts() {
    let (bench, _) = with_heavy_files();
    bench.clock.shift(20_000);
    bench.engine.step(Task::Tick);
    bench.engine.step(Task::Sweep);
    bench.assert_still_stores();
}

#[test]
fn so_is_a_listing_that_removes_them() {
    let (bench, parent) = with_heavy_files();
    bench.engine.mutate(|tree| tree.execute(&Command::Purge(b"/d"[..].into()), &RemovedCount::default())).unwrap();
    assert!(bench.engine.mutate(|tree| tree.list(Key { parent, hash: 0 }, 100)).unwrap().is_empty());
    bench.assert_still_stores();
}

/// One command here changes more rows than the free segments hold.
#[test]
fn a_commit_that_outgrows_the_free_segments_evicts_and_risks_no_pinned_file() {
    let bench = Bench::large();
    bench.fill();
    let kept = bench.write("kept", b"pinned");
    bench.set(kept, "user.cache.pin", "1");
    let link = |nth: u32| Command::Link { from: b"hub"[..].into(), to: nth.to_string().into(), weight: Weight::ONE };
    bench.engine.execute(&(0..40_000).map(link).collect::<Vec<_>>(), &RemovedCount::default()).unwrap();
    bench.engine.fsync(kept).unwrap();
    bench.engine.mutate(|tree| tree.execute(&Command::Forget(b"hub"[..].into()), &RemovedCount::default())).unwrap();
    bench.machine.rack.lock().cut_odds = Some(3);
    assert!(!bench.engine.step(Task::Commit) && bench.engine.locked(|store| store.is_overdrawn()));
    bench.engine.commit().unwrap();
    let cuts = std::mem::take(&mut bench.machine.rack.lock().cuts);
    for (seed, cut) in (0..).zip(cuts) {
        let after = bench.after_power_cut(cut, seed);
        assert_eq!(after.read("kept").unwrap(), b"pinned");
        let mut fillers = (0..400).filter_map(|nth| after.read(&format!("filler{nth}")));
        assert!(fillers.all(|body| body == [1; 100 << 10]));
    }
    bench.assert_still_stores();
}

#[test]
fn the_times_of_directories_with_large_attributes_are_committed_in_parts() {
    let bench = Bench::large();
    let make = |nth: u32| {
        let name = nth.to_string();
        let ino =
            bench.engine.mutate(|tree| tree.make_directory(Ino::ROOT, name.as_bytes(), 0o755, CALLER)).unwrap().ino;
        bench.set(ino, "user.large", &"x".repeat(32_000));
        ino
    };
    let directories: Vec<_> = (0..40).map(make).collect();
    bench.fill();
    bench.clock.shift(5000);
    for &ino in &directories {
        bench.close(bench.engine.mutate(|tree| tree.create(ino, b"new", NEW_FILE, CALLER)).unwrap().ino);
    }
    bench.engine.sync().unwrap();
    bench.assert_still_stores();
    bench.engine.close(Ending::Unmounted).unwrap();
    let after = bench.after_power_cut(bench.platters(), 0);
    for ino in directories {
        assert_eq!(after.engine.read(|tree| tree.stat(ino)).unwrap().mtime.secs, bench.clock.secs());
    }
}

#[test]
fn pinned_members_of_a_group_wait_for_room_together() {
    let bench = Bench::large();
    let inos = ["swap.state.1", "swap.state.2"].map(|name| {
        let ino = bench.write(name, b"old");
        bench.set(ino, "user.cache.group", "pair");
        bench.engine.fsync(ino).unwrap();
        ino
    });
    inos.iter().for_each(|&ino| bench.set(ino, "user.colour", "teal"));
    bench.engine.locked(|store| {
        let log = &mut store.internals().0.log;
        while log.segments.take_pair().is_ok() {}
        log.close_segments();
        _ = log.reserve(Stream { disk: 0, queue: Queue::Low }, 1, 1);
    });
    inos.into_iter().for_each(|ino| bench.close(ino));
    assert_eq!(bench.engine.sync().unwrap_err().errno(), libc::ENOSPC);
}

#[test]
fn a_group_takes_in_no_file_of_another_user() {
    let bench = Bench::large();
    let place = |ino| bench.engine.mutate(|tree| tree.attribute(ino, b"user.cache.location")).unwrap();
    let mine = bench.write("mine", &[1; 40 << 10]);
    bench.set(mine, "user.cache.group", "page");
    bench.engine.fsync(mine).unwrap();
    let (before, stranger) = (place(mine), Caller { uid: 1000, ..CALLER });
    let theirs = bench.engine.mutate(|tree| tree.create(Ino::ROOT, b"theirs", NEW_FILE, stranger)).unwrap().ino;
    bench.set(theirs, "user.cache.group", "page");
    bench.engine.fsync(theirs).unwrap();
    assert_eq!(place(mine), before);
}

#[test]
fn a_disk_that_cannot_sync_gives_no_segment_ahead_of_its_commit() {
    let bench = Bench::large();
    bench.fill();
    let stored = |bench: &Bench| (0..400).filter(|nth| bench.read(&format!("filler{nth}")).is_some()).count();
    let before = stored(&bench.after_power_cut(bench.platters(), 0));
    for name in (0..400).map(|nth| format!("filler{nth}")).filter(|name| bench.read(name).is_some()) {
        bench.engine.mutate(|tree| tree.unlink(Ino::ROOT, name.as_bytes())).unwrap();
    }
    bench.machine.rack.lock().fails_next_sync = true;
    bench.engine.commit().unwrap_err();
    bench.engine.locked(|store| while store.internals().0.log.segments.take_pair().is_ok() {});
    bench.engine.commit().unwrap_err();
    assert_eq!(stored(&bench.after_power_cut(bench.platters(), 0)), before);
}
