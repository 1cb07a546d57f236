//! Faults that were found once, each in the few steps that show it.

use std::sync::Arc;

use fastrand::Rng;

use super::disk::{Machine, Platter};
use super::plan::{CALLER, NEW_FILE, Plan, TestClock};
use crate::cache::changes::Tally;
use crate::cache::command::Command;
use crate::policy::Queue;
use crate::store::Found;
use crate::store::catalog::List;
use crate::store::checksum::CHECKSUM_BYTES;
use crate::store::commit::Host;
use crate::store::device::BLOCK_BYTES;
use crate::store::geometry::IndexKind;
use crate::store::ids::{Ino, Key};
use crate::store::layout::Spot;
use crate::store::log::Stream;
use crate::tree::{Chore, Ending, Engine, Replace, SetMode, Tree};

pub(super) struct Bench {
    pub plan: Plan,
    pub machine: Arc<Machine>,
    pub engine: Arc<Engine>,
    clock: Arc<TestClock>,
}

impl Bench {
    /// One for each index.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..IndexKind::ALL.len() as u64).map(|seed| {
            let (plan, clock) = (Plan::new(seed, 1), TestClock::new());
            let platters = plan.layout.geometry.disk_bytes.iter().map(|&bytes| Platter::blank(bytes)).collect();
            let machine = Machine::new(platters, 0);
            Engine::format(&machine.volume(&plan.layout)).unwrap();
            Self { engine: plan.mount(&machine, &clock).unwrap(), plan, machine, clock }
        })
    }

    pub(super) fn platters(&self) -> Vec<Platter> {
        self.machine.rack.lock().platters.clone()
    }

    pub(super) fn mount(&self, machine: Arc<Machine>) -> crate::error::Result<Self> {
        let engine = self.plan.mount(&machine, &self.clock)?;
        Ok(Self { plan: self.plan.clone(), machine, engine, clock: Arc::clone(&self.clock) })
    }

    pub(super) fn after_power_cut(&self, mut platters: Vec<Platter>, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        platters.iter_mut().for_each(|platter| platter.cut_power(&mut rng));
        self.mount(Machine::new(platters, 0)).unwrap()
    }

    /// Leaves the file open.
    pub(super) fn write(&self, name: &str, body: &[u8]) -> Ino {
        let name = name.as_bytes();
        let open = |tree: &mut Tree| match tree.lookup(Ino::ROOT, name) {
            Err(error) if error.errno() == libc::ENOENT => tree.create(Ino::ROOT, name, NEW_FILE, CALLER),
            found => found,
        };
        let ino = self.engine.run(open).unwrap().ino;
        for (nth, piece) in (0..).zip(body.chunks(1 << 16)) {
            self.engine.run(|tree| tree.write(ino, nth << 16, piece)).unwrap();
        }
        ino
    }

    pub(super) fn set(&self, ino: Ino, name: &str, value: &str) {
        let (name, value) = (name.as_bytes(), Some(value.as_bytes()));
        self.engine.run(|tree| tree.set_attribute(ino, name, value, SetMode::Any, CALLER)).unwrap();
    }

    pub(super) fn read(&self, name: &str) -> Option<Vec<u8>> {
        let ino = self.engine.attempt(|tree| tree.lookup(Ino::ROOT, name.as_bytes())).ok()?.ino;
        let body = self.engine.attempt(|tree| tree.read(ino, 0, 16 << 20));
        self.engine.with(|tree| tree.forget(ino, 1));
        body.ok()
    }
}

#[test]
fn recovery_after_a_kill_overwrites_nothing_that_a_power_cut_needs() {
    for bench in Bench::all() {
        let versions = [1, 2].map(|byte| vec![byte; 300 << 10]);
        bench.engine.fsync(bench.write("swap.state", &versions[0])).unwrap();
        let ino = bench.write("swap.state", &versions[1]);
        bench.machine.rack.lock().cut_odds = Some(1);
        bench.engine.fsync(ino).unwrap();
        for killed in std::mem::take(&mut bench.machine.rack.lock().cuts) {
            let machine = Machine::new(killed, 0);
            machine.rack.lock().cut_odds = Some(1);
            let cuts = std::mem::take(&mut bench.mount(machine).unwrap().machine.rack.lock().cuts);
            for (cut, seed) in cuts.iter().take(2).cycle().zip(0..12) {
                let found = bench.after_power_cut(cut.clone(), seed).read("swap.state");
                assert!(found.is_some_and(|body| versions.contains(&body)));
            }
        }
    }
}

#[test]
fn every_file_in_a_lost_write_fails_its_fsync() {
    for bench in Bench::all() {
        let inos = ["a", "b", "c"].map(|name| bench.write(name, b"lost"));
        inos.iter().for_each(|&ino| bench.engine.run(|tree| tree.flush(ino)).unwrap());
        bench.machine.rack.lock().writes_to_fail = u32::MAX;
        bench.engine.write_out();
        bench.machine.rack.lock().writes_to_fail = 0;
        assert_eq!(inos.map(|ino| bench.engine.fsync(ino).map_err(|error| error.errno())), [Err(libc::EIO); 3]);
        bench.engine.fsync(bench.write("d", b"kept")).unwrap();
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("d").unwrap(), b"kept");
    }
}

