//! Random operations against a map, and from many threads.

use std::collections::HashMap;
use std::io::Write;
use std::thread;

use fastrand::Rng;
use hashcachefs::{Cache, IndexKind};

use super::{each_kind, options, read_all, read_located, scratch};
use crate::support::{Content, KIB};

each_kind!(operations_agree_with_a_map, threads_see_whole_values_of_their_keys);

fn size_bytes(rng: &mut Rng) -> u64 {
    let most_bytes = rng.choice([1, 500, 9 * KIB, 9 * KIB, 40 * KIB, 400 * KIB]).unwrap();
    rng.u64(..most_bytes)
}

fn store(cache: &Cache, rng: &mut Rng, key: &str, value: &[u8]) {
    if rng.bool() {
        return cache.put(key, value).unwrap();
    }
    let mut writer = cache.writer(key).unwrap();
    value.chunks(rng.usize(100..100_000)).for_each(|part| writer.write_all(part).unwrap());
    writer.finish().unwrap();
}

fn load(cache: &Cache, rng: &mut Rng, key: &str, can_locate: bool) -> Option<Vec<u8>> {
    match rng.u8(..3 + u8::from(can_locate)) {
        0 => cache.get(key).unwrap(),
        1 => cache.get_ref(key).unwrap().map(|guard| guard.to_vec()),
        2 => cache.reader(key).unwrap().map(read_all),
        _ => cache.locate(key).unwrap().as_ref().map(read_located),
    }
}

fn operations_agree_with_a_map(index: IndexKind) {
    let (_directory, path) = scratch();
    let (mut rng, mut model) = (Rng::with_seed(3), HashMap::new());
    for _ in 0..3 {
        let cache = options(index).open(&path).unwrap();
        trial(&cache, &mut rng, &mut model, (index, true));
        cache.close().unwrap();
    }
    trial(&options(index).open_in_memory().unwrap(), &mut rng, &mut HashMap::new(), (index, false));
}

fn trial(cache: &Cache, rng: &mut Rng, model: &mut HashMap<String, Vec<u8>>, (index, on_disk): (IndexKind, bool)) {
    let mut lost = 0;
    for step in 0..600 {
        let key = format!("key/{}", rng.u8(..32));
        // With one bin for each hash value, two of these keys may evict each other at any time.
        let mut check = |is_present: bool, model: &mut HashMap<_, _>| {
            lost += u32::from(index == IndexKind::Basic && !is_present && model.remove(&key).is_some());
            assert_eq!(is_present, model.contains_key(&key), "{key} at step {step}");
        };
        match rng.u8(..100) {
            0..35 => {
                let value = Content::new(rng.u64(..), size_bytes(rng)).bytes();
                store(cache, rng, &key, &value);
                model.insert(key, value);
            }
            35..80 => {
                let found = load(cache, rng, &key, on_disk);
                check(found.is_some(), model);
                assert!(found.as_ref() == model.get(&key), "wrong bytes for {key} at step {step}");
            }
            80..87 => check(cache.contains(&key).unwrap(), model),
            87..94 => {
                check(cache.remove(&key).unwrap(), model);
                model.remove(&key);
            }
            94..98 => cache.writer(&key).unwrap().write_all(&vec![1; size_bytes(rng) as usize]).unwrap(),
            _ => cache.sync().unwrap(),
        }
    }
    assert!(lost < 60, "{lost} values were lost to collisions");
}

/// They write more than the store holds.
fn threads_see_whole_values_of_their_keys(index: IndexKind) {
    let (_directory, path) = scratch();
    let cache = options(index).memory_bytes(8 << 20).open(path).unwrap();
    let work = |seed| {
        let (mut rng, mut hits) = (Rng::with_seed(seed), 0);
        for _ in 0..1000 {
            let number = if rng.bool() { rng.u64(..8) } else { rng.u64(..4000) };
            let key = number.to_string();
            match rng.u8(..10) {
                0..5 => {
                    let value = Content::new(number, 16 + size_bytes(&mut rng)).bytes();
                    store(&cache, &mut rng, &key, &value);
                }
                5..9 => {
                    let Some(found) = load(&cache, &mut rng, &key, true) else { continue };
                    assert_eq!(Content::identify(&found).map(|content| content.seed), Some(number));
                    hits += 1;
                }
                _ => _ = cache.remove(&key).unwrap(),
            }
        }
        assert!(hits > 100, "only {hits} hits");
    };
    thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
}
