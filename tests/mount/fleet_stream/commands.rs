//! `purge --fleet`, the prefix `fleet`, and entries that others add.

use std::fs;

use nix::errno::Errno;

use super::{await_stat, fill, log, mount_with, node, options, purge, sign_off, unmount};
use crate::commands::place::assert_fails;
use crate::support::{Index, Mount, Network, Redis, assert_errno, eventually, run, run_noting};

#[test]
fn a_fleet_line_runs_once_on_every_node() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let (mut here, there) = (node("here"), node("there"));
    here.put("worn", &[("threshold", "2"), ("depends", "w")]);
    here.order("changed a\n fleet\tlink x b\r\nfleet changed x\nfleet changed w");
    here.expect("pinned worn", "a b");
    await_stat(&there, "fleet_applied_entries", 1);
    there.expect("a pinned", "b");
    here.sync();
    here.crash();
    here.expect("pinned worn", "a b");

    for bad in
        ["fleet", "fleet # a", "fleet fleet clear", "fleet clear\nnonsense", "clear\nfleet changed", "fleetclear"]
    {
        assert_errno(here.control(bad), Errno::EINVAL);
    }
    assert_eq!(redis.call(&["XLEN", "web"]), "1");
    fs::write(here.path(".hashcache/control"), "fleet purge /pinned").unwrap();
    eventually("a last line without a newline runs", || !there.has("pinned"));
    assert!(here.has("worn"));

    let alone = Mount::new(Index::Log);
    assert_errno(alone.control("fleet clear"), Errno::EINVAL);
    assert!(log(&alone).contains("--fleet"));
}

#[test]
fn bad_entries_hold_up_nothing() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let node = node("one");
    redis.call(&["XADD", "web", "*", "colour", "blue"]);
    redis.call(&["XADD", "web", "*", "commands", "chnged b\nchanged a\nset max-object-size 1T"]);
    node.order("fleet sync");
    node.expect("b pinned", "a");
    assert_eq!(node.stat("/fleet_bad_entries"), 2);
    assert!(log(&node).contains("chnged b"));

    redis.call(&["XADD", "web", "*", "format", "2", "something", "new"]);
    node.order("fleet sync");
    node.expect("", "a b pinned");
}

#[test]
fn wait_tells_the_nodes_apart() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let failing = |limit| {
        let output = purge(&["--tag", "b", "--wait", limit]).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert!(failing("0").contains("no node follows"));

    let (live, mut dead, mut stopped) = (node("live"), node("dead"), node("stopped"));
    dead.kill();
    sign_off(&mut stopped, "stopped", &redis);
    let report = failing("1s");
    for part in ["for 3 nodes\n", "dead     pending\n", "stopped  unmounted", "did not apply"] {
        assert!(report.contains(part), "{report}");
    }

    dead.start();
    dead.expect("a pinned", "b");
    fill(&live);
    // Too much for one entry.
    let tags: Vec<_> = (0..80).map(|nth| format!("--tag={nth:01000}")).collect();
    let mut command = purge(&["--wait", "30s", "--path", "pinned", "--url", "http://x/*"]);
    let report = run_noting(command.args(tags).args(["--tag", "a"]), "without --proxy");
    assert!(report.contains("dead     applied\nlive     applied\n"), "{report}");
    live.expect("b", "a pinned");
    dead.expect("", "a b pinned");
    run(&mut purge(&["--all", "--wait"]));
    live.expect("", "b");
}

#[test]
fn prefixes_reach_every_node_and_earlier_releases_get_the_plain_purge() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let plain = node("plain");
    let output = purge(&["--url", "http://site/", "--wait"]).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("--proxy"), "{output:?}");
    let proxy = options("proxy").args(["--proxy", "nginx"]).mount();
    run_noting(&mut purge(&["--url", "http://site/", "--wait"]), "such as plain");
    plain.order("fleet purge-url http://site/");
    plain.expect("a b pinned", "");

    run(&mut purge(&["--tag", "a", "--soft", "--again", "3s", "--wait"]));
    let entry = redis.call(&["XREVRANGE", "web", "+", "-", "COUNT", "1"]);
    assert!(entry.contains("commands\nchanged a\n") && entry.contains("again 3s soft changed a"), "{entry}");
    plain.expect("b pinned", "a");
    for node in [&plain, &proxy] {
        node.put("late", &[("depends", "a")]);
    }
    eventually("each node repeats the purge", || !plain.has("late") && !proxy.has("late"));
    assert_eq!((plain.stat("/fleet_bad_entries"), plain.stat("/fleet_gaps")), (0.into(), 0.into()));
}

#[test]
fn wait_calls_no_node_safe_that_may_serve_without_following() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let (_live, mut node) = (node("live"), node("one"));
    let assert_unsafe = |state: &str| {
        let output = purge(&["--tag", "a", "--wait", "0.2s", "--json"]).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(!output.status.success() && report["nodes"]["one"] == state, "{output:?}");
    };
    for (elsewhere, warning) in [("none", ""), ("redis://127.0.0.1/other", "dropping every file")] {
        sign_off(&mut node, "one", &redis);
        run(&mut purge(&["--tag", "b", "--wait"]));
        run_noting(&mut mount_with(&node, &["--fleet", elsewhere]), warning);
        assert_unsafe("left");
        unmount(&node);
        node.start();
        run(&mut purge(&["--tag", "a", "--wait"]));
    }

    // A release whose stores forget their fleet signs off without this key.
    sign_off(&mut node, "one", &redis);
    let mut signature: serde_json::Value = serde_json::from_str(&redis.call(&["HGET", "web:nodes", "one"])).unwrap();
    signature.as_object_mut().unwrap().remove("remembers_fleet").unwrap();
    redis.call(&["HSET", "web:nodes", "one", &signature.to_string()]);
    assert_unsafe("pending");
}

#[test]
fn a_node_that_leaves_while_redis_is_down_says_so_later() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let mut node = node("one");
    sign_off(&mut node, "one", &redis);
    redis.stop();
    run_noting(&mut mount_with(&node, &["--fleet", "none"]), "HDEL");
    redis.start(&[]);
    eventually("the roll is told", || redis.call(&["HGET", "web:nodes", "one"]).contains("left"));
    unmount(&node);
}

#[test]
fn mistakes_publish_nothing() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    assert_fails(&mut purge(&["--path", "."]), &["root"]);
    assert_fails(&mut purge(&["--all", "/mnt"]), &["--fleet", "MOUNTPOINT"]);
    assert_fails(&mut purge(&[]), &["--tag"]);
    assert_fails(Mount::command().args(["purge", "/mnt", "--all", "--wait"]), &["--wait"]);
    assert_eq!(redis.call(&["DBSIZE"]), "0");
    redis.call(&["SET", "web", "taken"]);
    assert_fails(&mut purge(&["--all"]), &["another name"]);
    assert_eq!(redis.call(&["GET", "web"]), "taken");
}