#[test]
fn a_file_that_expires_right_after_its_rename_leaves_no_older_version() {
    for bench in Bench::all() {
        bench.engine.fsync(bench.write("page", b"old")).unwrap();
        bench.set(bench.write("temporary", b"new"), "user.cache.ttl", "2");
        bench.clock.shift(1900);
        let rename = |tree: &mut Tree| tree.rename((Ino::ROOT, b"temporary"), (Ino::ROOT, b"page"), Replace::Yes);
        bench.engine.follow_up(bench.engine.run(Engine::with_sequel(rename)).unwrap()).unwrap();
        bench.clock.shift(200);
        assert_eq!(bench.read("page"), None);
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("page"), None);
    }
}

/// The inner directory's entry comes first, because its parent has the lower number.
#[test]
fn a_rebuild_restores_directories_in_any_order() {
    for bench in Bench::all() {
        let make = |parent, name: &[u8]| bench.engine.run(|tree| tree.make_directory(parent, name, 0o755, CALLER));
        let [middle, outer] = [b"middle", b"outer_"].map(|name| make(Ino::ROOT, name).unwrap().ino);
        let inner = make(middle, b"inner").unwrap().ino;
        bench.engine.run(|tree| tree.rename((Ino::ROOT, b"middle"), (outer, b"middle"), Replace::No)).unwrap();
        bench.engine.sync().unwrap();
        bench.engine.locked(|store| {
            [middle, inner].iter().for_each(|&ino| store.backing.catalog.delete(&List::Directory.row().ino(ino)));
            store.begin_rebuild();
        });
        bench.engine.commit().unwrap();
        let after = bench.after_power_cut(bench.platters(), 0);
        while after.engine.step(Chore::Sweep) {}
        assert_eq!(after.engine.attempt(|tree| tree.lookup(middle, b"inner")).unwrap().ino, inner);
    }
}

/// The bodies are the store's own blocks, with a deleted file's records among them, at every alignment of a record.
#[test]
fn bodies_that_imitate_the_store_change_nothing() {
    use crate::store::superblock::{Roster, Seat, Superblock};
    for bench in Bench::all() {
        let ino = bench.write("deleted", &[7; 40_000]);
        bench.engine.fsync(ino).unwrap();
        let geometry = bench.plan.layout.geometry.clone();
        let roster = Roster { replacements: 0, seats: vec![Seat::new(0, "store".as_ref()); geometry.disk_bytes.len()] };
        let mut image = Superblock { disk: 0, geometry, roster }.encode().to_vec();
        for platter in bench.platters() {
            platter.used_blocks().into_iter().for_each(|block| image.extend(platter.block(block)));
        }
        bench.engine.run(|tree| tree.unlink(Ino::ROOT, b"deleted")).unwrap();
        let body: Vec<u8> =
            image.chunks(4096).flat_map(|block| (0..2).flat_map(|_| block.iter().copied().chain([0]))).collect();
        let store = |name: &str, body: &[u8]| {
            let ino = bench.write(name, body);
            bench.engine.with(|tree| tree.forget(ino, 1));
        };
        store("swap.state", &body);
        // Cleaning walks through them, as the log laps.
        for nth in 0..bench.plan.layout.geometry.total_bytes() as usize * 2 / body.len() {
            store(&format!("copy{nth}"), &body[nth % 32..]);
            while bench.engine.step(Chore::Reclaim) {}
        }
        bench.engine.sync().unwrap();
        let after = bench.after_power_cut(bench.platters(), 0);
        super::audit::recount(&after.engine);
        assert_eq!(after.read("deleted"), None);
        for (_, entry) in after.engine.attempt(|tree| tree.list(Key { parent: Ino::ROOT, hash: 0 }, 10_000)).unwrap() {
            let name = str::from_utf8(&entry.name).unwrap();
            let skipped = name.strip_prefix("copy").map_or(0, |nth| nth.parse::<usize>().unwrap() % 32);
            assert!(after.read(name).unwrap() == body[skipped..], "{name}");
        }
        assert!(after.read("swap.state").is_some() && bench.engine.with(|tree| tree.stats()).evictions > 0);
    }
}

#[test]
fn a_purge_holds_though_both_copies_of_its_frame_are_damaged() {
    for bench in Bench::all() {
        bench.engine.fsync(bench.write("purged", b"secret")).unwrap();
        let before = bench.platters();
        bench.engine.execute(&[Command::Purge(b"/purged"[..].into())], &Tally::default()).unwrap();
        bench.engine.close(Ending::Unmounted).unwrap();
        let (mut platters, layout) = (bench.platters(), &bench.plan.layout);
        // Every frame from the purge on, but not the end mark.
        for Spot { disk, offset } in layout.journal_spots() {
            let blocks = offset as usize / BLOCK_BYTES..(offset + layout.journal_bytes) as usize / BLOCK_BYTES;
            let has_rows = |block: &[u8]| block[CHECKSUM_BYTES..][..4] != [0; 4];
            let is_new = |&nth: &usize| {
                platters[disk].block(nth) != before[disk].block(nth) && has_rows(platters[disk].block(nth))
            };
            let new: Vec<_> = blocks.filter(is_new).collect();
            assert!(!new.is_empty());
            new.into_iter().for_each(|block| platters[disk].flip_bit(block, &mut Rng::with_seed(0)));
        }
        assert_eq!(bench.after_power_cut(platters, 0).read("purged"), None);
    }
}

