//! A purge takes exactly the responses that it names.

use std::thread;

use super::site::{FRESH, Kind, Site, tags};
use crate::support::proxy::{Nginx, Outcome};
use crate::support::{Content, KIB, assert_same_bytes, eventually, sys};

each_proxy!(purges);

/// One start of the proxy serves all of these, because Squid takes seconds to start and stop.
fn purges(kind: Kind) {
    let site = Site::start(kind);
    by_tag_prefix_and_url(&site);
    every_variant(&site);
    softly_and_by_a_browsers_url(&site, kind);
    while_storing(&site, "/slow/tagged", || site.purge_tag("slow"));
    while_storing(&site, "/slow/named", || site.purge_url("/slow/named"));
    while_storing(&site, "/slow/prefixed", || site.purge_url("/slow/p*"));
    site.finish();
}

fn softly_and_by_a_browsers_url(site: &Site, kind: Kind) {
    let (page, headers) = (Content::new(50, 50 * KIB), [FRESH, "Surrogate-Key: soft"]);
    site.store("/soft/a%20b", page, &headers);
    site.store("/soft/a", page, &[FRESH]);
    for purge in ["changed soft", "purge-url HTTPS://127.0.0.1/%73oft/a b#top"] {
        site.mount.order(&format!("soft {purge}"));
        if matches!(kind, Kind::Nginx | Kind::Apache) {
            // Only a proxy that still has the page can ask whether it has changed.
            assert_eq!(site.proxy().fetch("/soft/a%20b", page), Outcome::Revalidated);
            site.proxy().finish_storing();
            site.mount.sync();
        } else {
            site.refetch("/soft/a%20b", page);
        }
        site.hit("/soft/a%20b", page);
    }
    site.mount.order("purge-url /soft/%61%20b");
    site.refetch("/soft/a%20b", page);
    site.hit("/soft/a", page);
}

fn by_tag_prefix_and_url(site: &Site) {
    let pages: [(&str, u64, &[&str]); 7] = [
        ("/news/1", 2 * KIB, &[FRESH, "Surrogate-Key: sport front"]),
        ("/news/1?page=2", 300 * KIB, &[FRESH, "Surrogate-Key: sports"]),
        ("/news/10", 20, &[FRESH]),
        ("/newsletter", 9 * KIB, &[FRESH, "X-Surrogate-Key: sport"]),
        ("/shop/ball", 1100 * KIB, &[FRESH, "cache-tag: shop,sport", "Cache-Tag: toys, shop"]),
        ("/shop/bat", 40 * KIB, &[FRESH, "xkey: sport"]),
        ("/shop/book", 4 * KIB, &[FRESH, "xkey: shop"]),
    ];
    let mut cached: Vec<_> = pages.iter().zip(0..).map(|(page, seed)| Content::new(seed, page.1)).collect();
    for ((path, _, headers), content) in pages.iter().zip(&cached) {
        site.store(path, *content, headers);
    }
    assert_eq!(tags(&site.heads("/news/1")[0]), ["front", "sport"]);
    assert_eq!(tags(&site.heads("/shop/ball")[0]), ["shop", "sport", "toys"]);

    // Every page changes at the origin, so the bytes show which ones the proxy fetched again.
    let mut seeds = 100..;
    let mut assert_refetched = |expected: &[&str]| {
        for ((path, len, headers), content) in pages.iter().zip(&mut cached) {
            let newer = Content::new(seeds.next().unwrap(), *len);
            site.origin.publish_with(path, newer, headers);
            if expected.contains(path) {
                site.refetch(path, newer);
                *content = newer;
            }
            site.hit(path, *content);
        }
    };
    assert_refetched(&[]);
    site.purge_tag("sport");
    assert_refetched(&["/news/1", "/shop/ball", "/shop/bat"]);
    site.purge_url("/news/*");
    assert_refetched(&["/news/1", "/news/1?page=2", "/news/10"]);
    site.purge_url("/news/1");
    assert_refetched(&["/news/1"]);
    site.purge_url("/news/1?page=2");
    assert_refetched(&["/news/1?page=2"]);
}

