//! `--transaction-log`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount, umount};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, mkfifo};
use serde_json::Value;
use tempfile::TempDir;

use crate::commands::namespace::Namespace;
use crate::support::labels::content_of;
use crate::support::{Index, Mount, Options, eventually, files, sys};

/// A directory for the log, which must exist before the mount.
struct Place(TempDir);

impl Place {
    fn new() -> Self {
        sys::isolate_descriptors();
        Self(tempfile::tempdir().unwrap())
    }

    fn log(&self) -> PathBuf {
        self.0.path().join("log")
    }

    fn mount<const N: usize>(&self, args: [&str; N]) -> Mount {
        Options::new(Index::Log).args(["--transaction-log", self.log().to_str().unwrap()]).args(args).mount()
    }
}

fn parse(text: &str) -> Vec<Value> {
    assert!(text.is_empty() || text.ends_with('\n'), "the log ends in half a line");
    text.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{line}: {error}"))).collect()
}

/// Each record as its operation and its texts.
fn summary(log: impl AsRef<Path>) -> Vec<String> {
    let words = |record: &Value| {
        let fields = ["op", "path", "to", "command"];
        fields.iter().filter_map(|field| record[field].as_str()).collect::<Vec<_>>().join(" ")
    };
    parse(&fs::read_to_string(log).unwrap()).iter().map(words).collect()
}

fn counts(mount: &Mount) -> (u64, u64) {
    let count = |pointer| mount.stat(pointer).as_u64().unwrap();
    (count("/transaction_log_records"), count("/transaction_log_dropped"))
}

/// Makes `count` records of about 300 bytes.
fn miss(mount: &Mount, prefix: &str, count: u64) {
    (0..count).for_each(|serial| assert!(!files::exists(mount.path(format!("{prefix}{serial:0240}")))));
}

fn hang_up(mount: &Mount) {
    kill(Pid::from_raw(mount.pid() as i32), Signal::SIGHUP).unwrap();
}

#[test]
fn every_operation_is_recorded_once() {
    let place = Place::new();
    let mut mount = place.mount([]);
    for name in ["d/read", "d/moved", "d/removed", "d/purged", "d/expired"] {
        mount.put(name, &[]);
    }
    mount.put("d/tagged", &[("depends", "tag")]);
    mount.put("d/evicted.big", &[("priority", "low")]);
    mount.remount();
    mount.expect("d/read", "d/absent");
    fs::rename(mount.path("d/moved"), mount.path("there")).unwrap();
    fs::remove_file(mount.path("d/removed")).unwrap();
    mount.order("changed tag\npurge /d/purged");
    mount.label("d/expired", "ttl", "1").unwrap();
    eventually("it expires", || mount.stats().expirations == 1);
    mount.flood(2);
    mount.unmount();

    let records = summary(place.log());
    for expected in [
        "store /d/read",
        "hit /d/read",
        "rename /d/moved /there",
        "remove /d/removed",
        "control changed tag",
        "control purge /d/purged",
        "invalidate /d/tagged",
        "invalidate /d/purged",
        "expire /d/expired",
        "evict /d/evicted.big",
        "miss /d/absent",
    ] {
        assert_eq!(records.iter().filter(|record| *record == expected).count(), 1, "{expected}");
    }
    assert_eq!(files::mode(place.log()), 0o600);
}

#[test]
fn a_path_too_long_for_a_system_call_is_left_out() {
    let place = Place::new();
    let mut mount = place.mount([]);
    let deepest = files::nest(&mount.root(), &"d".repeat(255), 17);
    assert!(!files::exists(format!("/proc/thread-self/fd/{}/absent", deepest.as_raw_fd())));
    drop(deepest);
    mount.unmount();
    assert_eq!(summary(place.log()).last().unwrap(), "miss absent");
}

#[test]
fn damage_is_recorded() {
    let place = Place::new();
    let mut mount = place.mount(["--transaction-ops", "damage"]);
    mount.put("file.big", &[]);
    mount.unmount();
    let (store, sample) = (fs::read(mount.store()).unwrap(), content_of("file.big").slice(100_000..100_016));
    let offset = store.windows(sample.len()).position(|bytes| bytes == sample).unwrap();
    files::open_rw(mount.store()).write_all_at(&[!store[offset]], offset as u64).unwrap();
    mount.start();
    assert!(fs::read(mount.path("file.big")).is_err());
    mount.unmount();
    assert_eq!(summary(place.log()), ["damage /file.big"]);
}

