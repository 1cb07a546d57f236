//! Stores made by each version of the format, which every later version must open whole.
//!
//! `tests/run --test mount fixtures::regenerate -- --ignored` makes those of the present version.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::support::{Index, KIB, MIB, Mount, assert_same_bytes, each_index, files, run, sys};

each_index!(stores_of_every_format_open_whole);

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const PRESENT_VERSION: u64 = 2;
/// The last two are in the journal only.
const FILES: [(&str, u64); 9] = [
    ("empty", 0),
    ("small", 100),
    ("a/b/medium", 20 * KIB),
    ("a/large", MIB + 1),
    ("pinned", 3 * KIB),
    ("tagged", 200),
    ("linked", 300),
    ("a/late", 400),
    ("late-large", 300 * KIB),
];
const ATTRIBUTES: [(&str, &str, &str); 9] = [
    ("small", "user.colour", "teal"),
    ("small", "user.cache.expires", "9000000000"),
    ("a/b/medium", "user.cache.group", "page"),
    ("a/large", "user.cache.priority", "high"),
    ("a/large", "user.cache.bitrate", "4500000"),
    ("pinned", "user.cache.pin", "1"),
    ("tagged", "user.cache.depends", "news"),
    ("linked", "user.cache.depends", "/tagged"),
    ("a/b", "user.cache.ttl", "86400"),
];
const MODIFIED: Duration = Duration::new(1_000_000_000, 123);

/// Bytes that compress well, and still differ by file and by offset.
fn body(len_bytes: u64) -> Vec<u8> {
    (0..len_bytes).map(|at| (at % 251 + at / (64 * KIB) + len_bytes) as u8).collect()
}

fn fixture(directory: &Path, index: Index) -> PathBuf {
    directory.join(format!("{}.store.xz", index.name()))
}

fn format_version(mount: &Mount) -> u64 {
    let info = run(Mount::command().args(["info", "--json"]).arg(mount.store()));
    serde_json::from_str::<serde_json::Value>(&info).unwrap()["format_version"].as_u64().unwrap()
}

fn fill(mount: &mut Mount) {
    let (early, late) = FILES.split_at(FILES.len() - 2);
    let write = |mount: &Mount, files: &[(&str, u64)]| {
        files.iter().for_each(|&(name, len_bytes)| fs::write(mount.path(name), body(len_bytes)).unwrap());
    };
    fs::create_dir_all(mount.path("a/b")).unwrap();
    write(mount, early);
    write(mount, &[("deleted", 500), ("purged", 600)]);
    symlink("a/large", mount.path("symlink")).unwrap();
    File::create(mount.path("sparse")).unwrap().write_all_at(b"end", MIB).unwrap();
    ATTRIBUTES.iter().for_each(|(path, name, value)| sys::set_xattr(mount.path(path), name, value).unwrap());
    chown(mount.path("small"), Some(12), Some(34)).unwrap();
    files::chmod(mount.path("small"), 0o640);
    files::open_rw(mount.path("small")).set_modified(SystemTime::UNIX_EPOCH + MODIFIED).unwrap();
    mount.control("link database news\nset max-object-size 5M").unwrap();
    mount.remount();
    mount.await_quiet();
    write(mount, late);
    fs::remove_file(mount.path("deleted")).unwrap();
    mount.control("purge /purged\nsync").unwrap();
    mount.kill();
}

fn assert_whole(path: &Path, index: Index) {
    let mut mount = Mount::new(index);
    mount.unmount();
    run(Command::new("xz").arg("-dc").arg(path).stdout(File::create(mount.store()).unwrap()));
    let modified = || fs::metadata(mount.store()).unwrap().modified().unwrap();
    let unpacked_at = modified();
    assert!(path.parent().unwrap().ends_with(format!("format-{}", format_version(&mount))), "{path:?}");
    assert_eq!(mount.assert_clean()["files"], FILES.len() + 2, "{path:?}");
    assert_eq!(modified(), unpacked_at, "`info` or `check` has written to {path:?}");
    mount.start();
    assert_eq!(format_version(&mount), PRESENT_VERSION);
    let root = ["a", "empty", "late-large", "linked", "pinned", "small", "sparse", "symlink", "tagged"];
    assert_eq!(files::names(mount.root()), root);
    assert_eq!(files::names(mount.path("a")), ["b", "large", "late"]);
    for (name, len_bytes) in FILES {
        assert_same_bytes(&fs::read(mount.path(name)).unwrap(), &body(len_bytes), name);
    }
    for (path, name, value) in ATTRIBUTES {
        assert_eq!(sys::get_xattr(mount.path(path), name).unwrap(), value.as_bytes(), "{name} of {path}");
    }
    let sparse = [&vec![0; MIB as usize][..], b"end"].concat();
    assert_same_bytes(&fs::read(mount.path("sparse")).unwrap(), &sparse, "sparse");
    assert_eq!(fs::read_link(mount.path("symlink")).unwrap(), Path::new("a/large"));
    assert_eq!((files::owner(mount.path("small")), files::mode(mount.path("small"))), ((12, 34), 0o640));
    assert_eq!(fs::metadata(mount.path("small")).unwrap().modified().unwrap(), SystemTime::UNIX_EPOCH + MODIFIED);
    assert_eq!((mount.stats().pinned_objects, mount.stats().max_object_bytes), (1, 5 * MIB));
    mount.control("changed database").unwrap();
    assert!(!files::exists(mount.path("tagged")) && !files::exists(mount.path("linked")));
    mount.control("clear").unwrap();
    assert_eq!(files::names(mount.root()), ["a", "pinned"]);
}

fn stores_of_every_format_open_whole(index: Index) {
    let formats = files::names(FIXTURES);
    assert!(!formats.is_empty());
    formats.iter().for_each(|format| assert_whole(&fixture(&Path::new(FIXTURES).join(format), index), index));
}

#[test]
#[ignore = "overwrites the fixtures of the present format"]
fn regenerate() {
    for index in [Index::Basic, Index::Set, Index::Setmem, Index::SetmemLru, Index::Log, Index::LogLru] {
        // Two names can collide in a disk table, and a new store hashes them differently.
        let mut tries = (0..5).map(|_| Mount::new(index)).map(|mut mount| {
            fill(&mut mount);
            mount
        });
        let mount = tries.find(|mount| mount.assert_clean()["files"] == FILES.len() + 2).expect("files were lost");
        let directory = Path::new(FIXTURES).join(format!("format-{}", format_version(&mount)));
        fs::create_dir_all(&directory).unwrap();
        let path = fixture(&directory, index);
        run(Command::new("xz").args(["-2", "-c"]).arg(mount.store()).stdout(File::create(&path).unwrap()));
        assert_whole(&path, index);
    }
}
