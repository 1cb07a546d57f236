//! A node that may have missed a purge drops its files, and one that cannot have keeps them.

use super::{URL, await_gap, await_stat, fill, log, mount_with, node, publish, unmount};
use crate::support::{Index, Mount, Network, Redis};

#[test]
fn trimming_is_a_gap_only_if_it_takes_an_unseen_entry() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let mut node = node("one");
    node.order("fleet changed nothing");
    node.kill();
    publish("a");
    redis.call(&["XTRIM", "web", "MAXLEN", "1"]);
    node.start();
    node.expect("b pinned", "a");

    node.unmount();
    publish("b");
    redis.call(&["XADD", "web", "MAXLEN", "1", "*", "commands", "link upstream a"]);
    node.start();
    node.expect("", "a b pinned");
    assert_eq!(node.stat("/fleet_gaps"), 1);
    assert!(log(&node).contains("dropping every file"));

    // The link that was left in the stream holds, and the gap is not found again.
    fill(&node);
    node.crash();
    node.order("fleet changed upstream");
    node.expect("b pinned", "a");

    node.unmount();
    let unseen = redis.call(&["XADD", "web", "*", "commands", "changed b"]);
    publish("nothing");
    redis.call(&["XDEL", "web", &unseen]);
    node.start();
    node.expect("", "a b pinned");
}

#[test]
fn a_lost_stream_is_a_gap_also_for_a_connected_node() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let node = node("one");
    node.order("fleet changed nothing");
    redis.call(&["DEL", "web"]);
    await_gap(&node, 1);
    assert_eq!(node.stat("/fleet_failures"), 0);

    // Made again within one instant, with the same ids and count.
    fill(&node);
    let again = |command: &str| format!("redis.call('XADD', 'web', '1-1', 'commands', '{command}')");
    redis.call(&["EVAL", &again("changed nothing"), "0"]);
    await_stat(&node, "fleet_applied_entries", 2);
    redis.call(&["EVAL", &format!("redis.call('DEL', 'web') {}", again("changed a")), "0"]);
    await_gap(&node, 2);

    fill(&node);
    redis.stop();
    redis.start(&[]);
    await_gap(&node, 3);
    fill(&node);
    node.order("fleet changed a");
    node.expect("b pinned", "a");
}

#[test]
fn a_node_that_sees_redis_go_back_warns_those_that_cannot() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let (witness, mut absent) = (node("witness"), node("absent"));
    absent.order("fleet changed nothing");
    absent.unmount();
    redis.call(&["SAVE"]);
    witness.order("fleet changed a");
    redis.stop();
    redis.start(&[]);
    await_gap(&witness, 1);
    absent.start();
    absent.expect("", "a b pinned");
}

#[test]
fn a_store_that_joins_with_files_gets_the_whole_stream_or_drops_them() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let [early, late] = [(); 2].map(|()| {
        let mut store = Mount::new(Index::Log);
        fill(&store);
        store.unmount();
        store
    });
    let join = |store: &Mount, url, present: &str, absent| {
        let output = mount_with(store, &["--fleet", url]).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.contains("dropping every file") == present.is_empty(), "{said}");
        store.expect(present, absent);
        unmount(store);
    };
    publish("a");
    // More than one page.
    redis.call(&["-r", "300", "XADD", "web", "*", "commands", "changed nothing"]);
    publish("b");
    join(&early, URL, "pinned", "a b");
    redis.call(&["XTRIM", "web", "MAXLEN", "301"]);
    join(&late, URL, "", "a b pinned");
    join(&early, "redis://127.0.0.1:6379/web/", "pinned", "a b");
    join(&early, "redis://127.0.0.1/other", "", "a b pinned");
}

#[test]
fn publishing_bounds_the_stream() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    redis.call(&["EVAL", "for i = 1, 101000 do redis.call('XADD', 'web', '*', 'commands', 'sync') end", "0"]);
    publish("a");
    assert!((100_000..=100_100).contains(&redis.call(&["XLEN", "web"]).parse().unwrap()));
}
