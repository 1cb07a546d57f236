//! The store remembers the proxy's flags, and files that were stored under others can be purged all the same.

use std::fs;
use std::os::unix::process::CommandExt;

use serde_json::Value;

use super::heads::{present, put_page};
use super::site::{FRESH, Kind, Site};
use crate::commands::place::assert_fails;
use crate::support::proxy::Outcome;
use crate::support::{Content, Index, KIB, MIB, Mount, Options, eventually, run};

#[track_caller]
fn await_indexed(mount: &Mount) {
    eventually("the older files are indexed", || mount.stat("/indexing") == false);
}

#[test]
fn nginx() {
    responses_from_before_the_flag_are_purged(Kind::Nginx);
}

#[test]
fn apache() {
    responses_from_before_the_flag_are_purged(Kind::Apache);
}

fn responses_from_before_the_flag_are_purged(kind: Kind) {
    let mut site = Site::start_on(kind, Options::new(Index::Log).mount(), "");
    let pages =
        [("/small", Content::new(1, KIB)), ("/large", Content::new(2, 400 * KIB)), ("/kept", Content::new(3, 9))];
    for (path, content) in pages {
        site.origin.publish_with(path, content, &[FRESH, &format!("Cache-Tags: tag{path}")]);
        site.proxy().fetch(path, content);
        eventually("the response is stored", || site.proxy().fetch(path, content) == Outcome::Hit);
        assert!(site.heads(path).is_empty());
    }
    site.mount.set_args(&["--proxy", kind.name()]);
    site.remount();
    site.purge_tag("tag/small");
    site.purge_url("/large");
    assert_eq!(pages.map(|(path, _)| site.heads(path).len()), [0, 0, 1]);
    assert_eq!(site.files().len(), if kind == Kind::Apache { 2 } else { 1 });

    site.mount.set_args(&[]);
    site.refetch("/small", pages[0].1);
    site.remount();
    site.hit("/small", pages[0].1);
    site.refetch("/large", pages[1].1);
    site.purge_tag("tag/large");
    site.refetch("/large", pages[1].1);
    site.finish();
}

#[test]
fn no_purge_misses_a_file_that_has_yet_to_be_indexed() {
    const COUNT: usize = 3000;
    let mut mount = Options::new(Index::Log).size(64 * MIB).mount();
    (0..COUNT).for_each(|nth| put_page(&mount, &nth.to_string(), &format!("xkey: all rest{}", nth % 10)));
    mount.set_args(&["--proxy", "nginx"]);
    mount.remount();
    // Each of these comes while the pass is under way, unless the machine stalls the test for all of it.
    mount.order("changed rest1\npurge-url http://example.com/2*");
    let is_purged = |nth: usize| nth % 10 == 1 || nth.to_string().starts_with('2');
    let check = |mount: &Mount, nth: usize, name: String| {
        assert_eq!(present(mount, &name).is_empty(), is_purged(nth), "{name}");
    };
    (0..40).for_each(|nth| check(&mount, nth, nth.to_string()));
    // A new name may lie behind the pass.
    let moved = |nth: usize| (300..340).contains(&nth) && !is_purged(nth);
    let name = |nth: usize| if moved(nth) { format!("moved{nth}") } else { nth.to_string() };
    for nth in (0..COUNT).filter(|&nth| moved(nth)) {
        fs::rename(mount.path(nth.to_string()), mount.path(name(nth))).unwrap();
    }
    mount.sync();
    mount.set_args(&[]);
    mount.crash();
    await_indexed(&mount);
    eventually("the purges are swept", || mount.stat("/pending_changes") == 0);
    assert_eq!(mount.stat("/objects"), (0..COUNT).filter(|&nth| !is_purged(nth)).count());
    (0..400).for_each(|nth| check(&mount, nth, name(nth)));
    mount.order("changed all");
    eventually("every file was on the tag's list", || mount.stat("/objects") == 0);
}

#[test]
fn a_new_tag_header_rewrites_only_the_files_that_have_it() {
    let mut mount = Kind::Nginx.mount();
    put_page(&mount, "with", "X-Mine: own");
    put_page(&mount, "without", "xkey: usual");
    fs::write(mount.path("plain"), "no header").unwrap();
    let places = |mount: &Mount| ["with", "without", "plain"].map(|name| mount.label_of(name, "location").unwrap());
    mount.remount();
    let before = places(&mount);
    mount.set_args(&["--tag-header", "x-other", "--tag-header", "X-Mine"]);
    mount.remount();
    await_indexed(&mount);
    let after = places(&mount);
    assert!(after[0] != before[0] && after[1..] == before[1..], "{before:?} {after:?}");

    mount.set_args(&["--proxy", "nginx"]);
    mount.remount();
    put_page(&mount, "later", "X-Mine: own");
    mount.order("changed own");
    assert_eq!(present(&mount, "with without plain later"), "without plain");
}

#[test]
fn the_store_remembers_its_proxy_until_it_is_told_to_forget() {
    let key = "$scheme://$host${request_uri}version2";
    let mut mount = Options::new(Index::Log).args(["--proxy", "nginx", "--proxy-key", key]).mount();
    put_page(&mount, "pageversion2", "Age: 0");
    mount.sync();
    mount.set_args(&[]);
    mount.crash();
    assert_eq!(present(&mount, "pageversion2"), "pageversion2");
    mount.order("purge-url http://example.com/page");
    assert_eq!(present(&mount, "pageversion2"), "");
    assert_eq!(mount.stat("/proxy"), "nginx");
    // Only the overflow takes a file of half the store.
    drop(Content::new(1, 16 * MIB).write(mount.path("huge")));
    mount.unmount();

    let helper = |mount: &Mount, options: &str| {
        let mut command = Mount::command();
        command.arg0("mount.hashcachefs").arg(mount.store()).arg(mount.root()).args(["-o", options]);
        command
    };
    let proxy_with = |mount: &Mount, options: &str| {
        run(&mut helper(mount, options));
        let proxy = mount.stat("/proxy");
        run(Mount::command().arg("unmount").arg(mount.root()));
        proxy
    };
    assert_eq!(proxy_with(&mount, "overflow=1M,tag-header=a,tag-header=b"), "nginx");
    let refuses = |args: &[&str], words: &[&str]| {
        assert_fails(Mount::command().arg("mount").arg(mount.store()).arg(mount.root()).args(args), words);
    };
    refuses(&["--proxy", "none", "--tag-header", "a"], &["--tag-header", "--proxy"]);
    assert_eq!(proxy_with(&mount, "defaults"), "nginx");
    assert_eq!(proxy_with(&mount, "proxy=none"), Value::Null);
    assert_eq!(proxy_with(&mount, "defaults"), Value::Null);
    refuses(&["--overflow", "1M"], &["--overflow", "--proxy"]);
    assert_fails(&mut helper(&mount, "proxy=nginx,tag-header=X-Tags:"), &["no colon"]);
}
