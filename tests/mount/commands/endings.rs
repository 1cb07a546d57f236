//! The ways in which a mount starts and ends.

use std::fs::{self, File};
use std::process::{Child, Command};

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::place::{Place, SAMPLE, assert_fails, command, mount, mounts_on, wait};
use crate::support::{Index, Mount, assert_errno, files, run};

fn send(daemon: &Child, signal: Signal) {
    kill(Pid::from_raw(daemon.id() as i32), signal).unwrap();
}

#[test]
fn mount_creates_everything_and_returns_when_ready() {
    let place = Place::new();
    fs::remove_dir(place.root()).unwrap();
    let store = place.outside("a b,c");
    // `run` reads both outputs to their end, as a shell's `$(...)` does.
    run(mount("a b,c", "mnt/").args(["--size", "32M"]).current_dir(place.outside("")));
    SAMPLE.write(place.path("file"));
    let fields = mounts_on(place.root()).pop().unwrap();
    assert_eq!([&fields[0].replace(r"\040", " "), &fields[2]], [store.to_str().unwrap(), "fuse.hashcachefs"]);
    for option in ["nodev", "nosuid", "noatime", "default_permissions", "allow_other"] {
        assert!(fields[3].split(',').any(|found| found == option), "no {option} in {fields:?}");
    }
    place.unmount();
    File::open(&store).unwrap().try_lock().expect("unmount returned before the store was closed");
    run(&mut mount(&store, place.root()));
    SAMPLE.assert_at(place.path("file"));
    place.unmount();
}

#[test]
fn signals_close_cleanly() {
    let place = Place::new();
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let daemon = place.spawn();
        SAMPLE.write(place.path(signal.as_str()));
        send(&daemon, signal);
        assert!(wait(daemon).success());
        assert!(mounts_on(place.root()).is_empty());
    }
    place.mount();
    for name in ["SIGTERM", "SIGINT"] {
        SAMPLE.assert_at(place.path(name));
    }
    place.unmount();
}

#[test]
fn plain_umount_closes_cleanly_and_the_next_mount_waits_for_it() {
    let place = Place::new();
    place.mount();
    SAMPLE.write(place.path("file"));
    run(Command::new("umount").arg(place.root()));
    place.mount();
    SAMPLE.assert_at(place.path("file"));
    place.unmount();
}

#[test]
fn a_busy_mount_refuses_unmount_but_yields_to_a_signal() {
    let place = Place::new();
    let daemon = place.spawn();
    let unfinished = SAMPLE.write(place.path("unfinished"));
    assert_fails(&mut command("unmount", place.root()), &["busy"]);
    SAMPLE.write(place.path("closed"));
    send(&daemon, Signal::SIGTERM);
    assert!(wait(daemon).success());
    assert!(mounts_on(place.root()).is_empty());
    drop(unfinished);
    place.mount();
    SAMPLE.assert_at(place.path("closed"));
    assert!(!files::exists(place.path("unfinished")));
    place.unmount();
}

#[test]
fn an_abort_keeps_no_unfinished_file() {
    let place = Place::new();
    for (flags, outcome) in [(MntFlags::empty(), Err(Errno::EBUSY)), (MntFlags::MNT_DETACH, Ok(()))] {
        let daemon = place.spawn();
        let unfinished = SAMPLE.write(place.path("unfinished"));
        assert_eq!(umount2(&place.root(), flags | MntFlags::MNT_FORCE), outcome);
        assert_eq!(wait(daemon).code(), Some(1));
        drop(unfinished);
        place.mount();
        assert!(!files::exists(place.path("unfinished")));
        place.unmount();
    }
}

#[test]
fn mount_clears_a_dead_mount_even_if_it_is_busy() {
    let mut cache = Mount::new(Index::Log);
    SAMPLE.write(cache.path("file"));
    cache.sync();
    let _held = File::open(cache.path("file")).unwrap();
    cache.kill();
    assert_errno(fs::metadata(cache.path("other")), Errno::ENOTCONN);
    run(&mut mount(cache.store(), cache.root()));
    SAMPLE.assert_at(cache.path("file"));
    run(&mut command("unmount", cache.root()));
    assert!(mounts_on(cache.root()).is_empty());
}

#[test]
fn unmount_clears_a_dead_mount() {
    let mut cache = Mount::new(Index::Log);
    cache.kill();
    assert_fails(&mut command("stats", cache.root()), &["is gone", "mount"]);
    run(&mut command("unmount", cache.outside("mnt/")));
    assert!(mounts_on(cache.root()).is_empty());
}
