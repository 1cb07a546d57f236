//! Damage to the catalog, of one copy and of both.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::{Content, Index, Mount, each_placement, eventually, files, sys};

each_placement!(a_lost_first_or_second_copy_costs_nothing, a_page_lost_twice_is_rebuilt);

const BLOCK_BYTES: usize = 4096;
const DIRECTORIES: u64 = 8;
const FILES: u64 = 1000;

fn name(nth: u64) -> String {
    format!("d{}/file-with-a-long-name-{nth}", nth % DIRECTORIES)
}

fn is_deleted(nth: u64) -> bool {
    nth.is_multiple_of(10)
}

/// Fills a store and unmounts it. Returns its bytes, and the places of each block that it has twice.
fn filled(mount: &mut Mount) -> (Vec<u8>, Vec<Vec<usize>>) {
    for nth in 0..DIRECTORIES {
        fs::create_dir(mount.path(format!("d{nth}"))).unwrap();
        sys::set_xattr(mount.path(format!("d{nth}")), "user.cache.depends", format!("tag{}", nth % 2)).unwrap();
    }
    (0..FILES).for_each(|nth| drop(Content::new(nth, 100).write(mount.path(name(nth)))));
    mount.remount();
    (0..FILES).filter(|&nth| is_deleted(nth)).for_each(|nth| fs::remove_file(mount.path(name(nth))).unwrap());
    mount.remount();
    mount.unmount();
    let image = fs::read(mount.store()).unwrap();
    let mut places = HashMap::<&[u8], Vec<usize>>::new();
    for (nth, block) in image.chunks(BLOCK_BYTES).enumerate().filter(|(_, block)| block[..16] != [0; 16]) {
        places.entry(block).or_default().push(nth * BLOCK_BYTES);
    }
    // The superblocks, checkpoints and journals lie in the first and last 280 KiB.
    let in_log = |place: &usize| (280 << 10..image.len() - (280 << 10)).contains(place);
    let mut twins: Vec<_> = places.into_values().filter(|all| all.len() == 2 && all.iter().all(in_log)).collect();
    twins.sort();
    assert!(twins.len() >= 10, "the catalog has only {} pages", twins.len());
    (image, twins)
}

fn start_without(mount: &mut Mount, image: &[u8], places: impl IntoIterator<Item = usize>) {
    let store = files::open_rw(mount.store());
    store.write_all_at(image, 0).unwrap();
    places.into_iter().for_each(|place| store.write_all_at(&[0x5a; BLOCK_BYTES], place as u64).unwrap());
    store.sync_all().unwrap();
    mount.start();
}

fn survivors(mount: &Mount) -> BTreeSet<u64> {
    (0..FILES).filter(|&nth| Content::new(nth, 100).survives_at(mount.path(name(nth)))).collect()
}

fn listed(mount: &Mount) -> BTreeSet<String> {
    let within = |directory: String| {
        files::names(mount.path(&directory)).into_iter().map(move |name| format!("{directory}/{name}"))
    };
    files::names(mount.root()).into_iter().flat_map(within).collect()
}

fn a_lost_first_or_second_copy_costs_nothing(index: Index) {
    let mut mount = Mount::new(index);
    let (image, twins) = filled(&mut mount);
    mount.start();
    let before = survivors(&mount);
    mount.unmount();
    for copy in 0..2 {
        start_without(&mut mount, &image, twins.iter().map(|places| places[copy]));
        assert_eq!(survivors(&mount), before);
        assert_eq!(listed(&mount), before.iter().map(|&nth| name(nth)).collect());
        eventually("the catalog is mended", || !mount.stats().repairing);
        mount.unmount();
    }
}

fn a_page_lost_twice_is_rebuilt(index: Index) {
    let mut mount = Mount::new(index);
    let (image, twins) = filled(&mut mount);
    let mut whole_after_repair = 0;
    for places in twins.iter().step_by(twins.len() / 10) {
        start_without(&mut mount, &image, places.iter().copied());
        // Damage is found by reading.
        listed(&mount);
        mount.control("changed tag0").unwrap();
        eventually(
            "the catalog is rebuilt",
            || matches!(mount.stats(), stats if !stats.repairing && stats.pending_changes == 0),
        );
        mount.remount();
        let found = survivors(&mount);
        assert!(
            found.iter().all(|&nth| !is_deleted(nth) && nth % 2 == 1),
            "a file is back after the loss of {places:?}"
        );
        assert_eq!(listed(&mount), found.iter().map(|&nth| name(nth)).collect(), "after the loss of {places:?}");
        assert_eq!(mount.stats().objects, found.len() as u64, "after the loss of {places:?}");
        Content::new(0, 100).write(mount.path("new"));
        whole_after_repair += u64::from(found.len() as u64 == FILES / 2);
        mount.unmount();
    }
    assert!(whole_after_repair >= 5, "only {whole_after_repair} losses cost no file");
}
