//! The store remembers which files were read across a remount, a crash and a resize.

use std::fs;
use std::ops::Range;
use std::thread::sleep;
use std::time::Duration;

use crate::support::{Content, Index, KIB, MIB, Mount, each_index, each_placement, run};

each_index!(@tests popular_files_outlast_a_remount: setmem = Setmem, log = Log, log_lru = LogLru);
each_index!(@tests popular_files_outlast_a_crash: setmem = Setmem, log = Log, log_lru = LogLru);
each_placement!(popular_files_outlast_a_resize, a_new_file_does_not_inherit_the_uses_of_its_slot);

/// The time within which a change is durable.
const COMMIT_TIME: Duration = Duration::from_secs(5);
/// Of the old files, one in this many is popular.
const STRIDE: usize = 8;

/// A mount with numbered files of one size.
struct Site {
    mount: Mount,
    file_bytes: u64,
    /// About how many of them the store can hold.
    capacity: u64,
}

impl Site {
    /// A store that is three quarters full, on a mount that has done nothing but read the popular files.
    fn new(index: Index) -> Self {
        let mount = Mount::new(index);
        // A disk table evicts when its slots run short, and a log when its bytes do.
        let (file_bytes, capacity) = match index.may_collide() {
            true => (4 * KIB, mount.stats().index_slots),
            false => (24 * KIB, mount.size_bytes() / (24 * KIB)),
        };
        let mut site = Self { mount, file_bytes, capacity };
        site.write(site.old());
        site.mount.remount();
        assert!(site.read(site.popular()) >= 99);
        site
    }

    fn old(&self) -> Range<u64> {
        0..self.capacity / 4 * 3
    }

    fn popular(&self) -> impl Iterator<Item = u64> {
        self.old().step_by(STRIDE)
    }

    fn write(&self, serials: Range<u64>) {
        for serial in serials {
            Content::new(serial, self.file_bytes).write(self.mount.path(serial.to_string()));
        }
    }

    /// Reads the files, and returns the percentage that is there.
    fn read(&self, serials: impl Iterator<Item = u64>) -> usize {
        let is_there = |serial| Content::new(serial, self.file_bytes).survives_at(self.mount.path(format!("{serial}")));
        let found: Vec<_> = serials.map(is_there).collect();
        100 * found.iter().filter(|&&is_there| is_there).count() / found.len()
    }

    /// Writes half a store of new files. Returns the percentage of the popular files that is left.
    fn popular_left_after_new_files(&self) -> usize {
        self.write(self.capacity..self.capacity / 2 * 3);
        self.mount.sync();
        let (popular, unread) = (self.read(self.popular()), self.read(self.old().skip(1).step_by(STRIDE)));
        println!("{popular}% of the popular files are left, and {unread}% of the unread");
        assert!(unread < 85, "too little was evicted to tell");
        popular
    }
}

fn popular_files_outlast_a_remount(index: Index) {
    let mut site = Site::new(index);
    site.mount.unmount();
    site.mount.assert_clean();
    site.mount.start();
    // A mount that reads nothing must pass the counts on.
    site.mount.remount();
    assert!(site.popular_left_after_new_files() >= 90);
}

fn popular_files_outlast_a_crash(index: Index) {
    let mut site = Site::new(index);
    sleep(COMMIT_TIME);
    // This also shows that the mount stops writing once the counts are saved.
    site.mount.await_quiet();
    site.mount.crash();
    assert!(site.popular_left_after_new_files() >= 90);
}

fn popular_files_outlast_a_resize(index: Index) {
    let mut site = Site::new(index);
    site.mount.unmount();
    for size_bytes in [2 * site.mount.size_bytes(), site.mount.size_bytes()] {
        run(Mount::command().arg("resize").arg(site.mount.store()).args(["--size", &format!("{}M", size_bytes / MIB)]));
    }
    site.mount.assert_clean();
    site.mount.start();
    assert!(site.popular_left_after_new_files() >= 90);
}

fn a_new_file_does_not_inherit_the_uses_of_its_slot(index: Index) {
    let mut site = Site::new(index);
    site.mount.remount();
    // Written in the same order, the same names mostly get the same slots again.
    for serial in site.old() {
        _ = fs::remove_file(site.mount.path(serial.to_string()));
    }
    site.write(site.old());
    site.mount.remount();
    assert!(site.popular_left_after_new_files() < 90);
}
