use std::collections::BTreeSet;

use hyper::body::Bytes;
use hyper::{HeaderMap, Request};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::select;

use super::{Access, clients, parse_network, patterns};
use crate::control::command::MAX_LINE_BYTES;
use crate::control::words::Words;

/// `text` has a method and a target, and then a header or a JSON body on each line.
fn request(text: &str) -> Option<Request<Bytes>> {
    let mut lines = text.split('\n');
    let (method, target) = lines.next()?.split_once(' ')?;
    let (mut request, mut body) = (Request::builder().method(method).uri(target), "");
    for line in lines {
        match line.split_once(": ") {
            Some((name, value)) if !line.starts_with('{') => request = request.header(name, value.as_bytes()),
            _ => body = line,
        }
    }
    request.body(Bytes::from(body.to_owned())).ok()
}

/// The control lines for a request, or why it is refused.
fn lines(text: &str) -> Result<String, String> {
    let purge = clients::parse(&request(text).unwrap(), 6081).map_err(|error| error.to_string())?;
    Ok(String::from_utf8(purge.lines(false)).unwrap().trim_end().replace('\n', "; "))
}

#[test]
fn variants_of_the_clients_become_control_lines() {
    for (text, expected) in [
        ("BAN /\nX-Cache-Tags: (a\\-1|b)(,.+)?$", "changed a-1; changed b"),
        ("BAN /\nApiPlatform-Ban-Regex: (^|\\,)/a($|\\,)", "changed /a"),
        ("BAN /\nApiPlatform-Ban-Regex: ((^|\\,)/a($|\\,))|((^|\\,)/b\\?c($|\\,))", "changed /a; changed /b?c"),
        ("PURGE /\nX-Magento-Tags-Pattern: ((^|,)a.b(,|$))", "changed a.b"),
        ("PURGE /\nxkey: a a\nxkey: b", "changed a; changed b"),
        ("PURGE /\nSurrogate-Key: .*", "changed .*"),
        ("PURGEKEYS /\nxkey-softpurge: a\nxkey-purge: b", "changed a; changed b"),
        ("PURGEKEYS /\nxkey-softpurge: a", "soft changed a"),
        ("PURGE /a\nHost: 127.0.0.1:6081", "purge-url /a"),
        ("PURGE /a\nHost: [::1]:8080\nFastly-Soft-Purge: 1", "soft purge-url http://[::1]:8080/a"),
        ("PURGE https://a.com/b\nHost: c.com", "purge-url http://a.com/b"),
        ("PURGE /a*\nX-Purge-Method: default", "purge-url /a*#"),
        ("GET /purge\nHost: a.com", "purge-url http://a.com/"),
        ("GET /purge/*\nHost: a.com", "purge-url http://a.com/*"),
        ("BAN /\nX-Url: .*\nX-Host: ^(a.com|b\\.com)$", "purge-url http://a.com/*; purge-url http://b.com/*"),
        ("BAN /\nX-Url: ^/a\\.html$\nX-Host: .*", "purge-url /a.html"),
        ("POST /purge/https://a.com?b", "purge-url http://a.com/?b"),
        ("POST /service/1/purge/%2Fa/b", "changed /a/b"),
        ("POST /service/1/purge_all\nFastly-Soft-Purge: 1", "clear"),
    ] {
        assert_eq!(lines(text).as_deref(), Ok(expected), "{text}");
    }
}

#[test]
fn what_would_purge_more_or_less_than_it_says_is_refused() {
    for (text, cause) in [
        ("PURGE /\nX-Magento-Tags-Pattern: cat_p", "not a known pattern"),
        ("PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_.*(,|$))", "not a known pattern"),
        ("PURGE /\nX-Magento-Tags-Pattern: ((^|,)a(,|$))|", "not a known pattern"),
        ("PURGE /\nX-Magento-Tags-Pattern: ", "not a known pattern"),
        ("BAN /\nX-Cache-Tags: (^|,)(a\\d)(,|$)", "not a known pattern"),
        ("BAN /\nX-Cache-Tags: (^|,)(a|)(,|$)", "not a known pattern"),
        ("BAN /\nX-Cache-Tags: (^|,)(a b)(,|$)", "has a space"),
        ("BAN /\nX-Cache-Tags: .*\nX-Host: a.com", "narrowed by x-host"),
        ("BAN /\nX-Url: .*\nX-Content-Type: image/png", "narrowed by x-content-type"),
        ("BAN /\nX-Url: /a", "not a known pattern"),
        ("BAN /\nX-Url: ^a", "not the path"),
        ("BAN /\nX-Url: ^/a\\#b", "not the path"),
        ("BAN /\nApiPlatform-Ban-Regex: (/a/1/\\.\\.)($|\\,)", "is a path with"),
        ("BAN /tags\nCache-Tags: node:.*", "not a known pattern"),
        ("BAN /tags\nCache-Tags: |", "names 0 tags"),
        ("BAN /tags", "not a known pattern"),
        ("BAN /.*a.*", "not a known pattern"),
        ("BAN //a.com/*", "needs a Host"),
        ("PURGE /a*", "send BAN"),
        ("PURGE /\nX-My-Cache-Tags: a", "x-my-cache-tags is not known"),
        ("PURGE /\nX-Purge-Method: tags", "X-Purge-Method"),
        ("PURGE /a\nHost: a.com/b", "not a host"),
        ("PURGE /a\nHost: a.com\nHost: b.com", "more than one host"),
        ("PURGEKEYS /", "needs xkey-purge"),
        ("POST /service/1/purge/a%0Aclear", "control character"),
        ("POST /service/1/purge/", "an id must have"),
        ("POST /service/1/purge\n{\"surrogate_keys\": 1}", "its body"),
        ("POST /purge//a", "not a host"),
        ("GET /purged", "not a purge"),
        ("GET /service/1/purge_all", "not a purge"),
    ] {
        assert!(lines(text).is_err_and(|said| said.contains(cause)), "{text}: {:?}", lines(text));
    }
}

