//! The files in `.hashcache/`.

use std::fs::{self, File};
use std::io::{Read, Write};

use nix::errno::Errno;

use crate::support::{Content, Index, KIB, Mount, assert_errno, default_index, each_index, eventually, files};

each_index!(sync_makes_closed_files_and_removals_durable, the_counters_follow_use);
default_index!(
    the_directory_is_unlisted_and_cannot_be_replaced,
    a_command_may_arrive_in_pieces,
    a_bad_command_is_refused_and_logged,
    each_open_of_stats_is_a_snapshot
);

fn the_directory_is_unlisted_and_cannot_be_replaced(index: Index) {
    let mount = Mount::new(index);
    fs::create_dir(mount.path("directory")).unwrap();
    assert!(fs::metadata(mount.path(".hashcache")).unwrap().is_dir());
    assert!(fs::rename(mount.path("directory"), mount.path(".hashcache")).is_err());
    assert!(fs::rename(mount.path(".hashcache"), mount.path("moved")).is_err());
    assert!(fs::remove_file(mount.path(".hashcache/stats")).is_err());
    assert!(fs::remove_dir(mount.path(".hashcache")).is_err());
    assert!(fs::write(mount.path(".hashcache/stats"), "{}").is_err());
    assert!(File::create(mount.path(".hashcache/other")).is_err());
    assert_eq!(files::names(mount.root()), ["directory"]);
    assert_eq!(mount.stats().objects, 0);

    // Anywhere else it is an ordinary name.
    fs::write(mount.path("directory/.hashcache"), "mine").unwrap();
    assert_eq!(files::names(mount.path("directory")), [".hashcache"]);
}

fn sync_makes_closed_files_and_removals_durable(index: Index) {
    let mut mount = Mount::lossless(index);
    Content::new(0, KIB).write(mount.path("removed")).sync_all().unwrap();
    let contents = (0..200).map(|seed| Content::new(seed, seed * 311));
    for content in contents.clone() {
        content.write(mount.path(content.seed.to_string()));
    }
    fs::remove_file(mount.path("removed")).unwrap();
    // As a shell's `>` does it, with O_CREAT and O_TRUNC.
    fs::write(mount.path(".hashcache/control"), "sync\n").unwrap();
    mount.crash();
    assert!(!files::exists(mount.path("removed")));
    contents.for_each(|content| content.assert_at(mount.path(content.seed.to_string())));
}

fn a_command_may_arrive_in_pieces(index: Index) {
    let mut mount = Mount::new(index);
    let content = Content::new(1, KIB);
    let mut control = File::options().append(true).open(mount.path(".hashcache/control")).unwrap();
    control.write_all(b"sync\nsy").unwrap();
    // Another writer's line does not mix with the unfinished one.
    mount.sync();
    content.write(mount.path("file"));
    control.write_all(b"nc\n").unwrap();
    drop(control);
    mount.crash();
    content.assert_at(mount.path("file"));
}

fn a_bad_command_is_refused_and_logged(index: Index) {
    let mount = Mount::new(index);
    assert_errno(mount.control("frobnicate"), Errno::EINVAL);
    assert_errno(mount.control("sync everything"), Errno::EINVAL);
    assert_errno(fs::write(mount.path(".hashcache/control"), b"\xff\0\n"), Errno::EINVAL);
    let log = fs::read_to_string(mount.outside("daemon.log")).unwrap();
    assert!(log.contains("frobnicate") && log.contains("UTF-16"), "{log}");
    mount.sync();
}

fn each_open_of_stats_is_a_snapshot(index: Index) {
    let mount = Mount::new(index);
    let (mut early, mut text) = (File::open(mount.path(".hashcache/stats")).unwrap(), vec![0; 10]);
    early.read_exact(&mut text).unwrap();
    Content::new(1, KIB).write(mount.path("file"));
    mount.sync();
    assert_eq!(mount.stats().objects, 1);
    files::drop_pages(&early);
    early.read_to_end(&mut text).unwrap();
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&text).unwrap()["objects"], 0);
}

