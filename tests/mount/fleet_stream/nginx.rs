//! Three mounts, each with stock nginx in front.

use super::{await_stat, options, purge, sign_off};
use crate::support::http::Origin;
use crate::support::proxy::{Nginx, Outcome, Proxy};
use crate::support::{Content, KIB, Network, Redis, run};

#[test]
fn one_tag_purge_reaches_three_nodes_though_one_was_down_and_redis_restarts() {
    let network = Network::loopback_only();
    let (mut redis, origin) = (Redis::running(&network), Origin::start(&network));
    let mut mounts = ["one", "two", "three"].map(|name| options(name).args(["--proxy", "nginx"]).mount());
    let start = |nth: usize, mount: &_| Nginx::start_on(&network, mount, &origin, 8081 + nth as u16);
    let mut proxies: Vec<_> = mounts.iter().enumerate().map(|(nth, mount)| start(nth, mount)).collect();
    let page = |version| Content::new(version, 20 * KIB);
    let edit = |path, version, tag| origin.publish_with(path, page(version), &["Cache-Control: max-age=86400", tag]);
    let expect = |proxies: &[Nginx], version, other| {
        for proxy in proxies {
            assert_eq!(proxy.fetch("/prices", page(version)), Outcome::Miss);
            assert_eq!(proxy.fetch("/prices", page(version)), Outcome::Hit);
            assert_eq!(proxy.fetch("/other", page(0)), other);
        }
    };
    let purge_prices = |version| {
        edit("/prices", version, "Surrogate-Key: prices");
        let report = run(&mut purge(&["--tag", "prices", "--wait", "30s", "--json"]));
        serde_json::from_str::<serde_json::Value>(&report).unwrap()["nodes"].take()
    };
    let all_applied = serde_json::json!({ "one": "applied", "two": "applied", "three": "applied" });
    edit("/other", 0, "Surrogate-Key: other");
    edit("/prices", 1, "Surrogate-Key: prices");
    expect(&proxies, 1, Outcome::Miss);

    assert_eq!(purge_prices(2), all_applied);
    expect(&proxies, 2, Outcome::Hit);

    proxies.pop().unwrap().stop();
    sign_off(&mut mounts[2], "three", &redis);
    let nodes = purge_prices(3);
    assert_eq!([&nodes["one"], &nodes["two"]], ["applied"; 2]);
    assert_eq!(nodes["three"], "unmounted");

    redis.call(&["SAVE"]);
    redis.stop();
    mounts[..2].iter().for_each(|mount| await_stat(mount, "fleet_connected", false));
    expect(&proxies, 3, Outcome::Hit);
    redis.start(&[]);
    mounts[2].start();
    proxies.push(start(2, &mounts[2]));
    expect(&proxies[2..], 3, Outcome::Hit);

    assert_eq!(purge_prices(4), all_applied);
    expect(&proxies, 4, Outcome::Hit);
    assert!(proxies.iter().all(|proxy| proxy.complaints().is_empty()));
}
