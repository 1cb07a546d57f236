//! A file without a sound head is an ordinary file.

use std::fs;

use nix::errno::Errno;

use super::site::{FRESH, Kind, Site, unrecognised_objects};
use crate::support::{Content, KIB, assert_errno, assert_same_bytes, eventually, sys};

#[test]
fn nginx() {
    malformed_heads_are_plain(Kind::Nginx, 54..58);
}

#[test]
fn squid() {
    malformed_heads_are_plain(Kind::SquidAufs, 1..5);
}

#[test]
fn apache() {
    malformed_heads_are_plain(Kind::Apache, 8..16);
}

/// `lengths` is where the proxy's head says how long its parts are.
fn malformed_heads_are_plain(kind: Kind, lengths: std::ops::Range<usize>) {
    let site = Site::start(kind);
    site.store("/page", Content::new(1, KIB), &[FRESH, "xkey: page"]);
    let (sound, url) = (fs::read(&site.heads("/page")[0]).unwrap(), site.proxy().url("/page"));
    site.finish();

    let mut overlong = sound.clone();
    overlong[lengths].fill(0xff);
    let other_version = [&[sound[0] + 1], &sound[1..]].concat();
    let plain = [("cut", &sound[..100]), ("overlong", &overlong), ("version", &other_version), ("text", b"hello\n")];
    let mount = kind.mount();
    fs::write(mount.path("sound"), &sound).unwrap();
    for (name, bytes) in plain {
        fs::write(mount.path(name), bytes).unwrap();
    }
    mount.sync();
    eventually("all are counted", || unrecognised_objects(&mount) >= plain.len() as u64);
    assert_eq!(sys::get_xattr(mount.path("sound"), "user.cache.url").unwrap(), url.as_bytes());

    mount.control("changed page").unwrap();
    mount.control("purge-url http*").unwrap();
    assert_errno(fs::read(mount.path("sound")), Errno::ENOENT);
    for (name, bytes) in plain {
        assert_same_bytes(&fs::read(mount.path(name)).unwrap(), bytes, name);
        assert_errno(sys::get_xattr(mount.path(name), "user.cache.url"), Errno::ENODATA);
    }
    assert_eq!(unrecognised_objects(&mount), plain.len() as u64);
}
