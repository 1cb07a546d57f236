//! How the daemon's threads share out requests.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use hashcachefs::Cache;

use crate::support::{Content, Index, KIB, Mount, Options, eventually, files, run, sys};

/// Of the fields of `/proc/PID/stat` after the command's name.
const POLICY_FIELD: usize = 38;

/// Each serving thread's policy, and the CPUs that it may run on.
fn placements(mount: &Mount) -> Vec<(i32, String)> {
    let tasks = format!("/proc/{}/task", mount.pid());
    let placement = |task: String| {
        let [stat, status] = ["stat", "status"].map(|file| fs::read_to_string(format!("{tasks}/{task}/{file}")).ok());
        let (stat, status) = stat.filter(|stat| stat.contains("(fuser-")).zip(status)?;
        let policy = stat.rsplit_once(')')?.1.split_whitespace().nth(POLICY_FIELD)?.parse().ok()?;
        Some((policy, status.lines().find(|line| line.starts_with("Cpus_allowed:"))?.to_owned()))
    };
    files::names(&tasks).into_iter().filter_map(placement).collect()
}

#[test]
#[ignore = "needs CAP_SYS_NICE and two CPUs; tests/run looks for them"]
fn a_worker_that_has_followed_a_caller_is_put_back() {
    let mount = Mount::new(Index::Log);
    let resting = placements(&mount).remove(0);
    run(Command::new("chrt").args(["-i", "0", "chrt", "-o", "0", "true"]));
    assert!(thread::available_parallelism().unwrap().get() > 1, "with one CPU no worker follows a caller");
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..).take_while(|&nth| nth < 1000 || !is_over.load(SeqCst)).for_each(|_| assert!(!mount.has("absent")))
        });
        let is_following = || placements(&mount).iter().any(|(policy, _)| *policy == libc::SCHED_IDLE);
        let watched = scope.spawn(move || eventually("a worker follows the caller", is_following)).join();
        is_over.store(true, SeqCst);
        watched.unwrap();
    });
    eventually("every thread is as it was", || placements(&mount).iter().all(|placement| *placement == resting));
}

/// There are more readers than reads may be in flight, and more files than the table of inodes has room for, so FORGETs
/// come between the reads.
#[test]
fn many_cold_readers_get_their_bytes() {
    const READERS: u64 = 96;
    const FILES: u64 = 130 * READERS;
    sys::isolate_descriptors();
    let mut mount = Options::new(Index::Log).size(128 << 20).args(["--memory", "8M", "--object-size", "4k"]).mount();
    mount.unmount();
    let (cache, content) = (Cache::open(mount.store()).unwrap(), |serial| Content::new(serial, 5 * KIB));
    (0..FILES).for_each(|serial| cache.put(serial.to_string(), content(serial).bytes()).unwrap());
    cache.close().unwrap();
    mount.start();
    thread::scope(|scope| {
        for reader in 0..READERS {
            let serials = reader * FILES / READERS..(reader + 1) * FILES / READERS;
            scope.spawn(|| serials.for_each(|serial| content(serial).assert_at(mount.path(serial.to_string()))));
        }
    });
    let stats = mount.stats();
    assert!(stats.fuse_requests["forget"] > 0 && stats.store_reads > FILES / 2 && stats.damaged_objects == 0);
}
