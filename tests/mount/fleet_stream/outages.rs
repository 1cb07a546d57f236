//! While Redis is away.

use std::fs;

use nix::errno::Errno;

use super::{await_gap, await_stat, fill, mount_with, node, publish, purge};
use crate::commands::place::assert_fails;
use crate::support::{Mount, Network, Redis, assert_errno, eventually, run};

#[test]
fn the_cache_serves_on_and_shows_its_lag() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let node = node("one");
    let metrics = || fs::read_to_string(node.path(".hashcache/metrics")).unwrap();
    assert!(metrics().contains("\nhashcachefs_fleet_connected 1\n") && !metrics().contains("untyped"));
    redis.call(&["SAVE"]);
    redis.stop();
    eventually("the lag grows", || node.stat("/fleet_lag_seconds").as_u64() >= Some(2));
    assert!(metrics().contains("\nhashcachefs_fleet_connected 0\n"));
    assert!(run(Mount::command().arg("stats").arg(node.root())).contains("cut off from its fleet"));
    assert_fails(&mut purge(&["--tag", "a"]), &["cannot reach redis://127.0.0.1:6379/web"]);
    assert_errno(node.control("fleet changed a"), Errno::EHOSTUNREACH);
    node.expect("a b pinned", "");
    // Seven pauses take over 2.5 seconds, and each later one over a second.
    let most_failures = 9 + node.stat("/uptime_seconds").as_u64().unwrap();
    assert!((1..=most_failures).contains(&node.stat("/fleet_failures").as_u64().unwrap()));

    redis.start(&[]);
    publish("a");
    await_stat(&node, "fleet_applied_entries", 1);
    await_stat(&node, "fleet_lag_seconds", 0);
    node.expect("b pinned", "a");
}

#[test]
fn a_mount_that_cannot_catch_up_serves_nothing_old() {
    let network = Network::loopback_only();
    let mut redis = Redis::new(&network);
    let mut node = node("one");
    assert_eq!(node.stat("/fleet_connected"), false);
    // Purges may have been published and lost before it first connects.
    redis.start(&[]);
    await_gap(&node, 1);

    fill(&node);
    node.unmount();
    redis.stop();
    node.start();
    node.expect("", "a b pinned");
}

#[test]
fn a_missed_forget_or_unlink_lets_no_newer_file_outlive_its_purge() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let node = node("one");
    redis.call(&["ACL", "SETUSER", "default", "-xread", "-xrange"]);
    await_stat(&node, "fleet_connected", false);
    redis.call(&["XADD", "web", "*", "commands", "forget x\nunlink y /other"]);
    node.put("newer", &[("depends", "x")]);
    node.put("other", &[("depends", "y")]);
    redis.call(&["ACL", "SETUSER", "default", "+xread", "+xrange"]);
    run(&mut purge(&["--tag", "x", "--tag", "y"]));
    await_stat(&node, "fleet_applied_entries", 2);
    node.expect("a b pinned", "newer other");
}

#[test]
fn a_mistyped_address_costs_no_file() {
    let network = Network::loopback_only();
    let _redis = Redis::running(&network);
    let mut node = node("one");
    node.unmount();
    assert_fails(&mut mount_with(&node, &["--fleet", "redis://127.0.0.1:6397/web"]), &["cannot reach", ":6397"]);
    node.start();
    node.expect("a b pinned", "");
}

#[test]
fn a_silent_redis_holds_up_only_fleet_commands() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let mut node = node("one");
    redis.freeze(true);
    std::thread::scope(|scope| {
        // More than there are threads for control files.
        let writers = [(); 6].map(|()| scope.spawn(|| node.control("fleet changed b")));
        node.order("changed a");
        node.expect("b pinned", "a");
        writers.into_iter().for_each(|writer| assert_errno(writer.join().unwrap(), Errno::EHOSTUNREACH));
    });
    await_stat(&node, "fleet_connected", false);
    node.unmount();
    redis.freeze(false);
}
