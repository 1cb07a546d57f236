//! Bad input gets one clear line and changes nothing.

use std::fs;
use std::os::unix::fs::FileExt;

use super::namespace::Namespace;
use super::place::{Place, SAMPLE, assert_fails, assert_refused, command, mount, mounts_on};
use crate::support::{Index, Mount, files, run};

#[test]
fn some_other_file_is_no_store() {
    let place = Place::new();
    for (name, contents) in [("letter", SAMPLE.bytes()), ("empty", Vec::new())] {
        let path = place.outside(name);
        fs::write(&path, contents).unwrap();
        let words = ["not a hashcachefs store", "--force"];
        assert_refused(&place, &mut mount(&path, place.outside("new/mnt")), &words);
        assert_refused(&place, &mut command("info", &path), &words);
    }
    assert_refused(&place, &mut mount(place.root(), place.outside("new")), &["is a directory"]);
}

#[test]
fn a_newer_format_is_left_alone() {
    const VERSION_OFFSET: u64 = 12;
    let place = Place::new();
    files::open_rw(place.store()).write_all_at(&999_u32.to_le_bytes(), VERSION_OFFSET).unwrap();
    assert_refused(&place, &mut mount(place.store(), place.root()), &["newer format 999", "upgrade"]);
}

#[test]
fn a_store_in_use_is_neither_mounted_nor_formatted() {
    let mut first = Mount::new(Index::Log);
    SAMPLE.write(first.path("file"));
    let (store, second) = (first.store(), first.outside("second"));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_fails(&mut mount(&store, &second), &["in use", "unmount"]));
        assert_fails(command("format", &store).arg("--force"), &["in use", "unmount"]);
    });
    assert!(!files::exists(second));
    first.remount();
    SAMPLE.assert_at(first.path("file"));
}

#[test]
fn a_live_mount_is_not_covered() {
    let first = Mount::new(Index::Log);
    assert_fails(&mut mount(first.outside("second.store"), first.root()), &["already a mount", "unmount"]);
    assert!(!files::exists(first.outside("second.store")));
    assert_eq!(mounts_on(first.root()).len(), 1);
}

#[test]
fn a_mount_point_that_cannot_be_resolved_is_refused() {
    let place = Place::new();
    assert_refused(&place, &mut mount(place.store(), place.outside("absent/../new")), &["has .. after"]);
}

#[test]
fn bad_values_create_nothing() {
    let place = Place::new();
    let cases: [(&[&str], &str); 7] = [
        (&["--size", "31M"], "32M or more"),
        (&["--size", "lots"], "not a size"),
        (&["--index", "tree"], "log-lru"),
        (&["--object-size", "1"], "--object-size must be"),
        (&["--memory", "1M"], "8M"),
        (&["--pin", "a["], "["),
        (&["--sise", "1G"], "--size"),
    ];
    for (arguments, word) in cases {
        let mut command = mount(place.outside("new/store"), place.outside("new/mnt"));
        assert_refused(&place, command.args(arguments), &[word]);
    }
    assert_refused(&place, &mut command("mount", place.store()), &["MOUNTPOINT", "--help"]);
}

#[test]
fn bad_places_create_nothing() {
    let place = Place::new();
    fs::write(place.outside("file"), "text").unwrap();
    assert_refused(&place, &mut mount(place.path("store"), place.root()), &["inside the mount point"]);
    assert_refused(&place, &mut mount(place.outside("new"), place.outside("file")), &["not a directory"]);
    assert_refused(&place, &mut mount(place.outside("no/store"), place.outside("new")), &["does not exist"]);
    for name in ["unmount", "stats"] {
        assert_refused(&place, &mut command(name, place.root()), &["not a hashcachefs mount"]);
    }
}

#[test]
fn a_disk_without_room_is_left_empty() {
    Namespace::run(|namespace| {
        let place = Place::new();
        let disk = namespace.tmpfs(place.outside("disk"), "16m");
        let store = disk.0.join("store");
        let words = ["no space", "smaller --size"];
        assert_refused(&place, mount(&store, place.outside("new")).args(["--size", "32M"]), &words);
        assert_refused(&place, command("format", &store).args(["--size", "32M"]), &words);
    });
}

#[test]
fn a_later_mount_cannot_change_the_shape() {
    let place = Place::new();
    for (flag, value, cure) in
        [("--size", "64M", "resize"), ("--index", "set", "resize"), ("--object-size", "1k", "format")]
    {
        assert_refused(&place, mount(place.store(), place.root()).args([flag, value]), &[flag, cure]);
    }
}

#[test]
fn format_overwrites_only_with_force() {
    let mut cache = Mount::new(Index::Log);
    SAMPLE.write(cache.path("file"));
    cache.unmount();
    let format = |path| {
        let mut format = command("format", path);
        format.args(["--size", "32M"]);
        format
    };
    SAMPLE.write(cache.outside("letter"));
    for path in [cache.store(), cache.outside("letter")] {
        assert_refused(&cache, &mut format(path), &["already exists", "--force"]);
    }
    run(format(cache.store()).arg("--force"));
    cache.start();
    assert!(!files::exists(cache.path("file")));
}
