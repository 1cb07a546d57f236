//! What guards, readers, writers and locations keep alive.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use hashcachefs::IndexKind;

use super::{each_kind, flood, options, read_all, read_located, scratch};
use crate::support::{Content, KIB, MIB};

each_kind!(guards_outlive_replacement_removal_and_laps);

fn guards_outlive_replacement_removal_and_laps(index: IndexKind) {
    let (_directory, path) = scratch();
    let cache = options(index).open(path).unwrap();
    let (mut guards, mut readers, mut locations) = (Vec::new(), Vec::new(), Vec::new());
    // A key for each size, fate and kind of guard, so that no guard is protected by another.
    for serial in 0..27 {
        let key = serial.to_string();
        let value = Content::new(serial, [300, 20 * KIB, 300 * KIB][serial as usize % 3]).bytes();
        cache.put(&key, &value).unwrap();
        cache.sync().unwrap();
        match serial / 9 {
            0 => guards.push((cache.get_ref(&key).unwrap().unwrap(), value)),
            1 => readers.push((cache.reader(&key).unwrap().unwrap(), value)),
            _ => locations.push((cache.locate(&key).unwrap().unwrap(), value)),
        }
        match serial / 3 % 3 {
            0 => cache.put(&key, "new").unwrap(),
            1 => assert!(cache.remove(&key).unwrap()),
            _ => {}
        }
    }
    let (mut writer, written) = (cache.writer("slow").unwrap(), Content::new(99, MIB).bytes());
    writer.write_all(&written[..700_000]).unwrap();
    flood(&cache);
    assert!((0..100).any(|serial| !cache.contains(format!("filler {serial}")).unwrap()), "nothing was evicted");
    writer.write_all(&written[700_000..]).unwrap();
    writer.finish().unwrap();
    assert!(cache.get("slow").unwrap() == Some(written));
    guards.into_iter().for_each(|(guard, value)| assert!(*guard == *value));
    readers.into_iter().for_each(|(reader, value)| assert!(read_all(reader) == value));
    locations.into_iter().for_each(|(location, value)| assert!(read_located(&location) == value));
}

#[test]
fn locations_that_fill_the_store_give_it_back() {
    let (_directory, path) = scratch();
    let cache = options(IndexKind::Log).open(path).unwrap();
    let (value, mut locations) = (Content::new(1, MIB).bytes(), Vec::new());
    let refusal = (0..40).find_map(|_| {
        cache.put("key", &value).and_then(|()| cache.locate("key")).map(|found| locations.extend(found)).err()
    });
    assert_eq!(refusal.map(|error| error.errno()), Some(libc::ENOSPC));
    locations.into_iter().for_each(|location| assert!(read_located(&location) == value));
    flood(&cache);
}

#[test]
fn a_damaged_value_is_a_miss() {
    let (_directory, path) = scratch();
    let cache = options(IndexKind::Log).open(&path).unwrap();
    let mut offsets = Vec::new();
    for (serial, size_bytes) in (0..).zip([500, 500, 100 * KIB, 100 * KIB, MIB, MIB]) {
        cache.put([serial], Content::new(serial.into(), size_bytes).bytes()).unwrap();
        offsets.push(cache.locate([serial]).unwrap().unwrap().extents().last().unwrap().file_offset);
    }
    drop(cache);
    let file = File::options().write(true).open(&path).unwrap();
    offsets.into_iter().for_each(|offset| file.write_all_at(b"damage", offset).unwrap());
    file.sync_all().unwrap();
    let cache = options(IndexKind::Log).open(&path).unwrap();
    for serial in [0, 2, 4] {
        assert!(cache.get([serial]).unwrap().is_none() && cache.locate([serial + 1]).unwrap().is_none());
        assert!(!cache.contains([serial]).unwrap() && !cache.contains([serial + 1]).unwrap());
    }
}
