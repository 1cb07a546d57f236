//! The mount behind the server: one that is mounted again, and one in a fleet.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{APPLICATION, PORT, ask, count, options, send, serve};
use crate::support::{Network, Redis, eventually};

#[test]
fn a_purge_waits_for_a_remount_even_if_the_server_is_told_to_stop() {
    let network = Network::loopback_only();
    let mut mount = options().mount();
    let server = serve(&network, &mount, &["--allow", "127.0.0.1"]);
    ["a", "b", "c"].into_iter().for_each(|name| mount.put(name, &[("depends", name)]));
    assert_eq!(ask("PURGE /\nxkey: a").status, 200);
    let without_proxy = ask("PURGE /page");
    assert!(without_proxy.status == 503 && without_proxy.body.contains("--proxy"), "{without_proxy:?}");

    mount.unmount();
    let purge = send(APPLICATION, PORT, "PURGE /\nxkey: b");
    // Connections are accepted in order, so the purge has been by the time that this is answered.
    assert_eq!(count("purged"), 1);
    kill(Pid::from_raw(server.pid() as i32), Signal::SIGTERM).unwrap();
    mount.start();
    assert_eq!(purge.reply().status, 200);
    mount.expect("c", "a b");
}

#[test]
fn a_purge_reaches_every_node_of_a_fleet_or_fails() {
    let network = Network::loopback_only();
    let mut redis = Redis::running(&network);
    let node = |name| options().args(["--proxy", "nginx", "--fleet", "redis://127.0.0.1/web", "--fleet-node", name]);
    let nodes = ["one", "two"].map(|name| node(name).mount());
    let _server = serve(&network, &nodes[0], &["--allow", "127.0.0.1"]);
    for node in &nodes {
        ["a", "b", "c"].into_iter().for_each(|name| node.put(name, &[("depends", name)]));
        node.sync();
    }

    for (request, name) in [("PURGE /\nxkey: a", "a"), ("PURGEKEYS /\nxkey-softpurge: b", "b")] {
        assert_eq!(ask(request).status, 200, "{request}");
        nodes[0].expect("c", name);
        eventually("the other node follows", || !nodes[1].path(name).exists());
        nodes[1].expect("c", name);
    }
    // Another node may have had the page, so this one cannot say that it was not cached.
    assert_eq!(ask("GET /purge/absent").status, 200);

    redis.stop();
    let failure = ask("PURGE /\nxkey: c");
    assert!(failure.status == 503 && failure.body.contains("Redis"), "{failure:?}");
    assert_eq!(count("failed"), 1);
}
