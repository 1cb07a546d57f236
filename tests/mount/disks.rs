//! A store of several files, and the loss of one.

use std::fs;

use crate::support::{Content, Index, KIB, MIB, Mount, Options};
use crate::support::{default_index, each_index, each_placement, eventually, files, run};

each_index!(each_disk_can_be_lost_in_turn);
each_placement!(disks_fill_in_proportion_and_open_in_any_order, a_full_store_keeps_its_directories_on_two_disks);
default_index!(a_file_of_another_store_is_refused);

const PAIR: [(&str, u64); 2] = [("a", 32 * MIB), ("b", 32 * MIB)];
const DIRECTORIES: u64 = 8;
/// No content has such a seed by chance, so the first bytes of a file can be found in the store.
const MARK: u64 = 0x5eed_c0de << 32;

/// One in four is too large for a bin.
fn content(serial: u64) -> Content {
    Content::new(MARK + serial, if serial.is_multiple_of(4) { 10 * KIB } else { 600 })
}

/// One in ten is pinned, if the mount pins `*.keep`.
fn name(serial: u64) -> String {
    format!("{}/{serial}{}", serial % DIRECTORIES, if serial.is_multiple_of(10) { ".keep" } else { "" })
}

fn write(mount: &Mount, serials: std::ops::Range<u64>) {
    for serial in serials {
        let path = mount.path(name(serial));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        content(serial).write(path);
    }
}

/// The sorted serials of the files that start somewhere on a disk.
fn serials_on(mount: &Mount, disk: &str) -> Vec<u64> {
    let image = fs::read(mount.outside(disk)).unwrap();
    let seeds =
        image.windows(8).filter(|bytes| bytes[7] == 0x5e).map(|bytes| u64::from_le_bytes(bytes.try_into().unwrap()));
    let mut serials: Vec<_> = seeds.map(|seed| seed ^ MARK).filter(|&serial| serial < 1 << 16).collect();
    serials.sort_unstable();
    serials.dedup();
    serials
}

fn listed(mount: &Mount) -> Vec<u64> {
    let names = (0..DIRECTORIES).flat_map(|directory| files::names(mount.path(directory.to_string())));
    let mut serials: Vec<_> = names.map(|name| name.trim_end_matches(".keep").parse().unwrap()).collect();
    serials.sort_unstable();
    serials
}

/// The counters must come right before anything is looked up.
#[track_caller]
fn assert_holds_exactly(mount: &Mount, serials: &[u64], written: u64) {
    let bytes = serials.iter().map(|&serial| content(serial).len).sum();
    let pinned = serials.iter().filter(|serial| serial.is_multiple_of(10)).count();
    eventually("the counters settle", || mount.stats().objects <= serials.len() as u64);
    let stats = mount.stats();
    assert_eq!((stats.objects, stats.bytes, stats.pinned_objects), (serials.len() as u64, bytes, pinned as u64));
    assert_eq!(listed(mount), serials);
    let found: Vec<_> = (0..written).filter(|&serial| content(serial).survives_at(mount.path(name(serial)))).collect();
    assert_eq!(found, serials);
}

fn disks_fill_in_proportion_and_open_in_any_order(index: Index) {
    const FILES: u64 = 800;
    let disks = [("a", 32 * MIB), ("b", 64 * MIB), ("c", 32 * MIB)];
    let mut mount = Options::new(index).disks(&disks).args(["--pin", "*.keep"]).mount();
    write(&mount, 0..FILES);
    mount.unmount();
    for (disk, size_bytes) in disks {
        let (count, share) = (serials_on(&mount, disk).len() as u64, FILES * size_bytes / mount.size_bytes());
        assert!(count.abs_diff(share) < FILES / 10, "{disk} has {count} files, and its share is {share}");
    }
    for _ in 0..2 {
        mount.rotate_disks();
        mount.start();
        assert_holds_exactly(&mount, &Vec::from_iter(0..FILES), FILES);
        mount.unmount();
    }
}

