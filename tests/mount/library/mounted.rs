//! One store, used in turn by a `Cache` and a mount.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use hashcachefs::{Attributes, Cache};

use super::read_located;
use crate::support::{Content, Index, MIB, Mount};

#[test]
fn a_mount_shows_what_a_cache_stored() {
    let names = [
        ("plain name.txt", "plain name.txt"),
        ("100% a%20b", "100% a%20b"),
        ("http://host/a", "http:%2F%2Fhost%2Fa"),
        ("a%2Fb\0", "a%252Fb%00"),
        (".hashcache", "%2Ehashcache"),
        ("..", "%2E."),
        ("", "%--"),
    ];
    let content = |nth: usize| Content::new(nth as u64, 16 << (3 * nth.min(6)));
    let mut mount = Mount::new(Index::Log);
    mount.unmount();
    let cache = Cache::open(mount.store()).unwrap();
    names.iter().enumerate().for_each(|(nth, (key, _))| cache.put(key, content(nth).bytes()).unwrap());
    cache.close().unwrap();
    mount.start();
    assert_eq!(fs::read_dir(mount.root()).unwrap().count(), names.len());
    names.iter().enumerate().for_each(|(nth, (_, name))| content(nth).assert_at(mount.path(name)));
}

#[test]
fn a_cache_reads_what_a_mount_stored() {
    let mut mount = Mount::new(Index::Log);
    let mut patched = Content::new(1, MIB).bytes();
    let file = Content::new(1, MIB).write(mount.path("a%2Fb"));
    file.sync_all().unwrap();
    file.write_all_at(b"patch", 40_000).unwrap();
    file.set_len(2 * MIB).unwrap();
    drop(file);
    patched[40_000..40_005].copy_from_slice(b"patch");
    patched.resize(2 * MIB as usize, 0);
    fs::write(mount.path("small"), "value").unwrap();
    fs::create_dir(mount.path("directory")).unwrap();
    symlink("small", mount.path("link")).unwrap();
    assert_eq!(Cache::open(mount.store()).unwrap_err().errno(), libc::EBUSY);
    mount.unmount();

    let cache = Cache::open(mount.store()).unwrap();
    assert_eq!(cache.get("small").unwrap().unwrap(), b"value");
    assert!(cache.get("a/b").unwrap().unwrap() == patched);
    assert!(read_located(&cache.locate("a/b").unwrap().unwrap()) == patched);
    for key in ["directory", "link"] {
        assert!(cache.get(key).unwrap().is_none() && !cache.remove(key).unwrap());
    }
    assert_eq!(cache.put("directory", "value").unwrap_err().errno(), libc::EISDIR);
}

#[test]
fn a_small_value_replaces_any_version_and_takes_the_roots_defaults() {
    let mut mount = Mount::new(Index::Log);
    mount.unmount();
    let cache = Cache::open(mount.store()).unwrap();
    cache.put("large", Content::new(1, MIB).bytes()).unwrap();
    cache.put_with("tagged", "old", &Attributes::new().depends_on("tag")).unwrap();
    cache.put_with("pinned", "old", &Attributes::new().pin(true)).unwrap();
    cache.put("small", "old").unwrap();
    cache.sync().unwrap();
    let keys = ["large", "tagged", "pinned", "small", "swap.state"];
    keys.iter().for_each(|key| cache.put(key, key).unwrap());
    cache.changed("tag").unwrap();
    cache.close().unwrap();
    mount.assert_clean();
    mount.start();
    keys.iter().for_each(|key| assert_eq!(fs::read_to_string(mount.path(key)).unwrap(), *key));
    assert_eq!((mount.stats().objects, mount.stat("/pinned_objects")), (5, 1.into()));

    mount.label("", "ttl", "1000").unwrap();
    mount.unmount();
    let cache = Cache::open(mount.store()).unwrap();
    cache.put("new", "value").unwrap();
    assert!(cache.ttl("new").unwrap().is_some());
}