#[test]
fn only_chosen_operations_are_recorded_and_names_forge_nothing() {
    let place = Place::new();
    let mut mount = place.mount(["--transaction-ops", "STORE,remove"]);
    let forged = "a\"}\n{\"op\":\"evict\",\"path\":\"b";
    mount.put(forged, &[]);
    mount.sync();
    fs::write(mount.path(OsStr::from_bytes(b"\xff\xfe")), "abc").unwrap();
    mount.unmount();
    assert_eq!(summary(place.log()), [format!("store /{forged}"), "store /\u{fffd}\u{fffd}".to_owned()]);
    let last = parse(&fs::read_to_string(place.log()).unwrap()).pop().unwrap();
    assert_eq!((&last["path_hex"], &last["bytes"]), (&"2ffffe".into(), &3.into()));
}

#[test]
fn a_lone_record_is_flushed_and_sighup_reopens() {
    let place = Place::new();
    let (mut mount, rotated) = (place.mount(["--transaction-flush", "1000000"]), place.log().with_extension("1"));
    mount.expect("", "first");
    eventually("the record is written", || counts(&mount) == (1, 0));
    fs::rename(place.log(), &rotated).unwrap();
    mount.expect("", "second");
    hang_up(&mount);
    eventually("the log is reopened", || files::exists(place.log()));
    mount.expect("", "third");
    mount.unmount();
    assert_eq!(summary(rotated), ["miss /first", "miss /second"]);
    assert_eq!(summary(place.log()), ["miss /third"]);
}

#[test]
fn half_a_line_from_before_does_not_spoil_the_next() {
    let place = Place::new();
    fs::write(place.log(), "{\"time\":1").unwrap();
    let mut mount = place.mount([]);
    mount.expect("", "name");
    mount.unmount();
    let text = fs::read_to_string(place.log()).unwrap();
    assert_eq!(parse(text.strip_prefix("{\"time\":1\n").unwrap())[0]["path"], "/name");
}

#[test]
fn a_fifo_that_nobody_reads_stalls_neither_the_cache_nor_the_unmount() {
    let place = Place::new();
    mkfifo(&place.log(), Mode::S_IRWXU).unwrap();
    let mut mount = place.mount(["--transaction-flush", "1"]);
    miss(&mount, "early", 3);
    eventually("records without a reader are dropped", || counts(&mount) == (0, 3));

    let mut reader = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(place.log()).unwrap();
    miss(&mount, "late", 4500);
    let (written, dropped) = counts(&mount);
    assert!(written > 0 && dropped > 3, "{written} written, {dropped} dropped");
    mount.unmount();
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert_eq!(parse(&text).len() as u64, written);
}

#[test]
fn a_full_disk_drops_whole_records_and_the_log_goes_on() {
    let place = Place::new();
    Namespace::run(|_| {
        mount(Some("tmpfs"), place.0.path(), Some("tmpfs"), MsFlags::empty(), Some("size=256k")).unwrap();
        let ballast = place.0.path().join("ballast");
        File::create(&ballast).unwrap().write_all(&[1; 192 << 10]).unwrap();
        let mut cache = place.mount(["--transaction-flush", "10"]);
        miss(&cache, "before", 400);
        eventually(
            "every record is accounted for",
            || matches!(counts(&cache), (written, lost) if written + lost == 400),
        );
        let (written, dropped) = counts(&cache);
        assert!(written > 0 && dropped > 0, "{written} written, {dropped} dropped");

        fs::remove_file(ballast).unwrap();
        cache.expect("", "after");
        cache.unmount();
        let records = summary(place.log());
        assert_eq!((records.len() as u64, records.last().unwrap().as_str()), (written + 1, "miss /after"));
        umount(place.0.path()).unwrap();
    });
}

#[test]
fn a_log_that_cannot_work_is_refused_and_nothing_is_left() {
    let place = Place::new();
    for (args, cause) in [
        ("--transaction-log mnt/log", "inside the mount point"),
        ("--transaction-log store", "the store itself"),
        ("--transaction-log missing/log", "cannot open the transaction log"),
        ("--transaction-log .", "cannot open the transaction log"),
        ("--transaction-log log --transaction-ops hit,hot", "possible values"),
        ("--transaction-log log --transaction-flush 0", "from 1"),
        ("--transaction-ops hit", "--transaction-log"),
    ] {
        let mut command = Mount::command();
        command.current_dir(&place.0).args("mount store mnt --size 32M".split(' ')).args(args.split(' '));
        let output = command.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        _ = umount(&place.0.path().join("mnt"));
        assert!(!output.status.success() && said.contains(cause) && said.lines().count() == 1, "{args}: {said}");
        assert_eq!(files::names(&place.0), [""; 0], "{args}");
    }
}
