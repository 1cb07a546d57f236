//! Apache makes directories as it needs them and removes none, so the mount does.

use std::process::Command;

use super::site::{FRESH, Kind, Site};
use crate::support::{Content, KIB, MIB, eventually, files};

#[test]
fn empty_directories_go_from_the_root() {
    empty_directories_go("");
}

#[test]
fn a_cache_root_below_the_mount_stays() {
    empty_directories_go("sites/apache");
}

fn empty_directories_go(directory: &str) {
    let site = Site::start_in(Kind::Apache, directory);
    let content = Content::new(1, 8 * KIB);
    let paths: Vec<_> = (0..12).map(|serial| format!("/page/{serial}")).collect();
    let store_all = || {
        for (path, vary) in paths.iter().zip(["X-Varies: no", "Vary: Accept-Language"].iter().cycle()) {
            site.store(path, content, &[FRESH, "xkey: page", vary]);
        }
    };
    site.store("/kept", content, &[FRESH]);
    store_all();
    site.purge_tag("page");
    // Of the purged pages, only the pointers to variants remain.
    eventually("the bodies go with their heads", || site.files().len() == 2 + paths.len() / 2);
    site.hit("/kept", content);

    site.mount.control("clear").unwrap();
    eventually("the purged directories go", || files::names(&site.cache).is_empty());
    store_all();
    site.mount.control("clear").unwrap();
    let large = Content::new(2, MIB);
    let count = site.mount.size_bytes() * 3 / 2 / large.len;
    for path in (0..count).map(|serial| format!("/large/{serial}")) {
        site.origin.publish(&path, large);
        site.proxy().fetch(&path, large);
    }
    site.mount.flood(1);
    assert!(site.files().iter().filter(|file| file.extension() == Some("header".as_ref())).count() < count as usize);
    eventually("the evicted directories go", || {
        let found =
            Command::new("find").arg(&site.cache).args(["-mindepth", "1", "-type", "d", "-empty"]).output().unwrap();
        found.status.success() && found.stdout.is_empty()
    });
    store_all();
    assert_eq!(site.proxy().complaints(), [""; 0]);
}
