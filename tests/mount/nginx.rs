//! Stock nginx caches through a mount.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::thread;

use crate::support::http::Origin;
use crate::support::proxy::{Nginx, Outcome, Proxy};
use crate::support::{Content, Index, KIB, MIB, Mount, Network, assert_same_bytes, each_placement, eventually};

each_placement!(
    caches_eight_times_the_store,
    revalidates_in_place,
    replaces_a_changed_object,
    serves_ranges,
    serves_slices
);

fn caches_eight_times_the_store(index: Index) {
    const CLIENTS: usize = 4;
    let mut mount = Mount::new(index);
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let site = publish_site(&origin, "bulk", 8 * mount.size_bytes(), |random| match random.u8(..20) {
        0 => random.u64(MIB..3 * MIB),
        1..=6 => random.u64(32 * KIB..512 * KIB),
        _ => random.u64(..32 * KIB),
    });
    let nginx = Nginx::start(&network, &mount, &origin);
    let hits: usize = thread::scope(|scope| {
        let shares = site.chunks(site.len().div_ceil(CLIENTS));
        let clients: Vec<_> = shares.map(|share| scope.spawn(|| browse(&nginx, share))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    assert!(hits > site.len() / 8, "only {hits} hits for {} objects", site.len());
    assert!(mount.stats().evictions > 0);

    mount.sync();
    let newest = publish_site(&origin, "newest", MIB, |random| random.u64(..64 * KIB));
    for (path, content) in &newest {
        assert_eq!(nginx.fetch(path, *content), Outcome::Miss);
    }
    nginx.stop();
    mount.remount();
    let store = fs::metadata(mount.store()).unwrap();
    assert_eq!(store.len(), mount.size_bytes());
    assert!(store.blocks() * 512 <= mount.size_bytes() + MIB, "the store takes {} blocks", store.blocks());

    let nginx = Nginx::start(&network, &mount, &origin);
    let misses = newest.iter().filter(|(path, content)| nginx.fetch(path, *content) != Outcome::Hit).count();
    assert!(misses <= if index.may_collide() { newest.len() / 4 } else { 0 }, "{misses} of the newest are misses");
    nginx.stop();
}

/// Publishes objects with lengths from `len` until they add up to `total_bytes`.
fn publish_site(
    origin: &Origin,
    directory: &str,
    total_bytes: u64,
    len: fn(&mut fastrand::Rng) -> u64,
) -> Vec<(String, Content)> {
    let mut random = fastrand::Rng::with_seed(total_bytes);
    let (mut site, mut published_bytes) = (Vec::new(), 0);
    while published_bytes < total_bytes {
        let (path, content) = (format!("/{directory}/{}", site.len()), Content::new(random.u64(..), len(&mut random)));
        origin.publish(&path, content);
        published_bytes += content.len;
        site.push((path, content));
    }
    site
}

/// Fetches every object, going back now and then to a recent one or to any older one. Returns the number of hits.
fn browse(nginx: &Nginx, objects: &[(String, Content)]) -> usize {
    let mut random = fastrand::Rng::with_seed(objects[0].1.seed);
    let mut order = Vec::new();
    for newest in 0..objects.len() {
        order.push(newest);
        match newest % 4 {
            0 => order.push(newest.saturating_sub(random.usize(..4))),
            2 => order.push(random.usize(..=newest)),
            _ => {}
        }
    }
    order.into_iter().filter(|&at| nginx.fetch(&objects[at].0, objects[at].1) == Outcome::Hit).count()
}

/// nginx records the new expiry by rewriting the head of its file, so the hit after a remount proves that write.
fn revalidates_in_place(index: Index) {
    let mut mount = Mount::lossless(index);
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let objects = [("/small", Content::new(1, 2 * KIB)), ("/large", Content::new(2, 2 * MIB))];
    let nginx = Nginx::start(&network, &mount, &origin);
    for (path, content) in objects {
        origin.publish_with(path, content, &["Cache-Control: max-age=1"]);
        assert_eq!(nginx.fetch(path, content), Outcome::Miss);
        origin.publish(path, content);
    }
    mount.sync();
    for (path, content) in objects {
        eventually("nginx revalidates", || nginx.fetch(path, content) == Outcome::Revalidated);
    }
    nginx.stop();
    mount.remount();

    let nginx = Nginx::start(&network, &mount, &origin);
    for (path, content) in objects {
        assert_eq!(nginx.fetch(path, content), Outcome::Hit);
        assert_eq!(origin.statuses(path), [200, 304]);
    }
    nginx.stop();
}

fn replaces_a_changed_object(index: Index) {
    let mut mount = Mount::lossless(index);
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let (old, new) = (Content::new(1, 300 * KIB), Content::new(2, 100 * KIB));
    origin.publish_with("/page", old, &["Cache-Control: max-age=1"]);
    let nginx = Nginx::start(&network, &mount, &origin);
    assert_eq!(nginx.fetch("/page", old), Outcome::Miss);
    origin.publish("/page", new);
    eventually("nginx replaces the page", || {
        let response = nginx.get("/page", &[]);
        let replaced = nginx.outcome(&response) == Outcome::Replaced;
        assert_eq!(Content::identify(&response.body), Some(if replaced { new } else { old }));
        replaced
    });
    assert_eq!(nginx.fetch("/page", new), Outcome::Hit);
    nginx.stop();
    mount.remount();

    let nginx = Nginx::start(&network, &mount, &origin);
    assert_eq!(nginx.fetch("/page", new), Outcome::Hit);
    nginx.stop();
}

fn serves_ranges(index: Index) {
    let mut mount = Mount::lossless(index);
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let film = Content::new(1, 3 * MIB + 17);
    origin.publish("/film", film);
    let nginx = Nginx::start(&network, &mount, &origin);
    assert_eq!(nginx.fetch("/film", film), Outcome::Miss);
    nginx.stop();
    mount.remount();

    let nginx = Nginx::start(&network, &mount, &origin);
    for range in [2 * MIB + 1..2 * MIB + 2, film.len - 100..film.len, 0..1, 4095..MIB + 1] {
        assert_range(&nginx, "/film", film, range);
    }
    assert_eq!(origin.statuses("/film"), [200]);
    nginx.stop();
}

fn serves_slices(index: Index) {
    const PATH: &str = "/sliced/film";
    const SLICE: u64 = Nginx::SLICE_BYTES;
    let mut mount = Mount::lossless(index);
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let film = Content::new(1, 7 * SLICE + 17);
    origin.publish(PATH, film);
    let nginx = Nginx::start(&network, &mount, &origin);
    assert_range(&nginx, PATH, film, 3 * SLICE - 10..3 * SLICE + 10);
    assert_eq!(origin.statuses(PATH), [206; 2]);
    nginx.fetch(PATH, film);
    assert_eq!(origin.statuses(PATH), [206; 8]);
    nginx.stop();
    mount.remount();

    let nginx = Nginx::start(&network, &mount, &origin);
    assert_range(&nginx, PATH, film, SLICE / 2..film.len - 1);
    assert_eq!(nginx.fetch(PATH, film), Outcome::Hit);
    assert_eq!(origin.statuses(PATH), [206; 8]);
    nginx.stop();
}

#[track_caller]
fn assert_range(nginx: &Nginx, path: &str, content: Content, range: Range<u64>) {
    let response = nginx.get(path, &[&format!("Range: bytes={}-{}", range.start, range.end - 1)]);
    assert_eq!(response.status, 206);
    assert_same_bytes(&response.body, &content.slice(range.clone()), range);
}
