//! A node that is mounted while Redis is away, or at its `maxmemory`.

use std::fs;

use super::{await_gap, await_stat, log, node, publish, purge, sign_off};
use crate::commands::place::assert_fails;
use crate::support::{Content, KIB, Mount, Network, Redis, eventually, files, run};

const HIDING: &str = "fleet_hiding_files";

/// Leaves the node unmounted, with a purge of `a` that it has not seen.
fn miss_a_purge(node: &mut Mount, redis: &Redis) {
    sign_off(node, "one", redis);
    publish("a");
    redis.call(&["SAVE"]);
}

fn limit_memory(redis: &Redis, bytes: &str) {
    redis.call(&["CONFIG", "SET", "maxmemory", bytes]);
}

fn presence(redis: &Redis) -> serde_json::Value {
    serde_json::from_str::<serde_json::Value>(&redis.call(&["HGET", "web:nodes", "one"])).unwrap()["presence"].take()
}

#[test]
fn older_files_are_absent_until_the_node_has_caught_up() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let mut node = node("one");
    node.put("purged-pin", &[("pin", "1"), ("depends", "a")]);
    for name in ["swap.state", "rewritten", "purged-here"] {
        node.put(name, &[]);
    }
    std::os::unix::fs::symlink("b", node.path("link")).unwrap();
    miss_a_purge(&mut node, &redis);
    redis.stop();

    node.start();
    node.expect("swap.state", "a b pinned purged-pin rewritten");
    assert_eq!(files::names(node.root()), ["swap.state"]);
    let metrics = fs::read_to_string(node.path(".hashcache/metrics")).unwrap();
    assert!(metrics.contains("\nhashcachefs_fleet_hiding_files 1\n") && !metrics.contains("untyped"));
    assert!(run(Mount::command().arg("stats").arg(node.root())).contains("hiding its older files"));
    node.crash();
    node.expect("swap.state", "a b pinned purged-pin rewritten");

    let rewritten = Content::new(7, 2 * KIB);
    rewritten.write(node.path("rewritten"));
    node.put("newer", &[]);
    node.put("newer-purged", &[("depends", "a")]);
    node.order("purge /purged-here");
    assert_eq!(files::names(node.root()), ["newer", "newer-purged", "rewritten", "swap.state"]);

    redis.start(&[]);
    await_stat(&node, HIDING, false);
    node.expect("b pinned swap.state newer", "a purged-pin purged-here newer-purged");
    rewritten.assert_at(node.path("rewritten"));
    assert_eq!(files::names(node.root()), ["b", "link", "newer", "pinned", "rewritten", "swap.state"]);
    assert_eq!(node.stat("/fleet_gaps"), 0);
    node.unmount();
    node.assert_clean();
}

#[test]
fn a_gap_drops_the_hidden_files() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let mut node = node("one");
    node.unmount();
    redis.stop();
    node.start();
    assert_eq!((node.stat("/objects"), node.stat("/fleet_gaps")), (3.into(), 0.into()));
    redis.start(&[]);
    await_stat(&node, HIDING, false);
    await_gap(&node, 1);
}

#[test]
fn a_node_catches_up_with_a_full_redis() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let mut node = node("one");
    miss_a_purge(&mut node, &redis);
    limit_memory(&redis, "1");
    node.start();
    node.expect("b pinned", "a");
    assert_eq!((node.stat("/fleet_connected"), node.stat("/fleet_failures")), (true.into(), 0.into()));
    // Otherwise the first `--wait` after Redis has room would not wait for this node.
    assert_eq!(presence(&redis), "mounted");
    assert_fails(&mut purge(&["--tag", "b"]), &["maxmemory", "raise"]);

    limit_memory(&redis, "0");
    assert!(run(&mut purge(&["--tag", "b", "--wait", "30s"])).contains("one  applied"));
    node.expect("pinned", "a b");
}

#[test]
fn a_node_that_wait_would_overlook_keeps_its_older_files_hidden() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let mut node = node("one");
    miss_a_purge(&mut node, &redis);
    redis.call(&["ACL", "SETUSER", "default", "-eval"]);
    limit_memory(&redis, "1");
    node.start();
    assert_eq!((node.stat("/fleet_applied_entries"), presence(&redis)), (1.into(), "unmounted".into()));
    eventually("the node has looked again", || redis.call(&["INFO", "clients"]).contains("blocked_clients:1"));
    node.expect("", "a b pinned");
    assert!(log(&node).contains("+eval"));

    limit_memory(&redis, "0");
    await_stat(&node, HIDING, false);
    assert_eq!(presence(&redis), "mounted");
    node.expect("b pinned", "a");
}
