//! The kernel serves hot files alone, and the daemon's record of what the kernel holds is bounded.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::support::{Content, Index, KIB, MIB, Mount, Options, default_index, eventually, files};

default_index!(
    a_hot_hit_sends_no_request,
    a_new_file_becomes_hot,
    the_node_table_is_bounded_for_files,
    the_node_table_is_bounded_without_prune,
    the_node_table_is_bounded_for_directories
);

/// Opens, measures, reads and closes the file `hits` times. Returns the requests that this caused.
fn requests_for(mount: &Mount, path: &Path, content: Content, hits: usize) -> BTreeMap<String, u64> {
    let before = mount.stats().fuse_requests;
    for _ in 0..hits {
        content.assert_in(&File::open(path).unwrap());
    }
    let mut caused = mount.stats().fuse_requests;
    caused.iter_mut().for_each(|(operation, count)| *count -= before.get(operation).unwrap_or(&0));
    caused.retain(|_, count| *count > 0);
    caused
}

fn write_nested(mount: &Mount) -> (PathBuf, Content) {
    let (path, content) = (mount.path("a/b/hot"), Content::new(1, 20 * KIB));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    content.write(&path);
    (path, content)
}

fn a_hot_hit_sends_no_request(index: Index) {
    let mut mount = Mount::new(index);
    let (path, content) = write_nested(&mount);
    mount.remount();
    // The first read makes the kernel doubt the access time, so the second hit may still ask for it.
    let cold = requests_for(&mount, &path, content, 2);
    assert!(cold.contains_key("lookup") && cold.contains_key("read"), "{cold:?}");
    assert!(!["open", "flush", "release"].iter().any(|operation| cold.contains_key(*operation)), "{cold:?}");
    assert_eq!(requests_for(&mount, &path, content, 1000), BTreeMap::new());
}

fn a_new_file_becomes_hot(index: Index) {
    let mount = Mount::new(index);
    let (path, content) = write_nested(&mount);
    mount.settle();
    eventually("hits send no request", || requests_for(&mount, &path, content, 1000).is_empty());
}

fn the_node_table_is_bounded_for_files(index: Index) {
    assert_bounded(Options::new(index), |path| drop(File::create_new(path).unwrap()));
}

fn the_node_table_is_bounded_without_prune(index: Index) {
    assert_bounded(Options::new(index).without_prune(), |path| drop(File::create_new(path).unwrap()));
}

fn the_node_table_is_bounded_for_directories(index: Index) {
    assert_bounded(Options::new(index), |path| fs::create_dir(path).unwrap());
}

/// Makes more names than the least memory has nodes for, and then looks at them all.
fn assert_bounded(options: Options, make: fn(&Path)) {
    const NAMES: u64 = 16_000;
    let mount = options.size(64 * MIB).args(["--memory", "8M", "--object-size", "1k"]).lossless().mount();
    let held = Content::new(1, 100 * KIB);
    let file = held.write(mount.path("held"));
    let paths = (0..NAMES).map(|serial| mount.path(format!("{}/{serial}", serial % 50)));
    (0..50).for_each(|serial| fs::create_dir(mount.path(serial.to_string())).unwrap());

    paths.clone().for_each(|path| make(&path));
    eventually("the table shrinks after creation", || mount.stats().nodes <= NAMES * 2 / 3);
    assert_eq!(paths.filter(|path| files::exists(path)).count() as u64, NAMES);
    eventually("the table shrinks after lookups", || mount.stats().nodes <= NAMES * 2 / 3);
    eventually("the kernel forgets some", || mount.stat("/kernel_inodes").as_u64().unwrap() <= NAMES * 4 / 5);
    assert!(mount.stats().nodes > 0);
    files::drop_pages(&file);
    held.assert_in(&file);
}
