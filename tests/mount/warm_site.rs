//! The kernel keeps many more files than the daemon has nodes for, and purges and eviction still reach them.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use nix::errno::Errno;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, assert_errno, eventually, files};

/// With the least `--memory` there are nodes for some 700 files, and the table of inodes has room for 10,000.
const MANY: u64 = 2500;

/// Each test runs on the paths of a kernel that can prune, and of one that cannot.
macro_rules! each_kernel {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use super::*;

            fn options() -> Options {
                Options::new(Index::Log).size(64 * MIB).args(["--memory", "8M", "--object-size", "4k"])
            }

            #[test]
            fn with_prune() {
                $name(options().mount());
            }

            #[test]
            fn without_prune() {
                $name(options().without_prune().mount());
            }
        }
    )*};
}

each_kernel!(
    stored_files_stay_in_the_kernel,
    a_purge_takes_only_its_own_files_from_the_kernel,
    an_open_file_without_a_node_can_be_changed_and_outlives_a_purge,
    hits_in_the_kernel_protect_a_file_and_a_listing_does_not,
    a_file_whose_head_is_lost_while_it_has_no_node_vanishes,
);

/// Whole pages, since the kernel does not keep a page that was written only in part.
fn content(serial: u64) -> Content {
    Content::new(serial, 4 * KIB)
}

fn path(mount: &Mount, directory: &str, serial: u64) -> PathBuf {
    mount.path(format!("{directory}/{serial}"))
}

/// Stores files as nginx does. They depend on the id that their directory is named after.
fn store(mount: &Mount, directory: &str, serials: Range<u64>) {
    fs::create_dir_all(mount.path(directory)).unwrap();
    mount.label(directory, "depends", directory).unwrap();
    for serial in serials {
        let temporary = mount.path(format!("{directory}/{serial}.new"));
        let _open = content(serial).write(&temporary);
        fs::rename(&temporary, path(mount, directory, serial)).unwrap();
    }
    mount.sync();
    mount.settle();
}

/// Reads the files, and returns how many lookups that took.
fn lookups_for(mount: &Mount, directory: &str, serials: Range<u64>) -> u64 {
    let lookups = || mount.stats().fuse_requests["lookup"];
    let before = lookups();
    serials.for_each(|serial| content(serial).assert_at(path(mount, directory, serial)));
    lookups() - before
}

fn count_present(mount: &Mount, directory: &str, serials: Range<u64>) -> usize {
    serials.filter(|&serial| files::exists(path(mount, directory, serial))).count()
}

/// Has the daemon drop the nodes of all the files that it has loaded so far.
fn displace_nodes(mount: &Mount) {
    store(mount, "others", 10_000..11_000);
}

fn stored_files_stay_in_the_kernel(mount: Mount) {
    store(&mount, "site", 0..MANY);
    mount.await_quiet();
    assert!(mount.stats().nodes < MANY / 2);
    let before = mount.stats();
    // The one file that is being written at each tick is probed, and is lost to the kernel if it has been closed since.
    let lookups = lookups_for(&mount, "site", 0..MANY);
    assert!(lookups < MANY / 10, "{lookups} lookups");
    // The machine may have reclaimed some pages, but the requests for attributes must have read nothing.
    let after = mount.stats();
    let page_reads = after.fuse_requests["read"] - before.fuse_requests["read"];
    assert!(page_reads < MANY / 2 && after.store_reads - before.store_reads <= lookups + page_reads, "{after:?}");
    assert!(mount.stat("/kernel_inodes").as_u64().unwrap() > MANY);
}

#[test]
fn use_is_sampled_only_once_eviction_is_in_sight() {
    let mount = Options::new(Index::Log).size(512 * MIB).args(["--sparse", "--object-size", "256k"]).mount();
    let getattrs_for_hits = || {
        mount.await_quiet();
        let before = mount.stats().fuse_requests["getattr"];
        // An open alone asks for attributes only if the file has been sampled.
        (0..200).for_each(|serial| drop(File::open(path(&mount, "early", serial)).unwrap()));
        mount.stats().fuse_requests["getattr"] - before
    };
    store(&mount, "early", 0..200);
    assert!(getattrs_for_hits() < 50);
    store(&mount, "later", 0..mount.stats().index_slots / 2);
    eventually("the early files are sampled", || getattrs_for_hits() > 150);
}

fn a_purge_takes_only_its_own_files_from_the_kernel(mount: Mount) {
    store(&mount, "tagged", 0..600);
    store(&mount, "beneath/deep", 0..600);
    store(&mount, "kept", 0..MANY);
    lookups_for(&mount, "kept", 0..MANY);
    mount.order("changed tagged");
    assert_eq!(count_present(&mount, "tagged", 0..600), 0);
    mount.order("purge /beneath");
    assert_eq!(count_present(&mount, "beneath/deep", 0..600), 0);
    assert_eq!(lookups_for(&mount, "kept", 0..MANY), 0);
    mount.order("clear");
    assert_eq!(count_present(&mount, "kept", 0..MANY), 0);
}

fn an_open_file_without_a_node_can_be_changed_and_outlives_a_purge(mount: Mount) {
    store(&mount, "open", 0..3);
    let [read, written, renamed] = [0, 1, 2].map(|serial| files::open_rw(path(&mount, "open", serial)));
    displace_nodes(&mount);
    written.write_all_at(&content(7).bytes(), 0).unwrap();
    written.sync_all().unwrap();
    fs::rename(path(&mount, "open", 2), path(&mount, "open", 3)).unwrap();
    displace_nodes(&mount);
    mount.order("changed open");
    assert_eq!(count_present(&mount, "open", 0..4), 0);
    for (file, serial) in [(read, 0), (written, 7), (renamed, 2)] {
        files::drop_pages(&file);
        content(serial).assert_in(&file);
    }
}

fn hits_in_the_kernel_protect_a_file_and_a_listing_does_not(mount: Mount) {
    for directory in ["hot", "listed"] {
        store(&mount, directory, 0..200);
    }
    displace_nodes(&mount);
    mount.await_quiet();
    lookups_for(&mount, "hot", 0..200);
    for entry in fs::read_dir(mount.path("listed")).unwrap() {
        entry.unwrap().metadata().unwrap();
    }
    mount.flood(1);
    assert_eq!(lookups_for(&mount, "hot", 0..200), 0);
    eventually("the listed files have gone", || count_present(&mount, "listed", 0..200) == 0);
}

fn a_file_whose_head_is_lost_while_it_has_no_node_vanishes(mount: Mount) {
    store(&mount, "damaged", 0..1);
    let (path, location) = (path(&mount, "damaged", 0), mount.label_of("damaged/0", "location").unwrap());
    let file = File::open(&path).unwrap();
    displace_nodes(&mount);
    let offset = location.split_whitespace().nth(3).unwrap().parse().unwrap();
    let store = files::open_rw(mount.store());
    store.write_all_at(&content(1).bytes(), offset).unwrap();
    store.sync_all().unwrap();
    files::drop_pages(&file);
    assert_errno(file.read_at(&mut [0; 16], 0), Errno::EIO);
    eventually("the name vanishes", || !files::exists(&path));
    content(2).write(&path);
    content(2).assert_at(&path);
    assert_errno(file.read_at(&mut [0; 16], 0), Errno::EIO);
}
