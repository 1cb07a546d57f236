//! What expiry and commands must remove, and what they must not.

use super::Bench;
use crate::cache::changes::Tally;
use crate::cache::command::Command;
use crate::simulation::plan::{CALLER, NEW_FILE};
use crate::store::commit::Host;
use crate::store::ids::Ino;
use crate::tree::{Chore, Replace};

#[test]
fn a_directory_that_moves_during_a_clear_hides_no_file() {
    for (bench, steps) in Bench::all().zip([1, 2].into_iter().cycle()) {
        let make = |parent, name: &[u8]| bench.engine.run(|tree| tree.make_directory(parent, name, 0o755, CALLER));
        let inner = [b"a", b"b"].map(|name| {
            let outer = make(Ino::ROOT, name).unwrap().ino;
            let inner = make(outer, b"inner").unwrap().ino;
            let file = bench.engine.run(|tree| tree.create(inner, b"file", NEW_FILE, CALLER)).unwrap().ino;
            bench.close(file);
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
        inos.into_iter().for_each(|ino| bench.close(ino));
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

#[test]
fn attributes_for_new_contents_do_not_prolong_the_old() {
    let lax = [("ttl", "9000"), ("depends", "other"), ("depends", "row=0.5"), ("threshold", "3")];
    for (bench, (name, value)) in Bench::all().zip(lax.into_iter().cycle()) {
        let inos = ["laxer", "swap.state", "stricter"].map(|file| {
            let ino = bench.write(file, b"old");
            bench.set(ino, "user.cache.ttl", "100");
            bench.set(ino, "user.cache.depends", "row");
            bench.engine.fsync(ino).unwrap();
            bench.write(file, b"new")
        });
        inos[..2].iter().for_each(|&ino| bench.set(ino, &format!("user.cache.{name}"), value));
        bench.set(inos[2], "user.cache.depends", "row, more");
        bench.engine.commit().unwrap();
        let after = bench.after_power_cut(bench.platters(), 0);
        let found = ["laxer", "swap.state", "stricter"].map(|file| after.read(file));
        assert_eq!(found, [None, Some(b"new".into()), Some(b"old".into())]);
        after.engine.execute(&[Command::Changed(b"more"[..].into())], &Tally::default()).unwrap();
        assert_eq!(after.read("stricter"), None);
    }
}
