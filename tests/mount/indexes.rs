//! What each index costs in RAM and in reads, and what a collision may take.

use std::fs::{self, File};

use crate::support::{Content, Index, KIB, Mount, Options, each_index, files, run, sys};

each_index!(
    hits_and_misses_cost_the_promised_reads,
    a_small_file_that_was_spilled_costs_one_read,
    a_slot_costs_the_promised_bits,
    collisions_take_no_pinned_or_open_file_and_no_directory,
);

/// The objects take over five times the memory tier, and nearly all of the slots.
fn hits_and_misses_cost_the_promised_reads(index: Index) {
    const OBJECTS: u64 = 3600;
    const SAMPLES: u64 = 1000;
    let slot_size = if index.may_collide() { "4k" } else { "8k" };
    let mut mount = Options::new(index).args(["--memory", "8M", "--object-size", slot_size]).mount();
    let content = |seed| Content::new(seed, 3700);
    for seed in 0..OBJECTS {
        content(seed).write(mount.path(seed.to_string()));
    }
    mount.remount();
    let mut names = files::names(mount.root());
    fastrand::Rng::with_seed(1).shuffle(&mut names);
    mount.await_quiet();

    let hit = |name: &String| content(name.parse().unwrap()).assert_at(mount.path(name));
    let miss = |serial| assert!(!files::exists(mount.path(format!("absent{serial}"))));
    let per_hit = mount.reads_for(|| names[..SAMPLES as usize].iter().for_each(hit)) as f64 / SAMPLES as f64;
    let per_miss = mount.reads_for(|| (0..SAMPLES).for_each(miss)) as f64 / SAMPLES as f64;
    println!("{}: {per_hit} reads a hit, {per_miss} a miss", index.name());
    // A tag in RAM matches another name's now and then, which costs a hit as much as it does a miss.
    // The few pages of the catalog are read once each.
    let (most_per_hit, most_per_miss) = match index {
        Index::Basic | Index::Set => (1.02, 1.02),
        Index::Setmem => (1.07, 0.069),
        Index::SetmemLru => (2.0, 0.9),
        Index::Log => (1.02, 0.069),
        Index::LogLru => (1.2, 0.069),
    };
    assert!((0.7..=most_per_hit).contains(&per_hit), "{per_hit} reads a hit");
    assert!(per_miss <= most_per_miss, "{per_miss} reads a miss");
}

/// Files that are open together take more than the RAM for unfinished ones, so their bytes reach the log early.
fn a_small_file_that_was_spilled_costs_one_read(index: Index) {
    const FILES: u64 = 100;
    let mut mount = Mount::new(index);
    let content = |seed| Content::new(seed, 7 * KIB);
    drop(Vec::from_iter((0..FILES).map(|seed| content(seed).write(mount.path(seed.to_string())))));
    mount.remount();
    let names = files::names(mount.root());
    mount.await_quiet();
    let hit = |name: &String| content(name.parse().unwrap()).assert_at(mount.path(name));
    let (reads, hits) = (mount.reads_for(|| names.iter().for_each(hit)), names.len() as u64);
    assert!(hits > FILES / 2 && reads <= hits + hits / 10, "{reads} reads for {hits} hits");
}

fn a_slot_costs_the_promised_bits(index: Index) {
    let allowed_bits = match index {
        Index::Basic | Index::Set => 0.0..=0.0,
        Index::Setmem => 8.0..=11.0,
        Index::SetmemLru => 1.0..=5.0,
        Index::Log => 32.0..=47.0,
        Index::LogLru => 16.0..=31.0,
    };
    for size in ["32M", "10G", "1T"] {
        let directory = tempfile::tempdir().unwrap();
        let store = directory.path().join("store");
        run(Mount::command().arg("format").arg(&store).args(["--sparse", "--size", size, "--index", index.name()]));
        let info: serde_json::Value =
            serde_json::from_str(&run(Mount::command().args(["info", "--json"]).arg(&store))).unwrap();
        let bits = 8.0 * info["index_bytes"].as_f64().unwrap() / info["index_slots"].as_f64().unwrap();
        println!("{} of {size}: {bits:.2} bits a slot", index.name());
        assert!(allowed_bits.contains(&bits), "{bits} bits a slot in {size}");
    }
}

/// The store has room for every byte, so only a want of slots can evict.
fn collisions_take_no_pinned_or_open_file_and_no_directory(index: Index) {
    const EACH: u64 = 12;
    let mut mount = Options::new(index).args(["--object-size", "512k", "--pin", "*.keep"]).mount();
    let content = |serial| Content::new(serial, KIB);
    let mut held = Vec::new();
    for serial in 0..EACH {
        fs::create_dir(mount.path(format!("{serial}.directory"))).unwrap();
        content(serial).write(mount.path(format!("{serial}.keep")));
        let marked = mount.path(format!("{serial}.marked"));
        let _open = content(serial).write(&marked);
        sys::set_xattr(marked, "user.cache.pin", "1").unwrap();
        held.push(content(serial).write(mount.path(format!("{serial}.open"))));
    }
    held.iter().for_each(|file| file.sync_all().unwrap());
    held.clear();
    mount.remount();
    held.extend((0..EACH).map(|serial| File::open(mount.path(format!("{serial}.open"))).unwrap()));

    let slots = mount.stats().index_slots;
    for serial in 0..20 * slots {
        content(serial).write(mount.path(format!("rival{serial}")));
    }
    mount.sync();
    let stats = mount.stats();
    assert!(stats.evictions > 5 * slots, "{stats:?}");
    (0..).zip(held).for_each(|(serial, file)| content(serial).assert_in(&file));
    mount.crash();
    for serial in 0..EACH {
        assert!(mount.path(format!("{serial}.directory")).is_dir());
        for kind in ["keep", "marked", "open"] {
            content(serial).assert_at(mount.path(format!("{serial}.{kind}")));
        }
    }
}
