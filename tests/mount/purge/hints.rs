//! A purge that cannot work fails, and one that matches nothing says why.

use std::fs;

use nix::errno::Errno;

use super::command::purge;
use crate::commands::list::nginx_file;
use crate::commands::place::assert_fails;
use crate::support::{Index, Mount, Options, assert_errno, eventually, run, run_noting};

#[track_caller]
fn assert_hint(mount: &Mount, args: &[&str], parts: &[&str]) {
    let output = purge(mount, &["mnt", "--json"]).args(args).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && output.stdout == b"{\"removed\":0}\n", "{args:?}: {output:?}");
    assert!(said.contains("nothing matched") && parts.iter().all(|part| said.contains(part)), "{args:?}: {said}");
}

fn store(mount: &Mount, name: &str, url: &str, tags: &str) {
    fs::write(mount.path(name), nginx_file(url, tags)).unwrap();
}

#[test]
fn a_purge_that_matches_nothing_names_the_likely_cause() {
    let mut mount = Options::new(Index::Log).args(["--proxy", "nginx"]).mount();
    assert_hint(&mount, &["--tag", "x"], &["empty"]);
    mount.put("pinned", &[("pin", "1")]);
    assert_hint(&mount, &["--all"], &["pinned"]);
    assert_hint(&mount, &["--url", "http://site/a"], &["names the right proxy"]);
    (0..500).for_each(|nth| store(&mount, &format!("{nth}"), &format!("http://site/page/{nth}"), ""));
    assert_hint(&mount, &["--tag", "x"], &["no stored response has tags at all"]);

    store(&mount, "shop", "http://site/shop/", "all Product-42 prices");
    mount.remount();
    let reads = mount.reads_for(|| {
        assert_hint(&mount, &["--tag", "product-42"], &["stored tag 'Product-42'"]);
        assert_hint(&mount, &["--url", "http://site/shop"], &["stored key 'http://site/shop/'"]);
        assert_hint(&mount, &["--url", "http://site/other"], &["stored key 'http://site/"]);
    });
    assert!(reads < 100, "three hints took {reads} reads");
    assert_hint(&mount, &["--tag", "all,prices"], &["its own --tag"]);
    assert_hint(&mount, &["--tag", "Product-*"], &["no wildcard"]);
    assert_hint(&mount, &["--url", "http://site/*/1"], &["only at the end"]);
    assert_hint(&mount, &["--path", "/page/1", "--tag", "x"], &["use --url", "stored tag"]);
    mount.put("worn", &[("threshold", "2"), ("depends", "w")]);
    assert_hint(&mount, &["--tag", "w"], &["threshold"]);

    let output = purge(&mount, &["mnt", "--tag", "prices", "--tag", "x"]).output().unwrap();
    assert_eq!((&output.stdout[..], &output.stderr[..]), (&b"removed 1 file\n"[..], &b""[..]));
}

#[test]
fn urls_cannot_be_purged_without_a_proxy_but_the_rest_is() {
    let mount = Mount::new(Index::Log);
    ["a", "b", "c"].iter().for_each(|name| mount.put(name, &[("depends", name)]));
    assert_fails(&mut purge(&mount, &["mnt", "--url", "http://site/", "--path", "a"]), &["--proxy"]);
    assert_errno(mount.control("again 1s soft purge-url /*\nchanged b"), Errno::EOPNOTSUPP);
    mount.expect("c", "a b");
    assert!(fs::read_to_string(mount.outside("daemon.log")).unwrap().contains("--proxy"));
}

#[test]
fn soft_and_again_reach_the_daemon() {
    let mount = Options::new(Index::Log).args(["--proxy", "nginx"]).mount();
    let mut fresh = nginx_file("http://site/", "t");
    fresh[8..16].copy_from_slice(&4_000_000_000_u64.to_ne_bytes());
    fs::write(mount.path("temporary"), &fresh).unwrap();
    fs::rename(mount.path("temporary"), mount.path("page")).unwrap();
    assert_eq!(run(&mut purge(&mount, &["mnt", "--soft", "--tag", "t"])), "expired or removed 1 file\n");
    assert_ne!(fs::read(mount.path("page")).unwrap(), fresh);
    assert_hint(&mount, &["--soft", "--url", "http://site/"], &["stale already"]);

    assert_fails(&mut purge(&mount, &["mnt", "--again", "2d", "--all"]), &["a day"]);
    assert_eq!(run(&mut purge(&mount, &["mnt", "--again", "1h", "--tag", "t"])), "removed 1 file\n");
    run_noting(&mut purge(&mount, &["mnt", "--again", "2s", "--path", "late"]), "nothing matched");
    mount.put("late", &[]);
    eventually("the purge is repeated", || !mount.has("late"));
}
