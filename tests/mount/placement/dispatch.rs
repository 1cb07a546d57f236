//! Three mounts with nginx, behind a dispatcher.

use std::collections::BTreeSet;

use super::site::{DISPATCHER, NAMES, Site, node_address};
use crate::support::http::{self, Origin};
use crate::support::{Content, Index, Mount, Network, assert_same_bytes, run};

#[test]
fn nginx_follows_the_plan_and_outlives_a_node() {
    follows_the_plan_and_outlives_a_node("nginx");
}

#[test]
fn haproxy_follows_the_plan_and_outlives_a_node() {
    follows_the_plan_and_outlives_a_node("haproxy");
}

fn follows_the_plan_and_outlives_a_node(program: &str) {
    let mounts = NAMES.map(|_| Mount::new(Index::Log));
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let pages: Vec<_> = (0..48).map(|n| (format!("/page?{n}"), Content::new(n, 5000 + n))).collect();
    pages.iter().for_each(|(url, content)| origin.publish(url, *content));
    let (known, unknown) = pages.split_at(18);
    let site = Site::new("50K", known.iter().zip(1..).map(|((url, content), n)| (url, content.len, 60 / n)));
    let placement = site.placement(&[]);
    assert_eq!(placement.values().map(Vec::len).collect::<BTreeSet<_>>(), [1, 2, 3].into());

    let start_node = |nth: usize| {
        let (root, address, name, origin) = (mounts[nth].root(), node_address(nth), NAMES[nth], origin.address());
        let http = format!(
            "proxy_cache_path {root:?} keys_zone=mount:1m levels=1:2 use_temp_path=off;
            server {{
                listen {address}; proxy_cache mount; add_header Node {name}; add_header Outcome $upstream_cache_status;
                location / {{ proxy_pass http://{origin}; }}
            }}"
        );
        site.nginx(&network, address, &http)
    };
    let mut nodes: Vec<_> = (0..3).map(start_node).collect();
    for line in run(&mut site.plan(&["--emit", "warm"])).lines() {
        let fields: Vec<_> = line.split('\t').collect();
        assert_eq!(http::get(fields[1].parse().unwrap(), fields[2], &[]).unwrap().header("Node"), Some(fields[0]));
    }
    // The nodes that answer, over as many requests as there can be replicas.
    let ask = |(url, content): &(String, Content), must_hit: bool| {
        let answers = (0..3).map(|_| {
            let response = http::get(DISPATCHER, url, &[]).unwrap();
            assert_eq!(response.status, 200, "{url}");
            assert_same_bytes(&response.body, &content.bytes(), url);
            assert!(!must_hit || response.header("Outcome") == Some("HIT"), "{url} was not warm");
            response.header("Node").unwrap().to_owned()
        });
        Vec::from_iter(answers.collect::<BTreeSet<_>>())
    };

    let nearest = site.dispatcher(&network, program, &["--route", "nearest"]);
    for page in known {
        let expected = ["b", "c", "a"].into_iter().find(|name| placement[&page.0].iter().any(|node| node == name));
        assert_eq!(ask(page, true), [expected.unwrap()], "{}", page.0);
    }
    drop(nearest);

    let _dispatcher = site.dispatcher(&network, program, &[]);
    known.iter().for_each(|page| assert_eq!(ask(page, true), placement[&page.0], "{}", page.0));
    let homes: Vec<_> = unknown.iter().map(|page| ask(page, false)).collect();
    assert!(
        homes.iter().all(|home| home.len() == 1) && NAMES.iter().all(|name| homes.iter().any(|home| home == &[*name]))
    );

    drop(nodes.pop());
    // The least popular first, so that a document with no other replica is the first to meet the dead node.
    for page in known.iter().rev() {
        let left: Vec<_> = placement[&page.0].iter().filter(|&name| name != "c").collect();
        let answered = ask(page, !left.is_empty());
        assert!(left.is_empty() || answered.iter().all(|name| left.contains(&name)), "{}: {answered:?}", page.0);
    }
    for (page, home) in unknown.iter().zip(&homes) {
        assert!(ask(page, false) == *home || home == &["c"], "{} moved without need", page.0);
    }
}
