//! Files far larger than the daemon's memory.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::{Content, Index, MIB, Mount, Options, assert_same_bytes, each_placement};

each_placement!(a_file_sixteen_times_the_memory_is_streamed, a_sparse_file_reaches_past_four_gibibytes);

const GIB: u64 = 1 << 30;

/// The most that the daemon has ever had resident, its code included.
fn peak_resident_bytes(mount: &Mount) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

/// Only tells streaming from buffering. How close the daemon keeps to `--memory` is for a benchmark to say.
fn a_file_sixteen_times_the_memory_is_streamed(index: Index) {
    let mut mount = Options::new(index).size(512 * MIB).args(["--memory", "8M", "--sparse"]).mount();
    let content = Content::new(1, 128 * MIB + 1);
    content.write(mount.path("large")).sync_all().unwrap();
    let writing_bytes = peak_resident_bytes(&mount);
    mount.remount();
    content.assert_in(&File::open(mount.path("large")).unwrap());
    let reading_bytes = peak_resident_bytes(&mount);
    assert!(writing_bytes.max(reading_bytes) < content.len / 2, "{writing_bytes} to write, {reading_bytes} to read");
}

fn a_sparse_file_reaches_past_four_gibibytes(index: Index) {
    let mut mount = Options::new(index).size(16 * GIB).args(["--sparse", "--object-size", "1M"]).mount();
    let len = 5 * GIB;
    let islands =
        [0, 2 * GIB - MIB / 2, 4 * GIB - MIB / 2, len - 2 * MIB].map(|at| (at, Content::new(at, MIB).bytes()));
    let file = File::create_new(mount.path("sparse")).unwrap();
    for (offset, bytes) in islands.iter().rev() {
        file.write_all_at(bytes, *offset).unwrap();
    }
    file.set_len(len).unwrap();
    drop(file);
    mount.remount();

    let file = File::open(mount.path("sparse")).unwrap();
    assert_eq!(file.metadata().unwrap().len(), len);
    for (offset, mut expected) in islands {
        // Each island is followed by a hole.
        expected.resize(2 * MIB as usize, 0);
        let mut found = vec![1; expected.len()];
        file.read_exact_at(&mut found, offset).unwrap();
        assert_same_bytes(&found, &expected, offset);
    }
    let taken_bytes = fs::metadata(mount.store()).unwrap().blocks() * 512;
    assert!(taken_bytes < GIB / 4, "the holes were written: the store takes {taken_bytes} bytes");
}
