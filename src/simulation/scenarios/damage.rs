//! Damage, and bytes that could be taken for something else.

use fastrand::Rng;

use super::Bench;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::engine::{Ending, Task};
use crate::simulation::disk::Machine;
use crate::simulation::plan::{CALLER, NEW_FILE};
use crate::store::checksum::CHECKSUM_BYTES;
use crate::store::commit::Host;
use crate::store::device::BLOCK_BYTES;
use crate::store::geometry::IndexKind;
use crate::store::ids::{Ino, Key};
use crate::store::layout::Spot;
use crate::store::superblock::{Roster, Seat, Superblock};
use crate::store::testing::List;
use crate::store::{Found, Store, Stored};
use crate::tree::{Replace, SetAttr, Tree};

fn stored(store: &mut Store, parent: Ino, name: &[u8]) -> Box<Stored> {
    let Some(Found::File(stored)) = store.find(store.key(parent, name), true).unwrap() else { panic!("it is stored") };
    stored
}

/// The inner directory's entry comes first, because its parent has the lower number.
#[test]
fn a_rebuild_restores_directories_in_any_order() {
    for bench in Bench::all() {
        let make = |parent, name: &[u8]| bench.engine.mutate(|tree| tree.make_directory(parent, name, 0o755, CALLER));
        let [middle, outer] = [b"middle", b"outer_"].map(|name| make(Ino::ROOT, name).unwrap().ino);
        let inner = make(middle, b"inner").unwrap().ino;
        bench.engine.mutate(|tree| tree.rename((Ino::ROOT, b"middle"), (outer, b"middle"), Replace::No)).unwrap();
        bench.engine.sync().unwrap();
        bench.engine.locked(|store| {
            [middle, inner].iter().for_each(|&ino| store.internals().0.catalog.delete(&List::Directory.row().ino(ino)));
            store.begin_rebuild();
        });
        bench.engine.commit().unwrap();
        let after = bench.after_power_cut(bench.platters(), 0);
        while after.engine.step(Task::Sweep) {}
        assert_eq!(after.engine.read(|tree| tree.lookup(middle, b"inner")).unwrap().ino, inner);
    }
}

/// The bodies are the store's own blocks, with a deleted file's records among them, at every alignment of a record.
#[test]
fn bodies_that_imitate_the_store_change_nothing() {
    for bench in Bench::all() {
        let ino = bench.write("deleted", &[7; 40_000]);
        bench.engine.fsync(ino).unwrap();
        let geometry = bench.plan.layout.geometry.clone();
        let roster = Roster { replacements: 0, seats: vec![Seat::new(0, "store".as_ref()); geometry.disk_bytes.len()] };
        let mut image = Superblock { disk: 0, geometry, roster }.encode().to_vec();
        for platter in bench.platters() {
            platter.used_blocks().into_iter().for_each(|block| image.extend(platter.block(block)));
        }
        bench.engine.mutate(|tree| tree.unlink(Ino::ROOT, b"deleted")).unwrap();
        let body: Vec<u8> =
            image.chunks(4096).flat_map(|block| (0..2).flat_map(|_| block.iter().copied().chain([0]))).collect();
        let store = |name: &str, body: &[u8]| {
            let ino = bench.write(name, body);
            bench.close(ino);
        };
        store("swap.state", &body);
        // Cleaning walks through them, as the log wraps around.
        for nth in 0..bench.plan.layout.geometry.total_bytes() as usize * 2 / body.len() {
            store(&format!("copy{nth}"), &body[nth % 32..]);
            while bench.engine.step(Task::Reclaim) {}
        }
        bench.engine.sync().unwrap();
        let after = bench.after_power_cut(bench.platters(), 0);
        crate::simulation::audit::recount(&after.engine);
        assert_eq!(after.read("deleted"), None);
        for (_, entry) in after.engine.mutate(|tree| tree.list(Key { parent: Ino::ROOT, hash: 0 }, 10_000)).unwrap() {
            let name = str::from_utf8(&entry.name).unwrap();
            let skipped = name.strip_prefix("copy").map_or(0, |nth| nth.parse::<usize>().unwrap() % 32);
            assert!(after.read(name).unwrap() == body[skipped..], "{name}");
        }
        assert!(after.read("swap.state").is_some() && bench.engine.maintain(|tree| tree.stats()).evictions > 0);
    }
}

