//! Expiry and invalidation.

use std::io::Write;
use std::time::{Duration, SystemTime};

use hashcachefs::{Attributes, Cache, IndexKind, Priority};

use super::{options, scratch};

fn cache() -> Cache {
    options(IndexKind::Log).open_in_memory().unwrap()
}

fn present<const N: usize>(cache: &Cache, keys: [&str; N]) -> [bool; N] {
    keys.map(|key| cache.contains(key).unwrap())
}

#[test]
fn a_change_follows_links_and_values() {
    let cache = cache();
    cache.put_with("part", "1", &Attributes::new().depends_on("row, with=marks")).unwrap();
    cache.put_with("page", "2", &Attributes::new().depends_on(cache.id_of("part"))).unwrap();
    cache.put_with("other", "3", &Attributes::new().depends_on("other row").priority(Priority::High)).unwrap();
    cache.link("table", "row, with=marks", 1.0).unwrap();
    assert_eq!(present(&cache, ["part", "page", "other"]), [true; 3]);
    cache.changed("table").unwrap();
    assert_eq!(present(&cache, ["part", "page", "other"]), [false, false, true]);

    cache.put("part", "4").unwrap();
    cache.put_with("page", "5", &Attributes::new().depends_on(cache.id_of("part"))).unwrap();
    assert!(cache.contains("page").unwrap());
    cache.put("part", "6").unwrap();
    assert_eq!(present(&cache, ["part", "page"]), [true, false]);
}

#[test]
fn weights_add_up_across_a_reopening() {
    let (_directory, path) = scratch();
    let cache = options(IndexKind::Log).open(&path).unwrap();
    let attributes = Attributes::new().depends_on_weighted("a", 0.5).depends_on("b").depends_on("c").threshold(2.0);
    cache.put_with("key", "value", &attributes).unwrap();
    cache.forget("c").unwrap();
    ["a", "b", "c"].into_iter().for_each(|id| cache.changed(id).unwrap());
    drop(cache);
    let cache = Cache::open(&path).unwrap();
    assert!(cache.contains("key").unwrap());
    assert_eq!(cache.control("changed a\n").unwrap(), 1);
    assert!(!cache.contains("key").unwrap());
}

#[test]
fn a_value_begun_before_a_change_does_not_survive_it() {
    let cache = cache();
    for (changed, survives) in [("tag", false), ("another", true)] {
        let mut writer = cache.writer("key").unwrap();
        writer.write_all(b"made from old data").unwrap();
        cache.control(format!("changed {changed}")).unwrap();
        writer.finish_with(&Attributes::new().depends_on("tag")).unwrap();
        assert_eq!(cache.contains("key").unwrap(), survives);
    }
}

#[test]
fn values_expire_and_pins_outlast_a_clear() {
    let cache = cache();
    cache.put_with("pinned", "1", &Attributes::new().pin(true).ttl(Duration::from_secs(1000))).unwrap();
    cache.put_with("expiring", "2", &Attributes::new().pin(true)).unwrap();
    cache.put("plain", "3").unwrap();
    assert!((900..=1000).contains(&cache.ttl("pinned").unwrap().unwrap().as_secs()));
    assert!(cache.set_attributes("expiring", &Attributes::new().expires(SystemTime::now())).unwrap());
    cache.clear().unwrap();
    assert_eq!(present(&cache, ["pinned", "expiring", "plain"]), [true, false, false]);
}

#[test]
fn a_bad_attribute_leaves_the_old_value() {
    let cache = cache();
    cache.put("key", "old").unwrap();
    for bad in [
        Attributes::new().threshold(f64::NAN),
        Attributes::new().depends_on_weighted("a", -1.0),
        Attributes::new().depends_on(""),
    ] {
        assert_eq!(cache.put_with("key", "new", &bad).unwrap_err().errno(), libc::EINVAL);
    }
    assert_eq!(cache.get("key").unwrap().unwrap(), b"old");
}

#[test]
fn a_get_finds_no_stored_value_that_has_expired_or_changed() {
    let cache = cache();
    cache.put_with("expiring", "1", &Attributes::new().ttl(Duration::from_millis(300))).unwrap();
    cache.sync().unwrap();
    std::thread::sleep(Duration::from_millis(301));
    assert_eq!(cache.get("expiring").unwrap(), None);
    let keys: Vec<String> = (0..500).map(|serial| serial.to_string()).collect();
    keys.iter().for_each(|key| cache.put_with(key, "2", &Attributes::new().depends_on("tag")).unwrap());
    cache.sync().unwrap();
    assert!(keys.iter().all(|key| cache.get(key).unwrap().is_some()));
    cache.changed("tag").unwrap();
    assert!(keys.iter().all(|key| cache.get(key).unwrap().is_none()));
}

#[test]
fn a_cycle_spares_the_value_that_starts_a_change() {
    for (is_pinned, len_bytes) in [(false, 1), (true, 1), (false, 1 << 20), (true, 1 << 20)] {
        let cache = cache();
        cache.put_with("second", "2", &Attributes::new().depends_on(cache.id_of("first"))).unwrap();
        cache.sync().unwrap();
        cache
            .put_with("first", vec![1; len_bytes], &Attributes::new().pin(is_pinned).depends_on(cache.id_of("second")))
            .unwrap();
        assert_eq!(present(&cache, ["first", "second"]), [true, false]);
    }
}

/// A copy of the store's file stands for a crash.
#[test]
fn a_value_that_expires_at_once_leaves_no_older_one() {
    for len_bytes in [10, 1 << 20] {
        let (directory, path) = scratch();
        let (cache, copy) = (options(IndexKind::Log).open(&path).unwrap(), directory.path().join("copy"));
        cache.put("key", "old").unwrap();
        cache.sync().unwrap();
        cache.put_with("key", vec![1; len_bytes], &Attributes::new().ttl(Duration::ZERO)).unwrap();
        std::fs::copy(&path, &copy).unwrap();
        assert_eq!(Cache::open(&copy).unwrap().get("key").unwrap(), None);
    }
}
