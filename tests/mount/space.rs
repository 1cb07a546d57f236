//! What `df` and the counters say about space.

use std::fs;
use std::process::Command;

use crate::support::{Content, Index, MIB, Mount, Options, each_index, eventually, run};

each_index!(used_is_what_is_stored, available_includes_what_can_be_evicted);

#[derive(Debug)]
struct Space {
    total_bytes: u64,
    used_bytes: u64,
    available_bytes: u64,
}

fn df(mount: &Mount) -> Space {
    let output = run(Command::new("df").args(["-B1", "--output=size,used,avail"]).arg(mount.root()));
    let figures: Vec<u64> = output.lines().last().unwrap().split_whitespace().map(|n| n.parse().unwrap()).collect();
    Space { total_bytes: figures[0], used_bytes: figures[1], available_bytes: figures[2] }
}

fn used_is_what_is_stored(index: Index) {
    let mut mount = Mount::lossless(index);
    let (empty, capacity_bytes) = (df(&mount), mount.stats().capacity_bytes);
    for bytes in [empty.total_bytes, capacity_bytes] {
        assert!((mount.size_bytes() * 8 / 10..=mount.size_bytes()).contains(&bytes), "{empty:?}, {capacity_bytes}");
    }
    assert!(empty.used_bytes < MIB, "{empty:?}");
    for seed in 0..6 {
        Content::new(seed, MIB).write(mount.path(seed.to_string()));
    }
    mount.sync();
    for _ in 0..2 {
        let (space, stats) = (df(&mount), mount.stats());
        assert!((6 * MIB..8 * MIB).contains(&space.used_bytes), "{space:?}");
        assert!(stats.objects == 6 && (6 * MIB..8 * MIB).contains(&stats.bytes), "{stats:?}");
        mount.crash();
    }
    (0..6).for_each(|seed| fs::remove_file(mount.path(seed.to_string())).unwrap());
    eventually("the room is free again", || df(&mount).used_bytes < MIB);
}

/// nginx starts deleting when what is available falls below `min_free`.
fn available_includes_what_can_be_evicted(index: Index) {
    let mount = Options::new(index).args(["--pin", "*.keep"]).mount();
    let empty = df(&mount);
    assert!(empty.available_bytes > mount.size_bytes() / 3, "{empty:?}");
    mount.flood(1);
    let full = df(&mount);
    assert!((full.total_bytes / 3..=full.total_bytes).contains(&full.used_bytes), "{full:?}");
    assert!(full.available_bytes + 2 * MIB > empty.available_bytes, "{full:?} after {empty:?}");

    Content::new(1, 6 * MIB).write(mount.path("large.keep"));
    mount.sync();
    let pinned = df(&mount);
    let taken_bytes = full.available_bytes.saturating_sub(pinned.available_bytes);
    assert!((5 * MIB..8 * MIB).contains(&taken_bytes), "{pinned:?} after {full:?}");
    fs::remove_file(mount.path("large.keep")).unwrap();
    eventually("the room is available again", || df(&mount).available_bytes + MIB > full.available_bytes);
}
