//! Directories and pinned files are never evicted.

use std::fs::{self, File};
use std::io::Write;

use nix::errno::Errno;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, assert_errno, each_index, files, sys};

each_index!(
    names_pin_by_flag_and_by_default,
    the_attribute_pins_until_it_is_removed,
    a_directory_pins_files_created_later,
    pins_and_directories_outlast_a_shortage_of_slots,
    a_pinned_journal_is_appended_to_across_laps,
    a_bad_pin_changes_nothing,
);

const PIN: &str = "user.cache.pin";

/// Floods the store, then requires exactly the `kept` files to be left of those that `write` made.
#[track_caller]
fn assert_flood_keeps(mount: &mut Mount, kept: &[&str], lost: &[&str]) {
    mount.flood(2);
    mount.remount();
    for name in kept {
        content(name).assert_at(mount.path(name));
    }
    for name in lost {
        assert!(!files::exists(mount.path(name)), "{name} was not evicted");
    }
}

/// Too large for a bin of a disk table, so that a lap of the log reaches it under every index.
fn content(name: &str) -> Content {
    Content::new(name.bytes().fold(0, |seed: u64, byte| seed.rotate_left(7) ^ u64::from(byte)), 150 * KIB)
}

fn write(mount: &Mount, name: &str) -> File {
    fs::create_dir_all(mount.path(name).parent().unwrap()).unwrap();
    content(name).write(mount.path(name))
}

fn names_pin_by_flag_and_by_default(index: Index) {
    let mut mount = Options::new(index).args(["--pin", "*.keep"]).mount();
    let mut kept = vec!["a.keep", "deep/er/b.keep", "swap.state", "squid/swap.state.new", "ccache/ccache.conf"];
    let lost = ["a.keeper", "my.swap.state", "ccache/ccache.conf.old"];
    for name in kept.iter().chain(&lost) {
        write(&mount, name);
    }
    content("renamed.keep").write(mount.path("temporary")).sync_all().unwrap();
    fs::rename(mount.path("temporary"), mount.path("renamed.keep")).unwrap();
    kept.push("renamed.keep");
    assert_flood_keeps(&mut mount, &kept, &lost);
}

fn the_attribute_pins_until_it_is_removed(index: Index) {
    let mut mount = Mount::new(index);
    for name in ["pinned", "rewritten", "released", "before"] {
        let _open = content(if name == "before" { "after" } else { name }).write(mount.path(name));
        sys::set_xattr(mount.path(name), PIN, "1").unwrap();
    }
    mount.remount();
    assert_eq!(sys::get_xattr(mount.path("pinned"), PIN).unwrap(), b"1");
    write(&mount, "rewritten");
    fs::rename(mount.path("before"), mount.path("after")).unwrap();
    sys::remove_xattr(mount.path("released"), PIN).unwrap();
    assert_flood_keeps(&mut mount, &["pinned", "rewritten", "after"], &["released"]);
}

fn a_directory_pins_files_created_later(index: Index) {
    let mut mount = Mount::new(index);
    write(&mount, "kept/earlier");
    sys::set_xattr(mount.path("kept"), PIN, "1").unwrap();
    let later = ["kept/later", "kept/deep/er/later"];
    for name in later.into_iter().chain(["elsewhere"]) {
        write(&mount, name);
    }
    assert_flood_keeps(&mut mount, &later, &["kept/earlier", "elsewhere"]);
}

fn pins_and_directories_outlast_a_shortage_of_slots(index: Index) {
    let mut mount = Options::new(index).args(["--object-size", "256k", "--pin", "*.keep"]).mount();
    let slots = mount.stats().index_slots;
    let directories: Vec<_> = (0..2 * slots).map(|serial| format!("{}/{serial}", serial % 10)).collect();
    for directory in &directories {
        fs::create_dir_all(mount.path(directory)).unwrap();
    }
    let kept: Vec<_> = (0..8).map(|serial| format!("{serial}.keep")).collect();
    for name in &kept {
        write(&mount, name);
    }
    for serial in 0..8 * slots {
        File::create_new(mount.path(format!("{}/file{serial}", serial % 10))).unwrap();
    }
    assert_flood_keeps(&mut mount, &kept.iter().map(String::as_str).collect::<Vec<_>>(), &[]);
    for directory in directories {
        assert!(fs::metadata(mount.path(directory)).unwrap().is_dir());
    }
}

/// Squid keeps `swap.state` open and adds 72 bytes for each object.
fn a_pinned_journal_is_appended_to_across_laps(index: Index) {
    let mut mount = Mount::new(index);
    let journal = Content::new(1, 72 * 2048);
    let mut file = File::options().create(true).append(true).open(mount.path("swap.state")).unwrap();
    for (serial, records) in (0..).zip(journal.bytes().chunks(72 * 32)) {
        records.chunks(72).for_each(|record| file.write_all(record).unwrap());
        Content::new(serial, MIB).write(mount.path(serial.to_string()));
    }
    drop(file);
    mount.remount();
    journal.assert_at(mount.path("swap.state"));
}

fn a_bad_pin_changes_nothing(index: Index) {
    let mount = Mount::new(index);
    let _open = write(&mount, "file");
    assert_errno(sys::set_xattr(mount.path("file"), PIN, "perhaps"), Errno::EINVAL);
    assert_eq!(sys::list_xattrs(mount.path("file")).unwrap(), [""; 0]);
    sys::set_xattr(mount.path("file"), PIN, "1").unwrap();
    for value in [b"2".as_slice(), b"-1", b"\xff"] {
        assert_errno(sys::set_xattr(mount.path("file"), PIN, value), Errno::EINVAL);
    }
    assert_eq!(sys::get_xattr(mount.path("file"), PIN).unwrap(), b"1");
}

#[test]
fn a_clear_spares_what_a_pattern_has_come_to_match() {
    let mut mount = Options::new(Index::Log).args(["--pin", "*.keep", "--pin", "safe/**"]).mount();
    mount.unmount();
    sys::isolate_descriptors();
    let cache = hashcachefs::Cache::open(mount.store()).unwrap();
    ["earlier.keep", "other"].into_iter().for_each(|name| cache.put(name, content(name).bytes()).unwrap());
    cache.close().unwrap();
    mount.start();
    write(&mount, "moved/file").sync_all().unwrap();
    fs::rename(mount.path("moved"), mount.path("safe")).unwrap();
    mount.order("clear");
    content("earlier.keep").assert_at(mount.path("earlier.keep"));
    content("moved/file").assert_at(mount.path("safe/file"));
    assert!(!mount.has("other"));
    files::open_rw(mount.path("earlier.keep")).write_all(b"changed").unwrap();
    assert_eq!(mount.label_of("earlier.keep", "pin").unwrap(), "1");
}