fn a_file_of_another_store_is_refused(index: Index) {
    let mut mount = Options::new(index).disks(&PAIR).args(["--pin", "*.keep"]).mount();
    write(&mount, 0..20);
    mount.unmount();
    let pair = |names: [&str; 2]| std::env::join_paths(names.map(|name| mount.outside(name))).unwrap();
    run(Mount::command().arg("format").arg(pair(["c", "d"])).args(["--size", "32M"]));
    let before = fs::read(mount.outside("d")).unwrap();

    let output = Mount::command().arg("mount").arg(pair(["a", "d"])).arg(mount.root()).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && complaint.contains("another store"), "{complaint}");
    assert!(fs::read(mount.outside("d")).unwrap() == before, "the other store's file was changed");
    mount.start();
    assert_holds_exactly(&mount, &Vec::from_iter(0..20), 20);
}

/// The second loss needs the copy of the catalog that was made after the first.
fn each_disk_can_be_lost_in_turn(index: Index) {
    const FILES: u64 = 300;
    for order in [["a", "b"], ["b", "a"]] {
        let mut mount = Options::new(index).disks(&PAIR).args(["--pin", "*.keep"]).mount();
        for (round, disk) in (1..).zip(order) {
            write(&mount, (round - 1) * FILES..round * FILES);
            mount.remount();
            mount.await_quiet();
            let before = listed(&mount);
            mount.unmount();
            let doomed = serials_on(&mount, disk);
            let kept: Vec<_> = before.into_iter().filter(|serial| doomed.binary_search(serial).is_err()).collect();
            assert!(kept.len().min(doomed.len()) as u64 > FILES / 4, "{} kept, {} not", kept.len(), doomed.len());
            fs::remove_file(mount.outside(disk)).unwrap();
            // The repair has hardly begun when the daemon is killed.
            mount.start();
            mount.crash();
            assert_holds_exactly(&mount, &kept, round * FILES);
        }
    }
}

/// Here the disk that is left has next to no free room, and the new one has nothing else.
fn a_full_store_keeps_its_directories_on_two_disks(index: Index) {
    let mut mount = Options::new(index).disks(&PAIR).mount();
    let directories = |round| (0..1500).map(move |serial| format!("{round}/{serial:0100}"));
    mount.flood(1);
    for (round, disk) in ["a", "b", "a"].into_iter().enumerate() {
        directories(round).for_each(|name| fs::create_dir_all(mount.path(name)).unwrap());
        eventually("the catalog has two copies again", || !mount.stats().repairing);
        mount.await_quiet();
        mount.unmount();
        fs::remove_file(mount.outside(disk)).unwrap();
        mount.start();
        assert!((0..=round).flat_map(directories).all(|name| mount.path(name).is_dir()));
    }
    mount.flood(1);
    mount.remount();
    // A full store may go on evicting after it is mounted.
    mount.await_quiet();
    let names = files::names(mount.path("filler"));
    assert_eq!(names.len() as u64, mount.stats().objects);
    for name in names {
        Content::new(name.parse().unwrap(), 256 * KIB).survives_at(mount.path(format!("filler/{name}")));
    }
}

#[test]
fn the_largest_file_fits_on_very_unequal_disks_or_they_are_refused() {
    let mut mount = Options::new(Index::Log).disks(&[("a", 32 * MIB), ("b", 600 * MIB)]).args(["--sparse"]).mount();
    let largest = Content::new(1, mount.size_bytes() / 3);
    largest.write(mount.path("largest")).sync_all().unwrap();
    mount.remount();
    largest.assert_at(mount.path("largest"));
    let store = [mount.outside("c"), mount.outside("d")].map(|path| path.display().to_string()).join(":");
    let refused = Mount::command().args(["format", &store, "--sparse", "--size", "32M:10G"]).output().unwrap();
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("more similar sizes"));
}
