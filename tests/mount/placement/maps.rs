//! URLs stay data in a dispatcher's file, whatever they hold and however many they are.

use super::site::{DISPATCHER, NAMES, Site, node_address};
use crate::support::proxy::Server;
use crate::support::{Network, http};

/// As logged, and as a client sends them.
const AWKWARD: &[(&str, &str)] = &[
    ("/a\";}include/etc/passwd;{", "/a\";}include/etc/passwd;{"),
    (r"/b\x22\x5Cn", r#"/b"\n"#),
    (r#"/c\"\\"#, r#"/c"\"#),
    (r"/d\t\", r"/d\t\"),
    ("/$host${uri}%25[src]'", "/$host${uri}%25[src]'"),
    ("/~^(.*)$,)", "/~^(.*)$,)"),
    ("/Case.(x", "/Case.(x"),
    ("/case.(x", "/case.(x"),
    ("/CASE.(X", "/CASE.(X"),
    ("/q?a=1&b=%20;c", "/q?a=1&b=%20;c"),
    ("http://127.0.0.1:8080/squid?1", "/squid?1"),
    ("http://127.0.0.1/squid?2", "/squid?2"),
    ("http://127.0.0.1/Squid?2", "/Squid?2"),
    ("http://127.0.0.1", "/"),
];
/// No dispatcher can be asked for these, or they are too long.
const UNMAPPED: &[&[u8]] =
    &[b"/a b", b"/\ttab", b"/nul\0", br"/\x0A.endif\x0A", b"default", b"~*", b".endif", &[b'/'; 5000]];
/// One dispatcher or the other refuses these in a request, but both must load them.
const LOADED: &[&[u8]] = &[b"/\xff\xfe", br"/\xFF\xFe", "/é".as_bytes(), b"/#x", b"http://\";}/$a", b"http://default"];

/// Nodes that answer with their names.
fn stand_ins(site: &Site, network: &Network) -> Server {
    let server = |nth| format!("server {{ listen {}; return 200 {}; }}", node_address(nth), NAMES[nth]);
    site.nginx(network, node_address(2), &[0, 1, 2].map(server).concat())
}

fn answering_node(target: &str) -> String {
    String::from_utf8(http::get(DISPATCHER, target, &[]).unwrap().body).unwrap()
}

#[test]
fn hostile_urls_are_routed_like_any_other() {
    let logged = AWKWARD.iter().map(|(logged, _)| logged.as_bytes()).chain([UNMAPPED, LOADED].concat());
    let site = Site::new("1000", logged.map(|url| (url, 100, 1)));
    let (network, placement) = (Network::loopback_only(), site.placement(&[]));
    let _nodes = stand_ins(&site, &network);
    assert!(placement.contains_key(r"/\xFF\xFE") && placement.contains_key("/nul\0"));
    for program in ["nginx", "haproxy"] {
        let (_dispatcher, warnings) = site.dispatcher(&network, program, &[]);
        assert!(warnings.ends_with(&format!("consistent hashing instead: {}\n", UNMAPPED.len())), "{warnings}");
        for (logged, sent) in AWKWARD {
            assert_eq!([answering_node(sent)], placement[*logged][..], "{program}: {logged}");
        }
    }
    let warm = site.plan(&["--emit", "warm"]).output().unwrap().stdout;
    let lines: Vec<_> = warm.split_inclusive(|&byte| byte == b'\n').collect();
    assert_eq!(lines.len(), placement.len());
    assert!(lines.iter().all(|line| line.iter().filter(|byte| **byte <= b' ').count() == 3));
}

#[test]
fn many_long_and_colliding_urls_fit_the_maps() {
    let long = (0..5000).map(|n| format!("/{n}/{}", "x".repeat(if n % 100 == 0 { 3900 } else { n % 90 })));
    // "a~" and "b_" have the same hash in nginx, so these are more than its largest bucket takes.
    let colliding = (0..2048).map(|n| (0..11).fold("/".to_owned(), |url, bit| url + ["a~", "b_"][n >> bit & 1]));
    let urls: Vec<_> = long.chain(colliding).collect();
    let site = Site::new("2400", urls.iter().map(|url| (url, 1, 1)));
    let (network, placement) = (Network::loopback_only(), site.placement(&[]));
    let _nodes = stand_ins(&site, &network);
    for program in ["nginx", "haproxy"] {
        let (_dispatcher, warnings) = site.dispatcher(&network, program, &[]);
        assert_eq!(warnings.contains("cannot hold"), program == "nginx", "{warnings}");
        for url in urls[..5100].iter().step_by(50) {
            assert_eq!([answering_node(url)], placement[url][..], "{program}: {url}");
        }
    }
}
