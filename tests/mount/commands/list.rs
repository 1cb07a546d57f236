//! `list`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use nix::errno::Errno;
use serde_json::{Value, json};

use super::place::command;
use crate::support::{Content, Index, KIB, MIB, Mount, Options, assert_errno, each_index, run, sys};

each_index!(it_shows_each_valid_file_once);

fn list(cache: &Mount, arguments: &[&str]) -> Vec<Value> {
    let text = run(command("list", cache.root()).arg("--json").args(arguments));
    let mut items: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    items.sort_by_key(|item| item["path"].to_string());
    items
}

fn paths(cache: &Mount, arguments: &[&str]) -> String {
    list(cache, arguments).iter().map(|item| item["path"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

/// The start of a file as nginx writes it.
pub fn nginx_file(url: &str, tags: &str) -> Vec<u8> {
    let (key, headers) = (format!("\nKEY: {url}\n"), format!("HTTP/1.1 200 OK\r\nSurrogate-Key: {tags}\r\n\r\n"));
    let mut head = [&5_u64.to_ne_bytes()[..], &[0; 328]].concat();
    head[54..56].copy_from_slice(&(336 + key.len() as u16).to_ne_bytes());
    head[56..58].copy_from_slice(&(336 + (key.len() + headers.len()) as u16).to_ne_bytes());
    [&head, key.as_bytes(), headers.as_bytes()].concat()
}

fn it_shows_each_valid_file_once(index: Index) {
    let mut cache = Options::new(index).lossless().mount();
    cache.put("d/e/old", &[("depends", "a,b"), ("expires", "4000000000")]);
    cache.put("purged", &[("depends", "gone")]);
    cache.put("rewritten", &[("depends", "a")]);
    cache.remount();
    cache.order("changed gone");
    let mut open = [File::create(cache.path("d/open")).unwrap(), File::create(cache.path("rewritten")).unwrap()];
    open.iter_mut().for_each(|file| file.write_all(b"12345").unwrap());
    assert_eq!(paths(&cache, &[]), "/d/e/old /d/open /rewritten");
    assert_eq!(paths(&cache, &["--tag", "a"]), "/d/e/old /rewritten");
    assert_eq!(list(&cache, &[])[2]["bytes"], 5);
    let old = json!({"path": "/d/e/old", "url": null, "bytes": KIB, "tags": ["a", "b"], "expires": 4_000_000_000_u64});
    assert_eq!(list(&cache, &["--tag", "b"]), [old]);
}

#[test]
fn tags_and_urls_are_found_without_reading_other_heads() {
    let mut cache = Options::new(Index::Log).args(["--proxy", "nginx"]).mount();
    for nth in 0..1000 {
        let file = nginx_file(&format!("http://site/{nth}"), &format!("t{}", nth % 500));
        fs::write(cache.path(nth.to_string()), [file, vec![0; 8000]].concat()).unwrap();
    }
    cache.remount();
    cache.await_quiet();
    let reads = cache.reads_for(|| {
        assert_eq!(paths(&cache, &["--tag", "t7"]), "/507 /7");
        assert_eq!(paths(&cache, &["--url", "http://site/99"]), "/99");
        assert_eq!(paths(&cache, &["--url", "http://site/99*"]).split(' ').count(), 11);
        assert_eq!(paths(&cache, &["--url", "http://site/50*", "--tag", "t7"]), "/507");
        assert_eq!(paths(&cache, &["--tag", "absent"]), "");
    });
    assert!(reads < 60, "{reads} reads");
    let before = cache.stats();
    assert_eq!(list(&cache, &[]).len(), 1000);
    let after = cache.stats();
    assert_eq!((after.hits, after.nodes, after.fuse_requests), (before.hits, before.nodes, before.fuse_requests));
    // Nor did the heads go into the memory tier, where they would have displaced others.
    assert!(cache.reads_for(|| drop(list(&cache, &[]))) >= 1000);
    let (_, closed) = io::pipe().unwrap();
    run(command("list", cache.root()).stdout(closed));
}

#[test]
fn a_listed_file_is_evicted_like_an_unused_one() {
    let mut cache = Mount::new(Index::Log);
    cache.put("read", &[]);
    cache.put("listed.big", &[]);
    cache.remount();
    assert!(cache.has("read"));
    for seed in 0..40 {
        Content::new(seed, MIB).write(cache.path(seed.to_string()));
        list(&cache, &[]);
    }
    cache.expect("read", "listed.big");
}

#[test]
fn names_cannot_drive_the_terminal() {
    let cache = Options::new(Index::Log).args(["--proxy", "nginx"]).mount();
    let file = nginx_file("http://site/\x1b]0;x\x07", "t");
    fs::write(cache.path(OsStr::from_bytes(b"a\n\xff")), &file).unwrap();
    let expected = [&file.len().to_string(), "-", r"/a\x0a\xff", r"http://site/\x1b]0;x\x07", "t\n"];
    assert_eq!(run(&mut command("list", cache.root())), expected.join("\t"));
    assert_eq!(list(&cache, &[])[0]["path_hex"], "2f610aff");
}

#[test]
fn other_users_cannot_ask() {
    let cache = Mount::new(Index::Log);
    let control = cache.path(".hashcache/control");
    sys::as_user(65534, || {
        assert_errno(File::options().write(true).open(&control), Errno::EACCES);
        assert_errno(sys::get_xattr(&control, "user.cache.listing"), Errno::EACCES);
    });
}
