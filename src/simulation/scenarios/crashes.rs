//! What a crash or a failed write may leave.

use std::time::Duration;

use super::Bench;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::engine::Ending;
use crate::error::Error;
use crate::policy::Queue;
use crate::simulation::disk::Machine;
use crate::store::commit::Host;
use crate::store::ids::Ino;
use crate::store::log::Stream;
use crate::tree::{Notification, Replace, Tree};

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
        inos.iter().for_each(|&ino| bench.engine.mutate(|tree| tree.flush(ino)).unwrap());
        bench.machine.rack.lock().writes_to_fail = u32::MAX;
        bench.engine.write_out();
        bench.machine.rack.lock().writes_to_fail = 0;
        assert_eq!(inos.map(|ino| bench.engine.fsync(ino).map_err(|error| error.errno())), [Err(libc::EIO); 3]);
        bench.engine.fsync(bench.write("d", b"kept")).unwrap();
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("d").unwrap(), b"kept");
    }
}

#[test]
fn a_pinned_file_survives_its_rename_when_the_log_then_runs_out() {
    for bench in Bench::all() {
        bench.engine.fsync(bench.write("swap.state.new", b"index")).unwrap();
        let bench = bench.after_power_cut(bench.platters(), 0);
        let (from, to) = ((Ino::ROOT, &b"swap.state.new"[..]), (Ino::ROOT, &b"swap.state"[..]));
        bench.engine.mutate(|tree| tree.rename(from, to, Replace::Yes)).unwrap();
        let (stream, segment_bytes) = (Stream { disk: 0, queue: Queue::Low }, bench.plan.layout.segment_bytes());
        bench
            .engine
            .locked(|store| while store.internals().0.log.append(stream, segment_bytes as usize, |_, _| {}).is_ok() {});
        bench.engine.commit().unwrap();
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("swap.state").as_deref(), Some(&b"index"[..]));
    }
}

#[test]
fn a_file_that_expires_right_after_its_rename_leaves_no_older_version() {
    for bench in Bench::all() {
        bench.engine.fsync(bench.write("page", b"old")).unwrap();
        bench.set(bench.write("temporary", b"new"), "user.cache.ttl", "2");
        bench.clock.shift(1900);
        let rename = |tree: &mut Tree| tree.rename((Ino::ROOT, b"temporary"), (Ino::ROOT, b"page"), Replace::Yes);
        bench.engine.change(rename).unwrap();
        bench.clock.shift(200);
        assert_eq!(bench.read("page"), None);
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("page"), None);
    }
}

#[test]
fn asking_where_a_file_lies_does_not_store_half_of_it() {
    for bench in Bench::all() {
        let location = |ino| bench.engine.mutate(|tree| tree.attribute(ino, b"user.cache.location")).unwrap();
        bench.engine.fsync(bench.write("page", b"the old")).unwrap();
        let ino = bench.write("page", b"new");
        let while_open = location(ino);
        bench.engine.commit().unwrap();
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("page").unwrap(), b"the old");
        bench.engine.fsync(ino).unwrap();
        assert!(while_open.starts_with(b"0 7 ") && location(ino) == while_open);
    }
}

#[test]
fn a_file_whose_last_write_failed_stays_only_if_it_is_synced() {
    for bench in Bench::all() {
        let [closed, renamed, synced] = ["closed", "temporary", "synced"].map(|name| bench.write(name, b"half"));
        for ino in [closed, renamed, synced] {
            bench.engine.maintain(|tree| tree.note_failed_write(ino, &Error::plain(libc::ENOSPC)));
        }
        let rename = |tree: &mut Tree| tree.rename((Ino::ROOT, b"temporary"), (Ino::ROOT, b"renamed"), Replace::No);
        bench.engine.change(rename).unwrap();
        bench.engine.fsync(synced).unwrap();
        [closed, renamed, synced].into_iter().for_each(|ino| bench.close(ino));
        assert_eq!(["closed", "renamed", "synced"].map(|name| bench.read(name)), [None, None, Some(b"half".into())]);
    }
}

#[test]
fn a_file_with_a_failed_write_that_a_rename_has_stored_goes_at_the_unmount() {
    for bench in Bench::all() {
        let ino = bench.write("temporary", b"half");
        bench.engine.maintain(|tree| tree.note_failed_write(ino, &Error::plain(libc::ENOSPC)));
        bench.engine.change(|tree| tree.rename((Ino::ROOT, b"temporary"), (Ino::ROOT, b"page"), Replace::No)).unwrap();
        bench.engine.commit().unwrap();
        bench.engine.close(Ending::Unmounted).unwrap();
        assert_eq!(bench.after_power_cut(bench.platters(), 0).read("page"), None);
    }
}

#[test]
fn a_write_is_not_stored_along_with_staleness_that_the_sweep_has_yet_to_record() {
    for bench in Bench::all() {
        let ino = bench.write("page", b"old");
        bench.set(ino, "user.cache.depends", "row");
        bench.set(ino, "user.cache.threshold", "5");
        bench.engine.fsync(ino).unwrap();
        bench.engine.execute(&[Command::Changed(b"row"[..].into())], &RemovedCount::default()).unwrap();
        bench.engine.mutate(|tree| tree.write(ino, 0, b"n")).unwrap();
        bench.engine.commit().unwrap();
        let found = bench.after_power_cut(bench.platters(), 0).read("page");
        assert_eq!(found.as_deref(), Some(&b"old"[..]));
    }
}

#[test]
fn a_write_that_fails_after_a_rename_has_stored_the_file_drops_it() {
    for bench in Bench::all() {
        let ino = bench.write("temporary", b"half");
        bench.engine.change(|tree| tree.rename((Ino::ROOT, b"temporary"), (Ino::ROOT, b"page"), Replace::No)).unwrap();
        bench.engine.commit().unwrap();
        bench.engine.maintain(|tree| tree.note_failed_write(ino, &Error::plain(libc::ENOSPC)));
        bench.close(ino);
        assert_eq!(bench.read("page"), None);
    }
}

#[test]
fn a_sync_waits_for_a_forget_that_is_slow_to_be_handled() {
    let bench = Bench::all().next().unwrap();
    let (closed, (sender, notifications)) = (bench.write("closed", b"whole"), crossbeam_channel::unbounded());
    bench.write("open", b"half");
    bench.engine.connect(sender);
    std::thread::scope(|scope| {
        let (syncing, mut questions) = (scope.spawn(|| bench.engine.sync()), 0);
        while !syncing.is_finished() {
            match notifications.recv_timeout(Duration::from_millis(1)) {
                Ok(Notification::Barrier(_, done) | Notification::ProbeNow(_, done)) => done.send(()).unwrap(),
                Ok(Notification::HasForgotten(inos, answer)) => {
                    answer.send(inos.contains(&closed)).unwrap();
                    questions += 1;
                    if questions == 2 {
                        bench.close(closed);
                    }
                }
                _ => {}
            }
        }
        syncing.join().unwrap().unwrap();
    });
    let after = bench.after_power_cut(bench.platters(), 0);
    assert_eq!([after.read("closed"), after.read("open")], [Some(b"whole".to_vec()), None]);
}