fn every_variant(site: &Site) {
    const PATH: &str = "/greeting";
    let fetch = |language: &str, seed: u64| {
        let (content, tag) = (Content::new(seed, 5 * KIB), format!("Surrogate-Key: greeting in-{language}"));
        site.origin.publish_with(PATH, content, &[FRESH, "Vary: Accept-Language", &tag]);
        let response = site.proxy().get(PATH, &[&format!("Accept-Language: {language}")]);
        let is_variant = |file| sys::get_xattr(file, "user.cache.depends").is_ok_and(|ids| has(&ids, language));
        eventually("the variant is stored", || site.heads(PATH).into_iter().any(is_variant));
        site.proxy().finish_storing();
        Content::identify(&response.body).expect("the body is damaged").seed
    };
    let fetch_all = |seed| [fetch("de", seed), fetch("fr", seed + 1), fetch("sv", seed + 2)];
    assert_eq!(fetch_all(10), [10, 11, 12]);
    assert_eq!(fetch_all(20), [10, 11, 12]);
    site.purge_tag("in-fr");
    assert_eq!(fetch_all(30), [10, 31, 12]);
    site.purge_url(PATH);
    assert_eq!(fetch_all(40), [40, 41, 42]);
    site.purge_tag("greeting");
    assert_eq!(fetch_all(50), [50, 51, 52]);
    assert_eq!(fetch_all(60), [50, 51, 52]);
}

fn has(ids: &[u8], language: &str) -> bool {
    String::from_utf8_lossy(ids).contains(&format!("in-{language}"))
}

/// The client that was being served gets its whole response, and nobody else does.
fn while_storing(site: &Site, path: &str, purge: impl FnOnce()) {
    let (old, new) = (Content::new(1, 512 * KIB), Content::new(2, 512 * KIB));
    let headers = [FRESH, "Surrogate-Key: slow"];
    site.origin.publish_with(path, old, &headers);
    let (proxy, files_before) = (site.proxy(), site.files());
    thread::scope(|scope| {
        let stall = site.origin.stall();
        let client = scope.spawn(|| proxy.fetch(path, old));
        eventually("the proxy begins to store", || {
            let mut begun = site.files().into_iter().filter(|file| !files_before.contains(file));
            begun.any(|file| file.metadata().is_ok_and(|metadata| metadata.len() > 64 * KIB))
        });
        purge();
        drop(stall);
        assert_eq!(client.join().unwrap(), Outcome::Miss);
    });
    proxy.finish_storing();
    site.store(path, new, &headers);
    site.hit(path, new);
}

#[test]
fn a_purge_takes_every_nginx_slice() {
    const SLICES: usize = 3;
    let site = Site::start(Kind::Nginx);
    let film = |seed| Content::new(seed, SLICES as u64 * Nginx::SLICE_BYTES - 5);
    let publish = |path, seed, tag| site.origin.publish_with(path, film(seed), &[FRESH, tag]);
    let (path, other) = ("/sliced/film?r=bytes=1-2", "/sliced/other");
    publish(other, 0, "xkey: other");
    site.proxy().fetch(other, film(0));
    let purges: [&dyn Fn(); 4] =
        [&|| {}, &|| site.purge_url(path), &|| site.purge_tag("film"), &|| site.purge_url("/sliced/f*")];
    for (round, purge) in (1..).zip(purges) {
        purge();
        publish(path, round as u64, "xkey: film");
        site.proxy().fetch(path, film(round as u64));
        assert_eq!(site.origin.statuses(path).len(), round * SLICES);
        site.hit(other, film(0));
    }
    let first_slice = format!("{path}#bytes=0-{}", Nginx::SLICE_BYTES - 1);
    assert_eq!(site.heads(&first_slice).len(), 1);
    assert_same_bytes(&site.proxy().get(path, &["Range: bytes=5-99"]).body, &film(4).slice(5..100), path);
    site.finish();
}
