//! A `resize` that is cut off before each of its syncs and renames in turn.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use nix::sys::signal::Signal;

use super::place::{assert_fails, command};
use super::resize::{resize, while_mounted};
use crate::support::{Index, MIB, Mount, Options, files, run};

const NAMES: &str = "d/pinned d/e/one.big two.big three.big small";

fn prepare(disks: &[(&str, u64)]) -> Mount {
    let mut cache = Options::new(Index::Log).disks(disks).args(["--sparse"]).mount();
    NAMES.split(' ').for_each(|name| cache.put(name, &[("pin", if name == "d/pinned" { "1" } else { "0" })]));
    cache.unmount();
    fs::write(cache.outside("kill_at.c"), include_str!("kill_at.c")).unwrap();
    run(Command::new("gcc").args(["-shared", "-fPIC", "-o", "kill_at.so", "kill_at.c"]).current_dir(cache.outside("")));
    cache
}

fn interrupted(cache: &Mount, size_bytes: u64, signal: Signal, at: usize) -> Command {
    let mut resize = resize(cache, &["--size", &size_bytes.to_string()]);
    resize.env("LD_PRELOAD", cache.outside("kill_at.so"));
    resize.env("KILL_AT", at.to_string()).env("KILL_WITH", (signal as i32).to_string());
    resize
}

fn kill_at_every_step(disks: &[(&str, u64)]) {
    let cache = prepare(disks);
    let beside = files::names(cache.outside(""));
    let sizes = || disks.iter().map(|(name, _)| fs::metadata(cache.outside(name)).unwrap().len()).collect::<Vec<_>>();
    let (mut left_old, mut left_new, mut left_mixed) = (0, 0, 0);
    for at in 1.. {
        let old_bytes = sizes()[0];
        let status = interrupted(&cache, old_bytes + MIB, Signal::SIGKILL, at).output().unwrap().status;
        if status.success() {
            break;
        }
        assert_eq!(status.signal(), Some(Signal::SIGKILL as i32));
        if sizes().iter().any(|&bytes| bytes != sizes()[0]) {
            left_mixed += 1;
            run(&mut command("info", cache.store()));
            // One file alone does not show that its hidden successor is needed.
            assert_fails(command("resize", cache.outside("c")).args(["--size", "1G"]), &["one of 3"]);
        }
        while_mounted(&cache, || cache.expect(NAMES, ""));
        assert_eq!(files::names(cache.outside("")), beside, "after step {at}");
        assert_eq!(sizes(), vec![sizes()[0]; disks.len()], "after step {at}");
        *if sizes()[0] == old_bytes { &mut left_old } else { &mut left_new } += 1;
    }
    assert!(left_old >= 10 && left_new >= 1 && left_mixed >= disks.len() - 1, "{left_old} {left_new} {left_mixed}");
    println!("{left_old} kills left the old store and {left_new} the new, {left_mixed} of them between renames");
}

#[test]
fn a_killed_resize_leaves_one_store_whole() {
    kill_at_every_step(&[("a", 32 * MIB)]);
}

#[test]
fn a_killed_resize_of_several_files_leaves_one_store_whole() {
    kill_at_every_step(&[("a", 32 * MIB), ("b", 32 * MIB), ("c", 32 * MIB)]);
}

#[test]
fn a_renamed_file_that_returns_after_its_replacement_is_refused() {
    let mut cache = prepare(&[("a", 32 * MIB), ("b", 32 * MIB)]);
    let [first, away] = ["a", "away"].map(|name| cache.outside(name));
    for at in (1..).take_while(|_| fs::metadata(&first).unwrap().len() == 32 * MIB) {
        assert!(!interrupted(&cache, 33 * MIB, Signal::SIGKILL, at).output().unwrap().status.success());
    }
    assert!(files::exists(cache.outside(".b.hashcachefs-resize")));
    fs::rename(&first, &away).unwrap();
    cache.start();
    cache.order("purge /");
    cache.unmount();
    fs::rename(&away, &first).unwrap();
    assert_fails(&mut command("info", cache.store()), &["another store"]);
    assert!(!files::exists(cache.outside(".b.hashcachefs-resize")));
}

#[test]
fn a_resize_that_is_asked_to_stop_tidies_up() {
    let cache = prepare(&[("a", 32 * MIB)]);
    let beside = files::names(cache.outside(""));
    assert_fails(&mut interrupted(&cache, 40 * MIB, Signal::SIGTERM, 2), &["interrupted"]);
    assert_eq!(files::names(cache.outside("")), beside);
    while_mounted(&cache, || cache.expect(NAMES, ""));
}
