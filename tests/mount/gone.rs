//! What was deleted, replaced or evicted does not come back, although the log may still hold its bytes.

use std::fs;

use crate::support::{Content, Index, KIB, Mount, Options, each_index, files};

each_index!(
    deleted_files_stay_gone,
    a_removed_directory_takes_its_past_along,
    old_names_and_old_versions_stay_gone,
    evicted_files_stay_gone,
);

/// Checks after a crash, after a clean remount, and after another crash once the log has lapped.
fn check_across_restarts(mount: &mut Mount, check: impl Fn(&Mount)) {
    mount.sync();
    mount.crash();
    check(mount);
    mount.remount();
    check(mount);
    mount.churn(1);
    mount.sync();
    mount.crash();
    check(mount);
}

fn deleted_files_stay_gone(index: Index) {
    let mut mount = Mount::new(index);
    let doomed = [("small", 100), ("large", 500 * KIB), ("swap.state", 10 * KIB)];
    for version in 0..3 {
        for (name, len) in doomed {
            Content::new(version, len).write(mount.path(name)).sync_all().unwrap();
        }
        // The versions lie on both sides of a checkpoint.
        if version == 0 {
            mount.remount();
        }
    }
    for name in files::names(mount.root()) {
        fs::remove_file(mount.path(name)).unwrap();
    }
    check_across_restarts(&mut mount, |mount| {
        assert_eq!(doomed.map(|(name, _)| files::exists(mount.path(name))), [false; 3]);
        assert_eq!(files::names(mount.root()), [""; 0]);
        assert_eq!(mount.stats().objects, 0);
    });
}

fn a_removed_directory_takes_its_past_along(index: Index) {
    let mut mount = Mount::new(index);
    fs::create_dir_all(mount.path("outer/inner")).unwrap();
    Content::new(1, KIB).write(mount.path("outer/file"));
    mount.remount();
    fs::remove_dir_all(mount.path("outer")).unwrap();
    fs::create_dir(mount.path("outer")).unwrap();
    check_across_restarts(&mut mount, |mount| {
        assert!(!files::exists(mount.path("outer/file")) && !files::exists(mount.path("outer/inner")));
        assert_eq!(files::names(mount.path("outer")), [""; 0]);
    });
}

fn old_names_and_old_versions_stay_gone(index: Index) {
    let mut mount = Mount::lossless(index);
    let [replaced, moved, old, new] = [1, 2, 3, 4].map(|seed| Content::new(seed, seed * 20 * KIB));
    replaced.write(mount.path("to"));
    moved.write(mount.path("from"));
    old.write(mount.path("recreated"));
    mount.remount();
    fs::rename(mount.path("from"), mount.path("to")).unwrap();
    fs::remove_file(mount.path("recreated")).unwrap();
    new.write(mount.path("recreated"));
    check_across_restarts(&mut mount, |mount| {
        assert!(!files::exists(mount.path("from")));
        assert_eq!(files::names(mount.root()), ["recreated", "to"]);
        moved.assert_at(mount.path("to"));
        new.assert_at(mount.path("recreated"));
    });
}

/// Files are evicted for want of slots as well as of bytes, and the former leave their records whole.
fn evicted_files_stay_gone(index: Index) {
    let mut mount = Options::new(index).args(["--object-size", "256k"]).mount();
    let contents = (0..600).map(|seed| Content::new(seed, if seed < 100 { 400 * KIB } else { 100 }));
    for content in contents.clone() {
        content.write(mount.path(content.seed.to_string()));
    }
    mount.sync();
    mount.settle();
    let evicted: Vec<_> =
        contents.filter(|content| !content.survives_at(mount.path(content.seed.to_string()))).collect();
    assert!(evicted.len() >= 400, "only {} were evicted", evicted.len());
    check_across_restarts(&mut mount, |mount| {
        let listed = files::names(mount.root());
        for name in evicted.iter().map(|content| content.seed.to_string()) {
            assert!(!files::exists(mount.path(&name)) && !listed.contains(&name), "{name} came back");
        }
    });
}
