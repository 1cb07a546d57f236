//! The only writes that fail: past the largest file, or into a store full of what cannot be evicted.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use crate::support::{
    Content, Index, KIB, MIB, Mount, Options, assert_errno, each_placement, eventually, files, run, sys,
};

each_placement!(
    pinned_files_can_fill_the_store,
    open_files_can_fill_the_store,
    directories_can_fill_the_store,
    a_file_may_take_a_third_of_the_store,
    the_largest_file_can_be_rewritten_in_a_full_store
);

const FILE_BYTES: u64 = 512 * KIB;

/// Calls `add` with rising numbers until it fails, which must be with `ENOSPC`. Returns how many calls succeeded.
#[track_caller]
fn fill(mount: &Mount, each_bytes: u64, mut add: impl FnMut(u64) -> io::Result<()>) -> u64 {
    for serial in 0..=mount.size_bytes() / each_bytes {
        if let Err(error) = add(serial) {
            assert_errno(Err::<(), _>(error), Errno::ENOSPC);
            return serial;
        }
    }
    panic!("the store accepted more than its size");
}

/// A disk table takes its part of the store, which large files cannot use.
#[track_caller]
fn assert_nearly_full(mount: &Mount, index: Index, file_count: u64) {
    let percent = 100 * file_count * FILE_BYTES / mount.size_bytes();
    assert!(percent >= if index.may_collide() { 33 } else { 75 }, "ENOSPC with {percent}% of the store in use");
}

fn pinned_files_can_fill_the_store(index: Index) {
    let mut mount = Options::new(index).args(["--pin", "*.keep"]).mount();
    let path = |mount: &Mount, serial: u64| mount.path(format!("{serial}.keep"));
    mount.flood(1);
    let add = |serial| Content::new(serial, FILE_BYTES).try_write(path(&mount, serial)).map(drop);
    let count = fill(&mount, FILE_BYTES, add);
    assert_nearly_full(&mount, index, count);

    mount.remount();
    for serial in 0..count {
        Content::new(serial, FILE_BYTES).assert_at(path(&mount, serial));
    }
    for serial in (0..count).step_by(2) {
        fs::remove_file(path(&mount, serial)).unwrap();
    }
    mount.flood(1);
    mount.remount();
    for serial in (1..count).step_by(2) {
        Content::new(serial, FILE_BYTES).assert_at(path(&mount, serial));
    }
}

fn open_files_can_fill_the_store(index: Index) {
    let mount = Mount::new(index);
    let mut held = Vec::new();
    let count = fill(&mount, FILE_BYTES, |serial| {
        Content::new(serial, FILE_BYTES).try_write(mount.path(serial.to_string())).map(|file| held.push(file))
    });
    assert_nearly_full(&mount, index, count);
    for (serial, file) in (0..).zip(held) {
        files::drop_pages(&file);
        Content::new(serial, FILE_BYTES).assert_in(&file);
    }
    mount.flood(1);
}

/// Large attributes make a thousand directories do the work of hundreds of thousands.
fn directories_can_fill_the_store(index: Index) {
    const VALUE_BYTES: u64 = 30 * KIB;
    let mut mount = Mount::new(index);
    let value = |serial| Content::new(serial, VALUE_BYTES).bytes();
    let count = fill(&mount, VALUE_BYTES, |serial| {
        fs::create_dir(mount.path(serial.to_string()))?;
        Ok(sys::set_xattr(mount.path(serial.to_string()), "user.ballast", value(serial))?)
    });
    assert!(count >= 50, "ENOSPC after {count} directories");

    mount.remount();
    for serial in 0..count {
        assert!(sys::get_xattr(mount.path(serial.to_string()), "user.ballast").unwrap() == value(serial));
        fs::remove_dir(mount.path(serial.to_string())).unwrap();
    }
    Content::new(0, mount.size_bytes() / 4).write(mount.path("file")).sync_all().unwrap();
}

fn a_file_may_take_a_third_of_the_store(index: Index) {
    let mut mount = Mount::new(index);
    let largest = Content::new(1, mount.size_bytes() / 3);
    let file = largest.write(mount.path("largest"));
    assert_errno(file.write_at(b"x", largest.len), Errno::EFBIG);
    assert_errno(file.write_at(b"x", i64::MAX as u64 - 1), Errno::EFBIG);
    assert_errno(file.set_len(largest.len + 1), Errno::EFBIG);
    assert_errno(fallocate(&file, FallocateFlags::empty(), 0, largest.len as i64 + 1), Errno::EFBIG);
    drop(file);
    mount.remount();
    largest.assert_at(mount.path("largest"));
}

fn the_largest_file_can_be_rewritten_in_a_full_store(index: Index) {
    let mut mount = Mount::new(index);
    mount.flood(1);
    let len = mount.size_bytes() / 3;
    let file = File::create_new(mount.path("largest")).unwrap();
    for seed in 0..3 {
        for (offset, chunk) in (0..).step_by(MIB as usize).zip(Content::new(seed, len).bytes().chunks(MIB as usize)) {
            file.write_all_at(chunk, offset).unwrap();
        }
        file.sync_all().unwrap();
    }
    drop(file);
    mount.remount();
    Content::new(2, len).assert_at(mount.path("largest"));
}

/// The path of such a file is never worked out.
#[test]
fn a_file_too_deep_to_trace_holds_up_no_purge_or_eviction() {
    const HALF_DEPTH: usize = 33_000;
    let mut mount = Options::new(Index::Log).size(96 * MIB).args(["--pin", "kept/*"]).mount();
    let [upper, lower] = ["u", "l"].map(|name| files::nest(&mount.root(), name, HALF_DEPTH));
    let inside = |directory: &File, name| format!("/proc/thread-self/fd/{}/{name}", directory.as_raw_fd());
    for (name, priority) in [("purged", "high"), ("evicted", "low")] {
        let _open = Content::new(1, 4 * MIB).write(inside(&lower, name));
        sys::set_xattr(inside(&lower, name), "user.cache.priority", priority).unwrap();
    }
    mount.sync();
    fs::rename(mount.path("l"), inside(&upper, "l")).unwrap();
    mount.flood(1);
    assert!(!files::exists(inside(&lower, "evicted")));
    assert!(run(Mount::command().arg("list").arg(mount.root())).contains("/filler/"));
    mount.order("purge /");
    eventually("the purge is swept", || mount.stats().pending_changes == 0);
    assert_eq!(mount.stats().objects, 0);
    drop((upper, lower));
    mount.unmount();
}

#[test]
fn a_mapping_that_cannot_be_written_back_leaves_no_file_with_a_hole() {
    let mount = Mount::new(Index::Log);
    let file = File::create_new(mount.path("mapped")).unwrap();
    file.set_len(MIB).unwrap();
    let mut mapping = sys::map_shared(&file);
    mount.order("set max-object-size 512k");
    mapping.fill(1);
    mapping.flush().unwrap_err();
    drop((mapping, file));
    mount.sync();
    eventually("the name goes", || !files::exists(mount.path("mapped")));
}