#[test]
fn a_pinned_file_survives_its_rename_when_the_log_then_runs_out() {
    for bench in Bench::all() {
        bench.engine.fsync(bench.write("swap.state.new", b"index")).unwrap();
        let bench = bench.after_power_cut(bench.platters(), 0);
        let (from, to) = ((Ino::ROOT, &b"swap.state.new"[..]), (Ino::ROOT, &b"swap.state"[..]));
        bench.engine.run(|tree| tree.rename(from, to, Replace::Yes)).unwrap();
        let (stream, segment_bytes) = (Stream { disk: 0, queue: Queue::Low }, bench.plan.layout.segment_bytes());
        bench
            .engine
            .locked(|store| while store.backing.log.append(stream, segment_bytes as usize, |_, _| {}).is_ok() {});
        bench.engine.commit().unwrap();
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("swap.state").as_deref(), Some(&b"index"[..]));
    }
}

#[test]
fn a_pinned_file_that_loses_its_head_gives_its_room_back() {
    for bench in Bench::all() {
        let pinned_bytes = |bench: &Bench| bench.engine.with(|tree| tree.stats()).pinned_bytes;
        let body = vec![5; 1 << 20];
        bench.engine.fsync(bench.write("swap.state", &body)).unwrap();
        let one_file_bytes = pinned_bytes(&bench);
        bench.engine.fsync(bench.write("ccache.conf", &body)).unwrap();
        let Spot { disk, offset } = bench.engine.locked(|store| {
            let found = store.find(store.key(Ino::ROOT, b"ccache.conf"), true).unwrap();
            let Some(Found::File(stored)) = found else { panic!("the file is stored") };
            store.backing.disks.spot(stored.place.span().unwrap().address)
        });
        let mut platters = bench.platters();
        platters[disk].make_unreadable(offset as usize / BLOCK_BYTES);
        let after = bench.after_power_cut(platters, 0);
        assert_eq!(after.read("ccache.conf"), None);
        while [Chore::Sweep, Chore::Reclaim].map(|chore| after.engine.step(chore)).contains(&true) {}
        assert!(pinned_bytes(&after).abs_diff(one_file_bytes) < 4096, "{} bytes are pinned", pinned_bytes(&after));
        assert!(after.read("swap.state").unwrap() == body && !after.engine.with(|tree| tree.stats()).repairing);
    }
}

#[test]
fn a_directory_that_moves_during_a_clear_hides_no_file() {
    for (bench, steps) in Bench::all().zip([1, 2].into_iter().cycle()) {
        let make = |parent, name: &[u8]| bench.engine.run(|tree| tree.make_directory(parent, name, 0o755, CALLER));
        let inner = [b"a", b"b"].map(|name| {
            let outer = make(Ino::ROOT, name).unwrap().ino;
            let inner = make(outer, b"inner").unwrap().ino;
            let file = bench.engine.run(|tree| tree.create(inner, b"file", NEW_FILE, CALLER)).unwrap().ino;
            bench.engine.with(|tree| tree.forget(file, 1));
            (outer, inner)
        });
        bench.engine.sync().unwrap();
        bench.engine.execute(&[Command::Clear], &Tally::default()).unwrap();
        (0..steps).for_each(|_| assert!(bench.engine.step(Chore::Sweep)));
        // The sweep has left the root behind.
        for ((outer, _), name) in inner.into_iter().zip([b"c", b"d"]) {
            bench.engine.run(|tree| tree.rename((outer, b"inner"), (Ino::ROOT, name), Replace::No)).unwrap();
        }
        while bench.engine.step(Chore::Sweep) {}
        for (_, inner) in inner {
            assert!(bench.engine.attempt(|tree| tree.lookup(inner, b"file")).is_err());
        }
    }
}

/// With a file that another depends on, the command waits for its sweep.
#[test]
fn a_clear_ends_though_no_room_can_be_made() {
    for bench in Bench::all() {
        let inos = ["source", "page"].map(|name| bench.write(name, b"old"));
        bench.set(inos[1], "user.cache.depends", "/source");
        inos.into_iter().for_each(|ino| bench.engine.with(|tree| tree.forget(ino, 1)));
        bench.engine.sync().unwrap();
        bench
            .machine
            .rack
            .lock()
            .platters
            .iter_mut()
            .for_each(|platter| platter.is_host_full |= bench.plan.layout.geometry.sparse);
        bench.engine.locked(|store| while store.backing.log.segments.take_pair().is_ok() {});
        bench.engine.execute(&[Command::Clear], &Tally::default()).unwrap();
        assert_eq!([bench.read("source"), bench.read("page")], [None, None]);
    }
}
