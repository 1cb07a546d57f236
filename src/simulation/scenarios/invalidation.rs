//! What expiry and commands must remove, and what they must not.

use super::Bench;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::engine::Task;
use crate::simulation::plan::{CALLER, NEW_FILE};
use crate::store::commit::Host;
use crate::store::ids::Ino;
use crate::store::meta::Weight;
use crate::tree::{Notification, Replace};

#[test]
fn a_directory_that_moves_during_a_clear_hides_no_file() {
    for (bench, steps) in Bench::all().zip([1, 2].into_iter().cycle()) {
        let make = |parent, name: &[u8]| bench.engine.mutate(|tree| tree.make_directory(parent, name, 0o755, CALLER));
        let inner = [b"a", b"b"].map(|name| {
            let outer = make(Ino::ROOT, name).unwrap().ino;
            let inner = make(outer, b"inner").unwrap().ino;
            let file = bench.engine.mutate(|tree| tree.create(inner, b"file", NEW_FILE, CALLER)).unwrap().ino;
            bench.close(file);
            (outer, inner)
        });
        bench.engine.sync().unwrap();
        bench.engine.execute(&[Command::Clear], &RemovedCount::default()).unwrap();
        (0..steps).for_each(|_| assert!(bench.engine.step(Task::Sweep)));
        // The sweep has left the root behind.
        for ((outer, _), name) in inner.into_iter().zip([b"c", b"d"]) {
            bench.engine.mutate(|tree| tree.rename((outer, b"inner"), (Ino::ROOT, name), Replace::No)).unwrap();
        }
        while bench.engine.step(Task::Sweep) {}
        for (_, inner) in inner {
            assert!(bench.engine.read(|tree| tree.lookup(inner, b"file")).is_err());
        }
    }
}

/// With a file that another depends on, the command waits for its sweep.
#[test]
fn a_clear_ends_though_no_room_can_be_made() {
    for bench in Bench::all() {
        let inos = ["source", "page"].map(|name| bench.write(name, b"old"));
        bench.set(inos[1], "user.cache.depends", "/source");
        inos.into_iter().for_each(|ino| bench.close(ino));
        bench.engine.sync().unwrap();
        bench
            .machine
            .rack
            .lock()
            .platters
            .iter_mut()
            .for_each(|platter| platter.is_host_full |= bench.plan.layout.geometry.sparse);
        bench.engine.locked(|store| while store.internals().0.log.segments.take_pair().is_ok() {});
        bench.engine.execute(&[Command::Clear], &RemovedCount::default()).unwrap();
        assert_eq!([bench.read("source"), bench.read("page")], [None, None]);
    }
}

#[test]
fn attributes_for_new_contents_do_not_prolong_the_old() {
    let lax = [("ttl", "9000"), ("depends", "row=0.5"), ("threshold", "3")];
    for (bench, (name, value)) in Bench::all().zip(lax.into_iter().cycle()) {
        let names = ["laxer", "swap.state", "stricter", "conflicting"];
        let inos = names.map(|file| {
            let ino = bench.write(file, b"old");
            bench.set(ino, "user.cache.ttl", "100");
            bench.set(ino, "user.cache.depends", "row");
            bench.engine.fsync(ino).unwrap();
            bench.write(file, b"new")
        });
        inos[..2].iter().for_each(|&ino| bench.set(ino, &format!("user.cache.{name}"), value));
        bench.set(inos[2], "user.cache.depends", "row, more");
        bench.set(inos[3], "user.cache.depends", "other");
        bench.engine.commit().unwrap();
        let after = bench.after_power_cut(bench.platters(), 0);
        let [old, new] = [b"old", b"new"].map(|body| Some(body.to_vec()));
        assert_eq!(names.map(|file| after.read(file)), [old.clone(), new.clone(), old, None]);
        order(&after, Command::Changed(b"more"[..].into()));
        assert_eq!(after.read("stricter"), None);
        match name {
            "ttl" => after.clock.shift(101_000),
            _ => order(&after, Command::Changed(b"row"[..].into())),
        }
        assert_eq!(after.read("laxer"), None);
    }
}

fn order(bench: &Bench, command: Command) {
    bench.engine.execute(&[command], &RemovedCount::default()).unwrap();
}

#[test]
fn a_link_invalidates_the_old_contents_of_a_file_that_is_being_rewritten() {
    for bench in Bench::all() {
        let (ino, change) = (bench.write("page", b"old"), || order(&bench, Command::Changed(b"row"[..].into())));
        bench.set(ino, "user.cache.threshold", "2");
        order(&bench, Command::Link { from: b"row"[..].into(), to: b"/page"[..].into(), weight: Weight::ONE });
        change();
        bench.engine.fsync(ino).unwrap();
        bench.write("page", b"new");
        change();
        assert_eq!(bench.read("page").unwrap(), b"new");
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("page"), None);
    }
}

#[test]
fn a_purge_reaches_the_dependents_of_a_file_that_expires_before_the_sweep() {
    for bench in Bench::all() {
        let below = bench.engine.mutate(|tree| tree.make_directory(Ino::ROOT, b"d", 0o755, CALLER)).unwrap().ino;
        let source = bench.engine.mutate(|tree| tree.create(below, b"source", NEW_FILE, CALLER)).unwrap().ino;
        let page = bench.write("page", b"old");
        bench.set(source, "user.cache.ttl", "10");
        bench.set(page, "user.cache.depends", "/d/source");
        [source, page].into_iter().for_each(|ino| bench.close(ino));
        bench.engine.sync().unwrap();
        bench.engine.mutate(|tree| tree.execute(&Command::Purge(b"/d"[..].into()), &RemovedCount::default())).unwrap();
        bench.clock.shift(11_000);
        while bench.engine.step(Task::Sweep) {}
        assert_eq!(bench.read("page"), None);
    }
}

#[test]
fn a_rename_has_the_kernel_drop_a_name_that_it_took_before_the_expiry_was_set() {
    let bench = Bench::all().next().unwrap();
    bench.set(bench.write("temporary", b"new"), "user.cache.ttl", "60");
    let (sender, notifications) = crossbeam_channel::unbounded();
    bench.engine.connect(sender);
    bench.engine.mutate(|tree| tree.rename((Ino::ROOT, b"temporary"), (Ino::ROOT, b"page"), Replace::No)).unwrap();
    assert!(
        notifications
            .try_iter()
            .any(|notification| matches!(notification, Notification::Gone { name, .. } if *name == *b"page"))
    );
}
