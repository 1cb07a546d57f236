//! The ways to write and read a file.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};

use crate::support::{Content, Index, KIB, MIB, Mount, assert_same_bytes, default_index, each_index, files, sys};

each_index!(
    files_of_every_length_come_back,
    writes_land_at_any_offset,
    truncation_forgets_what_it_cuts,
    concurrent_appends_all_land,
    fallocate_extends_and_punches,
    shared_mappings_read_and_write
);
default_index!(sendfile_reads_an_unfinished_file, locks_exclude_each_other);

/// Compares `file` as the daemon has it now, and again after a remount.
#[track_caller]
fn assert_file_holds(mount: &mut Mount, expected: &[u8]) {
    files::drop_pages(&File::open(mount.path("file")).unwrap());
    assert_same_bytes(&fs::read(mount.path("file")).unwrap(), expected, "before the remount");
    mount.remount();
    assert_same_bytes(&fs::read(mount.path("file")).unwrap(), expected, "after the remount");
}

fn files_of_every_length_come_back(index: Index) {
    let mut mount = Mount::lossless(index);
    let contents = (0..=20).flat_map(|power| (0..3).map(move |step| Content::new(power, (1 << power) + step - 1)));
    for content in contents.clone() {
        content.write(mount.path(format!("{content:?}")));
    }
    mount.remount();
    for content in contents {
        content.assert_at(mount.path(format!("{content:?}")));
    }
}

fn writes_land_at_any_offset(index: Index) {
    let mut mount = Mount::new(index);
    let mut expected = Vec::new();
    let rounds = [[(3_000_001, 10), (0, 336)], [(4095, 2), (1_000_000, 700_000)], [(0, 336), (1_699_999, 1_400_000)]];
    for (seed, writes) in (0..).zip(rounds) {
        let file = File::options().write(true).create(true).truncate(false).open(mount.path("file")).unwrap();
        for (offset, len) in writes {
            let bytes = Content::new(seed, len as u64).bytes();
            file.write_all_at(&bytes, offset as u64).unwrap();
            expected.resize(expected.len().max(offset + len), 0);
            expected[offset..offset + len].copy_from_slice(&bytes);
        }
        drop(file);
        assert_file_holds(&mut mount, &expected);
    }
}

fn truncation_forgets_what_it_cuts(index: Index) {
    let mut mount = Mount::new(index);
    let mut expected = Content::new(1, MIB).bytes();
    fs::write(mount.path("file"), &expected).unwrap();
    mount.remount();
    for lens in [[700_001, 2_000_000], [2_000_000, 4097], [100, 5000], [0, 300_000]] {
        for len in lens {
            files::open_rw(mount.path("file")).set_len(len).unwrap();
            expected.resize(len as usize, 0);
        }
        assert_file_holds(&mut mount, &expected);
    }
}

fn concurrent_appends_all_land(index: Index) {
    const RECORDS: u64 = 600;
    const RECORD_BYTES: u64 = 72;
    let mut mount = Mount::new(index);
    let append = |first: u64| {
        for seed in (first..RECORDS).step_by(3) {
            let mut file = File::options().create(true).append(true).open(mount.path("file")).unwrap();
            file.write_all(&Content::new(seed, RECORD_BYTES).bytes()).unwrap();
        }
    };
    thread::scope(|scope| (0..3).for_each(|first| drop(scope.spawn(move || append(first)))));
    mount.remount();
    let bytes = fs::read(mount.path("file")).unwrap();
    let mut seeds: Vec<_> =
        bytes.chunks(RECORD_BYTES as usize).map(|record| Content::identify(record).unwrap().seed).collect();
    seeds.sort_unstable();
    assert_eq!(seeds, Vec::from_iter(0..RECORDS));
}

fn fallocate_extends_and_punches(index: Index) {
    let mut mount = Mount::new(index);
    let content = Content::new(1, 500_000);
    let file = content.write(mount.path("file"));
    file.sync_all().unwrap();
    let keep_size = FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, FallocateFlags::empty(), 0, 10).unwrap();
    fallocate(&file, FallocateFlags::empty(), 400_000, 500_000).unwrap();
    fallocate(&file, keep_size, 0, 2_000_000).unwrap();
    fallocate(&file, keep_size | FallocateFlags::FALLOC_FL_PUNCH_HOLE, 1001, 300_000).unwrap();
    drop(file);
    let mut expected = content.bytes();
    expected.resize(900_000, 0);
    expected[1001..301_001].fill(0);
    assert_file_holds(&mut mount, &expected);
}

fn shared_mappings_read_and_write(index: Index) {
    let mut mount = Mount::new(index);
    let content = Content::new(1, 300 * KIB + 5);
    content.write(mount.path("file"));
    mount.remount();
    let mut expected = content.bytes();
    for (flushed, range) in [(true, 4000..70_000), (false, 200_000..expected.len())] {
        let mut mapping = sys::map_shared(&files::open_rw(mount.path("file")));
        assert_same_bytes(&mapping, &expected, "the mapping");
        mapping[range.clone()].fill(7);
        expected[range].fill(7);
        if flushed {
            mapping.flush().unwrap();
        }
        drop(mapping);
        assert_file_holds(&mut mount, &expected);
    }
}

fn sendfile_reads_an_unfinished_file(index: Index) {
    let mount = Mount::new(index);
    let content = Content::new(1, 3 * MIB + 1);
    let file = content.write(mount.path("file"));
    files::drop_pages(&file);
    sys::send_file(&file, &File::create(mount.outside("copy")).unwrap(), content.len);
    content.assert_at(mount.outside("copy"));
}

fn locks_exclude_each_other(index: Index) {
    let mount = Mount::new(index);
    let (first, second) = (Content::new(1, KIB).write(mount.path("file")), files::open_rw(mount.path("file")));
    first.lock_shared().unwrap();
    assert!(matches!(second.try_lock(), Err(TryLockError::WouldBlock)));
    second.try_lock_shared().unwrap();

    let lock = |file: &File, l_start, l_len| {
        let range = libc::flock { l_type: libc::F_WRLCK as _, l_whence: libc::SEEK_SET as _, l_start, l_len, l_pid: 0 };
        fcntl(file, FcntlArg::F_OFD_SETLK(&range)).map(drop)
    };
    lock(&first, 0, 100).unwrap();
    assert_eq!(lock(&second, 99, 10), Err(Errno::EAGAIN));
    lock(&second, 100, 10).unwrap();
    drop(first);
    lock(&second, 0, 100).unwrap();
    second.try_lock().unwrap();
}
