//! Writers get room in a full store, although they hold the lock of the directory whose files must be evicted.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Content, Index, KIB, MIB, Mount, Options};

const STORE_BYTES: u64 = 64 * MIB;
const FILE_BYTES: u64 = 64 * KIB;
/// This many files overfill the store a little.
const FILES: u64 = STORE_BYTES / FILE_BYTES;
const WRITERS: u64 = 8;
/// The daemon gives up on the kernel after twice this time. No load makes one small write take so long.
const STUCK: Duration = Duration::from_secs(30);

#[test]
fn many_writers_in_one_directory_get_room() {
    overfill(&Options::new(Index::Log).size(STORE_BYTES).mount());
}

#[test]
fn many_writers_get_room_without_prune() {
    overfill(&Options::new(Index::Log).size(STORE_BYTES).without_prune().mount());
}

fn overfill(mount: &Mount) {
    fs::create_dir(mount.path("d")).unwrap();
    let path = |serial: u64| mount.path(format!("d/{serial}"));
    let write = |serial| {
        let start = Instant::now();
        Content::new(serial, FILE_BYTES).write(path(serial));
        assert!(start.elapsed() < STUCK, "file {serial} waited for {:?}", start.elapsed());
    };
    let survives = |&serial: &u64| Content::new(serial, FILE_BYTES).survives_at(path(serial));

    (0..FILES).for_each(write);
    // Reading makes the kernel hold every name, so that the daemon must ask it before each eviction.
    let held = (0..FILES).filter(survives).count() as u64;
    assert!(held > FILES / 2, "only {held} files are in the full store");

    let evictions_before = mount.stats().evictions;
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || (FILES + writer..2 * FILES).step_by(WRITERS as usize).for_each(write));
        }
    });
    let left = (0..2 * FILES).filter(survives).count() as u64;
    assert!(left > FILES / 2, "only {left} files are left");
    let stats = mount.stats();
    assert!(stats.evictions - evictions_before > FILES / 2 && stats.damaged_objects == 0, "{stats:?}");
}