fn the_counters_follow_use(index: Index) {
    let mut mount = Mount::new(index);
    let content = Content::new(1, 100 * KIB);
    let empty = mount.stats();
    assert!(empty.index_bytes <= empty.index_slots * 47 / 8 + 4 * KIB, "{empty:?}");
    content.write(mount.path("file")).sync_all().unwrap();
    assert!(mount.stats().store_writes > empty.store_writes);
    mount.remount();

    let before = mount.stats();
    content.assert_at(mount.path("file"));
    assert!(!files::exists(mount.path("absent")));
    let after = mount.stats();
    assert_eq!((after.hits - before.hits, after.misses - before.misses), (1, 1));
    assert!(after.store_reads > before.store_reads);
    assert_eq!((after.evictions, after.expirations, after.invalidations), (0, 0, 0));
}

fn write_control(mount: &Mount, bytes: impl AsRef<[u8]>) -> std::io::Result<()> {
    fs::write(mount.path(".hashcache/control"), bytes)
}

#[test]
fn commands_work_as_people_type_them() {
    let mount = Mount::new(Index::Log);
    mount.put("my", &[]);
    for text in [
        "changed tag\r\n",
        "\u{feff}changed tag\r\n",
        "\n\r\n  \t changed \t tag  \n\n",
        "# purge /my\nchanged \"tag\"\n",
        "purge /my dir/a  file\n",
        "purge   my dir/a  file \r\n",
        "purge /my dir/\n",
        "purge \"/my\\x20dir/a  file\"\n",
    ] {
        mount.put("my dir/a  file", &[("depends", "tag")]);
        write_control(&mount, text).unwrap_or_else(|error| panic!("{text:?}: {error}"));
        assert!(!mount.has("my dir/a  file") && mount.has("my"), "{text:?}");
    }
    mount.put("unfinished", &[("depends", "tag")]);
    write_control(&mount, "changed tag").unwrap();
    eventually("the last line runs", || !mount.has("unfinished"));
}

#[test]
fn a_write_with_a_bad_line_runs_nothing() {
    let mount = Mount::new(Index::Log);
    mount.put("file", &[("depends", "tag")]);
    let too_long = format!("purge /{}", "a/".repeat(8 << 10));
    for bad in [
        "changed",
        "purge",
        "purge \"\"",
        "purge \"/open",
        "purge \"\\q\"",
        "clear all",
        "link a",
        "link a b heavy",
        "link a b 1 2",
        "unlink a",
        "forget",
        "set",
        "set colour blue",
        "set max-object-size big",
        "set expiry-group-width 0",
        "set expiry-pass-limit 0",
        "set prefetch-depth off",
        "set prefetch-depth 33",
    ] {
        assert_eq!(
            mount.control(&format!("changed tag\n{bad}")).map_err(|error| error.raw_os_error()),
            Err(Some(22)),
            "{bad}"
        );
        mount.expect("file", "");
    }
    assert_errno(mount.control(&too_long), Errno::EINVAL);
}

#[test]
fn two_writers_send_many_lines_at_once() {
    let mount = Mount::new(Index::Log);
    for name in ["left", "right"] {
        mount.put(name, &[("depends", &format!("{name}-0 {name}-1000 {name}-1999")), ("threshold", "3")]);
    }
    mount.put("kept", &[("depends", "left-1 right-1"), ("threshold", "3")]);
    std::thread::scope(|scope| {
        for name in ["left", "right"] {
            let (mount, lines) = (&mount, (0..2000).map(|id| format!("changed {name}-{id}\n")).collect::<String>());
            scope.spawn(move || write_control(mount, lines).unwrap());
        }
    });
    mount.expect("kept", "left right");
}

#[test]
fn tunables_take_effect_last_and_can_be_reset() {
    let mut mount = Mount::new(Index::Log);
    let (defaults, large) = (mount.stat("/tunables"), Content::new(1, 100 * KIB));
    mount.order("set max-object-size 64K\nset expiry-group-width 5m\nset expiry-pass-limit 7");
    let changed = mount.stat("/tunables");
    assert!(changed.as_object().unwrap().iter().filter(|(name, value)| defaults[name] != **value).count() == 3);
    mount.crash();
    assert_eq!(mount.stat("/tunables"), changed);
    assert_errno(large.try_write(mount.path("large")), Errno::EFBIG);
    mount.order("set max-object-size default\nset expiry-group-width default\nset expiry-pass-limit default");
    large.write(mount.path("large"));
    mount.remount();
    assert_eq!(mount.stat("/tunables"), defaults);
}
