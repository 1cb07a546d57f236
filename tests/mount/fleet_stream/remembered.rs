//! The store remembers its fleet, but never a password.

use std::fs;

use super::{URL, fill, mount_with, node, publish, purge};
use crate::commands::place::assert_fails;
use crate::support::{Index, Network, Options, Redis, run};

#[test]
fn a_mount_without_the_flag_follows_under_the_same_name() {
    let network = Network::loopback_only();
    let _redis = Redis::running(&network);
    let mut node = node("one");
    node.unmount();
    assert_fails(&mut mount_with(&node, &["--fleet", "redis://127.0.0.1:6397/web"]), &["cannot reach"]);
    publish("a");
    node.set_args(&[]);
    node.start();
    node.expect("b pinned", "a");
    let said = run(&mut purge(&["--tag", "b", "--wait", "30s"]));
    assert!(said.contains("for 1 node\n") && said.contains("one"), "{said}");
    node.expect("pinned", "a b");

    for args in [&["--fleet", "none"][..], &[]] {
        node.set_args(args);
        node.remount();
        assert!(node.stat("").get("fleet_connected").is_none(), "{args:?}");
    }
    node.unmount();
    assert_fails(&mut mount_with(&node, &["--fleet-node", "two"]), &["add --fleet"]);
    run(&mut mount_with(&node, &["--fleet", URL]));
    super::unmount(&node);
}

#[test]
fn only_the_path_of_a_password_is_remembered() {
    let network = Network::loopback_only();
    let mut redis = Redis::new(&network);
    redis.start(&["--requirepass", "open-sesame"]);
    let mut node = Options::new(Index::Log).args(["--fleet", "redis://:open-sesame@127.0.0.1/web"]).mount();
    fill(&node);
    node.unmount();
    assert_fails(&mut mount_with(&node, &[]), &["127.0.0.1/web", "--fleet-password-file", "--fleet none"]);

    fs::write(node.outside("password"), "open-sesame\n").unwrap();
    run(mount_with(&node, &["--fleet-password-file", "password"]).current_dir(node.outside("")));
    super::unmount(&node);
    node.set_args(&[]);
    node.start();
    node.order("fleet changed a");
    node.expect("b pinned", "a");
    node.unmount();
    let has_secret = fs::read(node.store()).unwrap().windows(6).any(|bytes| bytes == b"sesame");
    assert!(!has_secret);
}
