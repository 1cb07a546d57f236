//! Writes evict and do not fail, and eviction takes whole files.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::thread;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, default_index, each_index, files};

each_index!(
    a_flood_leaves_whole_files_and_a_true_listing,
    a_flood_of_empty_files_evicts,
    names_that_the_kernel_holds_are_whole_or_absent,
    readers_see_whole_files_while_writers_replace_and_evict,
);

default_index!(a_used_file_outlasts_a_burst_of_large_ones, the_smallest_store_is_four_fifths_data);

fn a_used_file_outlasts_a_burst_of_large_ones(index: Index) {
    let mut mount = Mount::new(index);
    let (used, filler) = (Content::new(1, 256 * KIB), vec![0; MIB as usize]);
    used.write(mount.path("used"));
    mount.remount();
    used.assert_at(mount.path("used"));
    (0..40).for_each(|serial| fs::write(mount.path(serial.to_string()), &filler).unwrap());
    used.assert_at(mount.path("used"));
}

fn the_smallest_store_is_four_fifths_data(index: Index) {
    let mount = Options::new(index).size(32 * MIB).mount();
    (0..600).for_each(|serial| fs::write(mount.path(serial.to_string()), [1; 64 << 10]).unwrap());
    mount.sync();
    let stats = mount.stats();
    assert!(stats.evictions > 0 && stats.bytes >= 32 * MIB * 8 / 10, "{stats:?}");
}

fn a_flood_leaves_whole_files_and_a_true_listing(index: Index) {
    let mut mount = Mount::new(index);
    let contents: Vec<_> = (0..400).map(|seed| Content::new(seed, (seed * 7919) % (400 * KIB))).collect();
    let name = |content: &Content| format!("{:03}", content.seed);
    for content in &contents {
        content.write(mount.path(name(content)));
    }
    mount.remount();

    let survivors: Vec<_> = contents.iter().filter(|content| content.survives_at(mount.path(name(content)))).collect();
    assert_eq!(files::names(mount.root()), survivors.iter().copied().map(name).collect::<Vec<_>>());
    let kept_bytes: u64 = survivors.iter().map(|content| content.len).sum();
    let least_bytes = mount.size_bytes() / if index.may_collide() { 4 } else { 2 };
    assert!((least_bytes..mount.size_bytes()).contains(&kept_bytes), "{kept_bytes} bytes were kept");
    assert_eq!(mount.stats().objects, survivors.len() as u64);
}

fn a_flood_of_empty_files_evicts(index: Index) {
    let mount = Options::new(index).args(["--object-size", "32k"]).mount();
    let slots = mount.stats().index_slots;
    assert!((1..=mount.size_bytes() / (32 * KIB)).contains(&slots), "{slots} slots");
    for serial in 0..5 * slots {
        File::create_new(mount.path(serial.to_string())).unwrap();
    }
    mount.sync();
    mount.settle();

    let (stats, names) = (mount.stats(), files::names(mount.root()));
    assert!((slots / 2..=slots).contains(&stats.objects), "{stats:?}");
    assert_eq!(stats.objects + stats.evictions, 5 * slots);
    assert_eq!(names.len() as u64, stats.objects);
    for name in names {
        assert_eq!(fs::read(mount.path(name)).unwrap(), b"");
    }
}

/// The kernel opens a cached name without asking, and must then be able to read the pages that it lacks.
fn names_that_the_kernel_holds_are_whole_or_absent(index: Index) {
    let mut mount = Mount::new(index);
    let contents: Vec<_> = (0..16).map(|seed| Content::new(seed, 700 * KIB)).collect();
    for content in &contents {
        content.write(mount.path(content.seed.to_string()));
    }
    mount.remount();
    for name in files::names(mount.root()) {
        File::open(mount.path(name)).unwrap().read_exact_at(&mut [0], 0).unwrap();
    }
    mount.flood(2);
    mount.await_quiet();

    let listed = files::names(mount.root());
    for content in contents {
        let name = content.seed.to_string();
        assert_eq!(content.survives_at(mount.path(&name)), listed.contains(&name), "{name} among {listed:?}");
    }
}

fn readers_see_whole_files_while_writers_replace_and_evict(index: Index) {
    const NAMES: u64 = 400;
    let mount = Mount::new(index);
    let write = |writer: u64| {
        let (mut random, temporary) = (fastrand::Rng::with_seed(writer), mount.path(format!("temporary{writer}")));
        for version in 0..400 {
            let name = random.u64(..NAMES);
            let _open = Content::new(version * NAMES + name, random.u64(16..300 * KIB)).write(&temporary);
            fs::rename(&temporary, mount.path(name.to_string())).unwrap();
        }
    };
    let read = |name: u64| match fs::read(mount.path(name.to_string())) {
        Ok(bytes) => assert_eq!(Content::identify(&bytes).map(|content| content.seed % NAMES), Some(name)),
        Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound, "reading {name}: {error}"),
    };
    thread::scope(|scope| {
        let writers = [1, 2].map(|writer| scope.spawn(move || write(writer)));
        let mut random = fastrand::Rng::with_seed(0);
        while !writers.iter().all(|writer| writer.is_finished()) {
            read(random.u64(..NAMES));
        }
    });
    mount.sync();
    assert!(mount.stats().evictions > 0);
    (0..NAMES).for_each(read);
}

#[test]
fn a_log_under_half_full_evicts_nothing() {
    let mut mount = Mount::new(Index::Log);
    let stats = mount.stats();
    let len = |seed: u64| if seed.is_multiple_of(200) { 700 * KIB } else { seed * 7919 % (4 * KIB) };
    let mut contents: Vec<_> = (0..stats.index_slots * 45 / 100).map(|seed| Content::new(seed, len(seed))).collect();
    // Churning keeps up to two more MiB alive.
    assert!(contents.iter().map(|content| content.len).sum::<u64>() + 2 * MIB < stats.capacity_bytes / 2);
    for (name, content) in contents.iter().enumerate() {
        content.write(mount.path(name.to_string()));
    }
    for lap in 0..4 {
        mount.churn(1);
        for (name, content) in contents.iter_mut().enumerate().skip(lap).step_by(10) {
            content.seed += 1 << 32;
            content.write(mount.path(name.to_string()));
        }
    }
    mount.sync();
    assert_eq!(mount.stats().evictions, 0);

    mount.remount();
    for (name, content) in contents.iter().enumerate() {
        content.assert_at(mount.path(name.to_string()));
    }
}