#[test]
fn a_purge_holds_though_both_copies_of_its_frame_are_damaged() {
    for bench in Bench::all() {
        bench.engine.fsync(bench.write("purged", b"secret")).unwrap();
        let before = bench.platters();
        bench.engine.execute(&[Command::Purge(b"/purged"[..].into())], &RemovedCount::default()).unwrap();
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
fn a_pinned_file_that_loses_its_head_gives_its_room_back() {
    for bench in Bench::all() {
        let pinned_bytes = |bench: &Bench| bench.engine.maintain(|tree| tree.stats()).pinned_bytes;
        let body = vec![5; 1 << 20];
        bench.engine.fsync(bench.write("swap.state", &body)).unwrap();
        let one_file_bytes = pinned_bytes(&bench);
        bench.engine.fsync(bench.write("ccache.conf", &body)).unwrap();
        let Spot { disk, offset } = bench.engine.locked(|store| {
            let address = stored(store, Ino::ROOT, b"ccache.conf").place.span().unwrap().address;
            store.disks().spot(address)
        });
        let mut platters = bench.platters();
        platters[disk].make_unreadable(offset as usize / BLOCK_BYTES);
        let after = bench.after_power_cut(platters, 0);
        assert_eq!(after.read("ccache.conf"), None);
        while [Task::Sweep, Task::Reclaim].map(|task| after.engine.step(task)).contains(&true) {}
        assert!(pinned_bytes(&after).abs_diff(one_file_bytes) < 4096, "{} bytes are pinned", pinned_bytes(&after));
        assert!(after.read("swap.state").unwrap() == body && !after.engine.maintain(|tree| tree.stats()).repairing);
    }
}

/// The test adds a second slot to the index, as if the tags of two names had collided.
#[test]
fn a_get_does_not_take_a_namesake_in_another_directory() {
    for bench in Bench::all().filter(|bench| !bench.plan.layout.geometry.index.kind.has_table()) {
        let below = bench.engine.mutate(|tree| tree.make_directory(Ino::ROOT, b"below", 0o755, CALLER)).unwrap().ino;
        bench.close(bench.engine.mutate(|tree| tree.create(below, b"key", NEW_FILE, CALLER)).unwrap().ino);
        bench.engine.sync().unwrap();
        bench.engine.locked(|store| {
            let (key, span) = (store.key(Ino::ROOT, b"key"), stored(store, below, b"key").place.span().unwrap());
            let (backing, index) = store.internals();
            index.insert(backing, key, span, 0).unwrap();
        });
        assert!(bench.engine.fetch_object(b"key").unwrap().is_none());
    }
}

#[test]
fn cleaning_during_a_rebuild_keeps_a_pinned_file_whose_chunks_have_no_known_owner() {
    for bench in Bench::all() {
        let body = vec![5; 40 << 10];
        let ino = bench.write("swap.state", &body);
        bench.engine.fsync(ino).unwrap();
        bench.engine.locked(|store| store.internals().0.log.close_segments());
        bench
            .engine
            .mutate(|tree| tree.change(ino, SetAttr { permissions: Some(0o600), ..SetAttr::default() }))
            .unwrap();
        bench.close(ino);
        bench.engine.sync().unwrap();
        bench.engine.locked(|store| {
            store.internals().0.catalog.delete(&List::Owner.row().ino(ino));
            store.begin_rebuild();
        });
        let tasks = || Task::all(bench.platters().len()).filter(|task| ![Task::Sweep, Task::Tick].contains(task));
        for nth in 0..2 * bench.plan.layout.geometry.total_bytes() / body.len() as u64 {
            let put = |tree: &mut Tree| tree.put_object(nth.to_string().as_bytes(), &body, &[], CALLER);
            bench.engine.read(put).unwrap();
            while tasks().filter(|&task| bench.engine.step(task)).count() > 0 {}
        }
        assert!(bench.engine.maintain(|tree| tree.stats()).evictions > 0);
        assert!(bench.read("swap.state").unwrap() == body);
    }
}

#[test]
fn a_stretch_of_unreadable_blocks_costs_little_more_than_itself() {
    let bench = Bench::all().next().unwrap();
    let (disks, start) = (bench.engine.disks(), Spot { disk: 0, offset: 0 });
    (3..103).chain([400]).for_each(|block| bench.machine.rack.lock().platters[0].make_unreadable(block));
    let (_, unread) = disks.salvage(start, 512 * BLOCK_BYTES);
    assert_eq!(unread, Vec::from_iter((3..138).chain([400])));
    assert_eq!(disks.traffic.errors.load(std::sync::atomic::Ordering::Relaxed), 17);
}

#[test]
fn the_journals_stand_in_for_each_other_block_by_block() {
    for bench in Bench::all() {
        let inos: Vec<_> = (0..40).map(|nth| bench.write(&format!("{nth:x>250}"), b"in a long frame")).collect();
        inos.into_iter().for_each(|ino| bench.close(ino));
        bench.engine.fsync(bench.write("swap.state", b"kept")).unwrap();
        let damaged = |parities: [usize; 2]| {
            let mut platters = bench.platters();
            for (Spot { disk, offset }, parity) in bench.plan.layout.journal_spots().into_iter().zip(parities) {
                let first = offset as usize / BLOCK_BYTES;
                (parity..12).step_by(2).for_each(|block| platters[disk].make_unreadable(first + block));
            }
            bench.mount(Machine::new(platters, 0))
        };
        assert_eq!(damaged([0, 1]).unwrap().read("swap.state").unwrap(), b"kept");
        assert_eq!(damaged([1, 1]).err().map(|error| error.errno()), Some(libc::EIO));
    }
}

#[test]
fn a_bin_that_stays_unreadable_is_one_loss() {
    let bench = Bench::all().find(|bench| bench.plan.layout.geometry.index.kind == IndexKind::Set).unwrap();
    let Spot { disk, offset } = bench.plan.layout.bin_spot(0);
    for _ in 0..3 {
        bench.machine.rack.lock().platters[disk].make_unreadable(offset as usize / BLOCK_BYTES);
        bench.engine.reading(|store| store.occupants(0)).unwrap();
        bench.engine.commit().unwrap();
    }
    assert_eq!(bench.engine.locked(|store| store.lost_heads()), 1);
}
