//! The order of a daemon's first system calls, which matters to the kernel.

use std::fs;
use std::process::Command;

use super::place::{Place, wait};
use crate::support::{Mount, eventually};

/// The lines that strace writes for a mount in the background, until it is unmounted.
fn trace_mount(place: &Place) -> Vec<String> {
    let mut strace = Command::new("strace");
    strace.args(["-f", "-e", "trace=%file,setsid,setpgid,prctl,clone,clone3", "-o"]).arg(place.outside("trace"));
    strace.arg(Mount::command().get_program()).arg("mount").arg(place.store()).arg(place.root());
    let strace = strace.spawn().expect("cannot run strace; tests/run installs it");
    let trace = || fs::read_to_string(place.outside("trace")).unwrap_or_default();
    eventually("the mount answers", || fs::read(place.path(".hashcache/stats")).is_ok());
    let launcher = trace().split(' ').next().unwrap().to_owned();
    eventually("the launcher exits", || fs::metadata(format!("/proc/{launcher}")).is_err());
    place.unmount();
    assert!(wait(strace).success());
    trace().lines().map(String::from).collect()
}

/// During an automount, autofs blocks every process that touches the mount point from another process group.
#[test]
fn the_daemon_stays_in_its_callers_process_group_until_it_has_mounted() {
    let place = Place::new();
    let (trace, root) = (trace_mount(&place), place.root().display().to_string());
    let last_touch = trace.iter().rposition(|line| line.contains(&root)).unwrap();
    let departure = trace.iter().position(|line| line.contains("setsid(")).unwrap();
    assert!(last_touch < departure, "{} comes after setsid", trace[last_touch]);
}

#[test]
fn the_daemon_asks_to_be_an_io_flusher_before_it_starts_a_thread() {
    let trace = trace_mount(&Place::new());
    let pid_of = |line: &str| line.split(' ').next().unwrap().to_owned();
    let daemon = pid_of(trace.iter().find(|line| line.contains("setsid(")).unwrap());
    let mut calls = trace.iter().filter(|line| pid_of(line) == daemon);
    let first = calls.find(|line| line.contains("PR_SET_IO_FLUSHER, 1") || line.contains("CLONE_THREAD")).unwrap();
    assert!(first.contains("PR_SET_IO_FLUSHER"), "{first}");
}