#[test]
fn the_longest_url_fits_a_control_line() {
    let ban = |len_bytes| request(&format!("BAN /\nX-Url: ^/{}", "\"".repeat(len_bytes))).unwrap();
    assert!(clients::parse(&ban(7999), 6081).unwrap().lines(true).len() + "soft ".len() <= MAX_LINE_BYTES);
    assert!(clients::parse(&ban(8000), 6081).is_err());
}

#[test]
fn a_network_admits_its_addresses_in_either_notation() {
    let access = Access::new(None, ["10.1.0.0/16", "fd00::1"].map(|text| parse_network(text).unwrap()).to_vec());
    let admits = |peer: &str| access.as_ref().unwrap().admits(peer.parse().unwrap(), &HeaderMap::new());
    assert_eq!(["10.1.2.3", "::ffff:10.1.2.3", "fd00::1"].map(admits), [true; 3]);
    assert_eq!(["10.2.0.1", "::10.1.2.3", "fd00::2"].map(admits), [false; 3]);
}

/// Escapes as PHP's `preg_quote` does.
fn escaped(name: &str) -> String {
    let escape = |letter| r".\+*?[^]$(){}=!<>|:-#".contains(letter).then_some('\\');
    name.chars().flat_map(|letter| escape(letter).into_iter().chain([letter])).collect()
}

const STARTS: &[&str] = &[
    "PURGE /",
    "BAN /",
    "PURGEKEYS /",
    "GET /purge/",
    "POST /purge/",
    "POST /service/1/purge/",
    "POST /service/1/purge?",
];
const HEADERS: &[&str] = &[
    "Host",
    "X-Magento-Tags-Pattern",
    "X-Cache-Tags",
    "Cache-Tags",
    "Surrogate-Key",
    "xkey-softpurge",
    "X-Url",
    "X-Host",
    "X-Purge-Method",
];
const TARGET_PARTS: &[&str] =
    &["a", "/", "..", "*", ".*", "?", "'", "=", "%0A", "%0D", "%00", "%22", "%5C", "%FF", "clear"];
const VALUE_PARTS: &[&str] =
    &["a", "é", "/", "(", ")", "|", "(^|,)", "(,|$)", "^", "$", "\\", ".*", " ", "\t", "\"", "'", "#", "regex"];

fn text(parts: &'static [&str]) -> impl Strategy<Value = String> {
    vec(select(parts), 0..6).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(crate::simulation::fuzz::config(2048))]

    #[test]
    fn each_template_gives_back_exactly_its_tags(names in btree_set("[!-+.0-~-][!-+--~é]{0,6}", 1..4)) {
        let parts: Vec<_> = names.iter().map(|name| escaped(name)).collect();
        let each: Vec<_> = parts.iter().map(|part| format!("((^|,){part}(,|$))")).collect();
        let all = parts.join("|");
        for pattern in [each.join("|"), format!("(^|,)({all})(,|$)"), format!(r"({all})($|\,)")] {
            let tags = patterns::tags(&pattern).unwrap();
            let found: BTreeSet<_> = tags.iter().map(|tag| String::from_utf8_lossy(tag.as_bytes()).into_owned()).collect();
            assert_eq!(found, names, "{pattern}");
        }
    }

    #[test]
    fn an_operator_within_a_tag_is_refused(before in "[a-c]{0,2}", operator in r"[*+?^$(){\[]|\\[a-z0-9]", after in "[a-c]{0,2}") {
        let pattern = format!("(^|,)(x|{before}{operator}{after})(,|$)");
        assert!(patterns::tags(&pattern).is_err(), "{pattern}");
    }

    #[test]
    fn a_request_is_refused_in_one_line_or_becomes_only_purges(
        start in select(STARTS),
        target in text(TARGET_PARTS),
        headers in vec((select(HEADERS), text(VALUE_PARTS)), 0..3),
    ) {
        let headers: String = headers.iter().map(|(name, value)| format!("\n{name}: {value}")).collect();
        let purge = clients::parse(&request(&format!("{start}{target}{headers}")).unwrap(), 6081);
        let script = match purge {
            Ok(purge) => purge.lines(true),
            Err(error) => {
                assert!(!error.to_string().contains(char::is_control));
                return Ok(());
            }
        };
        for line in script.strip_suffix(b"\n").unwrap().split(|byte| b"\r\n".contains(byte)) {
            let mut words = Words::new(line);
            let words: Vec<_> = std::iter::from_fn(|| words.word().unwrap()).filter(|word| word != b"soft").collect();
            match words.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] {
                [b"fleet", b"clear"] => assert!(headers.split('\n').any(|header| header.ends_with(": .*"))),
                [b"fleet", b"changed", tag] => assert!(!tag.iter().any(u8::is_ascii_control)),
                [b"fleet", b"purge-url", url] => {
                    assert!(url.starts_with(b"/") || url.starts_with(b"http://"));
                    assert!(!url.ends_with(b"*") || target.ends_with('*') || headers.contains("X-Url"));
                }
                _ => panic!("{}", line.escape_ascii()),
            }
        }
    }
}
