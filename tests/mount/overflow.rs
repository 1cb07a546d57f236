//! `--overflow`: with `--proxy`, a file that the store has no room for is served, and is not kept.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::sys::statvfs::statvfs;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, assert_errno, eventually, files};

fn proxied<const N: usize>(args: [&str; N]) -> Options {
    Options::new(Index::Log).args(["--proxy", "nginx"]).args(args)
}

fn count(mount: &Mount, key: &str) -> u64 {
    mount.stat(&format!("/{key}")).as_u64().unwrap()
}

fn available_bytes(mount: &Mount) -> u64 {
    let space = statvfs(&mount.root()).unwrap();
    space.blocks_available() * space.fragment_size()
}

#[track_caller]
fn assert_in_daemon(content: Content, file: &File) {
    files::drop_pages(file);
    content.assert_in(file);
}

#[test]
fn a_file_past_the_largest_size_is_served_until_it_is_closed() {
    let mut mount = proxied([]).mount();
    let (old, huge) = (Content::new(1, 100 * KIB), Content::new(2, 30 * MIB + 5));
    old.write(mount.path("page")).sync_all().unwrap();
    let file = huge.write(mount.path("temporary"));
    files::chmod(mount.path("temporary"), 0o600);
    fs::rename(mount.path("temporary"), mount.path("page")).unwrap();
    file.sync_all().unwrap();
    // Its first third has left the store, which is free for others again.
    eventually("all of it is in the overflow", || count(&mount, "overflow_bytes") == huge.len);
    assert_eq!((count(&mount, "overflowed_objects"), mount.stats().held_bytes, mount.stats().bytes), (1, 0, 0));
    mount.flood(1);
    assert_in_daemon(huge, &file);
    drop(file);
    eventually("the overflow is empty", || count(&mount, "overflow_bytes") == 0);
    eventually("the name goes", || !files::exists(mount.path("page")));
    assert_eq!(mount.stats().failed_objects, 0);
    mount.remount();
    assert!(!files::exists(mount.path("page")));
}

#[test]
fn an_overflowed_file_takes_writes_anywhere_and_never_outlives_a_crash() {
    let mut mount = proxied([]).mount();
    mount.order("set max-object-size 256k");
    let mut expected = Content::new(1, 200 * KIB).bytes();
    let file = Content::new(1, 200 * KIB).write(mount.path("file"));
    file.sync_all().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for serial in 0..60 {
        let (offset, len) = (random.usize(..900_000), random.usize(16..100_000));
        if serial % 10 == 9 {
            file.set_len(offset as u64).unwrap();
            expected.resize(offset, 0);
        } else {
            let bytes = Content::new(serial, len as u64).bytes();
            file.write_all_at(&bytes, offset as u64).unwrap();
            expected.resize(expected.len().max(offset + len), 0);
            expected[offset..offset + len].copy_from_slice(&bytes);
        }
        files::drop_pages(&file);
        assert!(fs::read(mount.path("file")).unwrap() == expected, "after step {serial}");
    }
    assert_errno(mount.label("file", "pin", "1"), Errno::ENOSPC);
    file.sync_all().unwrap();
    mount.crash();
    assert!(!files::exists(mount.path("file")));
}

#[test]
fn the_overflow_has_a_limit_and_can_be_turned_off() {
    for (limit, fitting_bytes) in [("0", MIB), ("2M", 3 * MIB)] {
        let mount = proxied(["--overflow", limit]).mount();
        mount.order("set max-object-size 1M");
        // Each closed file gives its room back to the next.
        for serial in 0..4 {
            let content = Content::new(serial, fitting_bytes - 128 * KIB);
            assert_in_daemon(content, &content.write(mount.path("fits")));
            fs::remove_file(mount.path("fits")).unwrap();
        }
        assert_errno(Content::new(9, fitting_bytes + 1).try_write(mount.path("too-large")), Errno::EFBIG);
        eventually("the cut file goes", || !files::exists(mount.path("too-large")));
        assert_eq!((mount.stats().failed_objects, mount.stats().evictions), (1, 0));
    }
}

#[test]
fn a_store_full_of_open_files_takes_new_ones() {
    assert_full_store_takes_new_files(proxied([]));
}

#[test]
fn a_store_full_of_open_files_takes_new_ones_without_prune() {
    assert_full_store_takes_new_files(proxied([]).without_prune());
}

fn assert_full_store_takes_new_files(options: Options) {
    let mount = options.mount();
    let mut index = File::options().create(true).append(true).open(mount.path("swap.state")).unwrap();
    let mut held = Vec::new();
    while count(&mount, "overflowed_objects") == 0 {
        let content = Content::new(held.len() as u64, MIB);
        let file = content.write(mount.path(content.seed.to_string()));
        file.sync_all().unwrap();
        held.push((content, file));
    }
    assert!(held.len() > 24, "only {} files fitted", held.len());
    // Writes stop waiting before cleaning has been through the whole log.
    eventually("df leaves out the open files", || available_bytes(&mount) < 4 * MIB);
    // The directories outgrow the reserve, so some of the open files have to make way.
    for serial in 0..3000 {
        let (directory, content) = (mount.path(format!("{serial:0>200}")), Content::new(serial, 20 * KIB));
        fs::create_dir(&directory).unwrap();
        if serial % 30 == 0 {
            let file = content.write(mount.path("temporary"));
            fs::rename(mount.path("temporary"), directory.join("page")).unwrap();
            index.write_all(&[7; 72]).unwrap();
            assert_in_daemon(content, &file);
        }
    }
    held.drain(..).for_each(|(content, file)| assert_in_daemon(content, &file));

    eventually("the room is available again", || available_bytes(&mount) > mount.size_bytes() / 2);
    let content = Content::new(1, 2 * MIB);
    eventually("files are kept again", || {
        content.write(mount.path("kept"));
        mount.sync();
        content.survives_at(mount.path("kept"))
    });
    assert_eq!(fs::read(mount.path("swap.state")).unwrap(), [7; 7200]);
    assert_eq!(mount.stats().failed_objects, 0);
}
