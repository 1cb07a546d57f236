//! Where tags come from, how many a page may have, and what becomes of one whose headers cannot be read.

use std::fs;

use nix::errno::Errno;

use super::heads::{present, put_page, put_response};
use super::site::{FRESH, Kind, Site};
use crate::support::{Content, Index, KIB, MIB, Mount, Options, run};

#[test]
fn nginx() {
    every_header_gives_tags(Kind::Nginx);
}

#[test]
fn squid() {
    every_header_gives_tags(Kind::SquidAufs);
}

#[test]
fn apache() {
    every_header_gives_tags(Kind::Apache);
}

fn magento_tags(numbers: std::ops::Range<usize>) -> String {
    format!("X-Magento-Tags: {}", numbers.map(|nth| format!("cat_p_{nth}")).collect::<Vec<_>>().join(","))
}

fn every_header_gives_tags(kind: Kind) {
    let options = Options::new(Index::Log).size(128 * MIB).args(["--proxy", kind.name(), "--tag-header", "X-Mine"]);
    let site = Site::start_on(kind, options.mount(), "");
    let one = |header: &str| vec![header.to_owned()];
    let pages = [
        ("/drupal", one("Cache-Tags: node_list node:1"), "node:1"),
        ("/purge", one("Purge-Cache-Tags: node_list node:2"), "node:2"),
        ("/debug", one("X-Drupal-Cache-Tags: node_list node:3"), "node:3"),
        ("/api", one("Cache-Tags: /books,/books/1"), "/books/1"),
        ("/symfony", one("X-Cache-Tags: posts,post-1"), "post-1"),
        ("/groups", one(r#"Cache-Groups: "scripts", "a, b""#), r#""a, b""#),
        ("/mine", one("x-mine: own"), "own"),
        // Apache takes no line longer than 8 KiB.
        ("/catalog/all", (0..10).map(|nth| magento_tags(nth * 500..(nth + 1) * 500)).collect(), "cat_p_4999"),
    ];
    let content = Content::new(1, 3 * KIB);
    for (path, headers, _) in &pages {
        site.store(path, content, &headers.iter().map(String::as_str).chain([FRESH]).collect::<Vec<_>>());
    }
    for (purged, _, tag) in &pages {
        site.purge_tag(tag);
        site.refetch(purged, content);
        pages.iter().for_each(|(path, ..)| site.hit(path, content));
    }
    assert_eq!(site.mount.stat("/unreadable_objects"), 0);
    site.finish();
}

#[test]
fn a_page_with_too_many_tags_is_not_kept_and_the_log_says_why() {
    let mut mount = Kind::Nginx.mount();
    let short = |count: usize| format!("xkey: {}", (0..count).map(|nth| format!("{nth:x} ")).collect::<String>());
    put_page(&mount, "kept", &short(5000));
    put_page(&mount, "many", &short(10_001));
    put_page(&mount, "long", &magento_tags(0..5000));
    mount.label("kept", "depends", "extra").unwrap();
    mount.remount();
    assert_eq!(present(&mount, "kept many long"), "kept");
    assert_eq!(mount.label_of("kept", "depends").unwrap().split(',').count(), 5001);
    let log = fs::read_to_string(mount.outside("daemon.log")).unwrap();
    assert!(log.contains("/many\" is not kept: it has more than 10000 tags"), "{log}");
    assert!(log.contains("/long\" is not kept: its key and tags take") && log.contains("a larger store"), "{log}");
}

#[test]
fn pages_with_many_tags_turn_over_the_smallest_store() {
    // With the overflow, a machine that is slow to make room would serve some pages and not keep them.
    let mut mount = Options::new(Index::Log).args(["--proxy", "nginx", "--overflow", "0"]).mount();
    let header = format!("xkey: {}\r\n\r\n", (0..5000).map(|nth| format!("p{nth} ")).collect::<String>());
    let body = Content::new(1, 2 * MIB).bytes();
    (0..20).for_each(|nth| put_response(&mount, &nth.to_string(), header.as_bytes(), &body));
    mount.sync();
    assert!(mount.stats().evictions > 0 && mount.stats().failed_objects == 0);
    mount.crash();
    assert_eq!(present(&mount, "18 19"), "18 19");
    mount.order("changed p4321");
    assert_eq!(present(&mount, "18 19"), "");
}

#[test]
fn small_pages_with_many_tags_leave_room_for_other_files() {
    let mount = Options::new(Index::Log).args(["--proxy", "nginx", "--overflow", "0"]).mount();
    let header = format!("xkey: {}", (0..5000).map(|nth| format!("p{nth} ")).collect::<String>());
    (0..100).for_each(|nth| put_page(&mount, &nth.to_string(), &header));
    let log = fs::read_to_string(mount.outside("daemon.log")).unwrap();
    assert!(log.contains("a quarter of the store") && !log.contains("ERROR"), "{log}");
    mount.flood(1);
    assert_eq!(mount.stats().failed_objects, 0);
}

#[test]
fn http2_headers_give_tags_and_unreadable_ones_go_with_any_tag() {
    let mut mount = Kind::Nginx.mount();
    let frame = |block: &[u8]| [&[0, 0, block.len() as u8, 1, 4, 0, 0, 0, 1], block].concat();
    // The last byte refers to a header of an earlier response.
    let unreadable = frame(b"\x88\xbe");
    put_response(&mount, "tagged", &frame(b"\x88\x00\x04xkey\x03red"), b"body");
    put_response(&mount, "untagged", &frame(b"\x88"), b"body");
    put_response(&mount, "unreadable", &unreadable, b"body");
    assert_eq!(mount.stat("/unreadable_objects"), 1);
    assert_eq!(mount.label_of("unreadable", "depends"), Err(Errno::ENODATA));
    let listed = run(Mount::command().args(["list", "--json"]).arg(mount.root()));
    assert!(listed.contains("example.com/unreadable") && !listed.contains("u0000"), "{listed}");
    mount.remount();

    let all = "tagged untagged unreadable";
    mount.order("purge-url http://example.com/other");
    assert_eq!(present(&mount, all), all);
    mount.order("changed blue");
    assert_eq!(present(&mount, all), "tagged untagged");
    put_response(&mount, "unreadable", &unreadable, b"body");
    assert_eq!(present(&mount, all), all);
    mount.order("changed red");
    assert_eq!(present(&mount, all), "untagged");
}
