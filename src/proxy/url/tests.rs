use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn pattern(text: &str, template: Option<&str>) -> UrlPattern {
    let template = template.map(|template| KeyTemplate::parse(template).unwrap());
    let prefix = text.strip_suffix('*');
    UrlPattern::new(prefix.unwrap_or(text).as_bytes(), prefix.is_some(), template.as_ref())
}

#[track_caller]
fn check(pattern: &UrlPattern, hit: &[&str], spared: &[&str]) {
    for key in hit {
        assert!(pattern.matches(key.as_bytes()), "{pattern:?} misses {key}");
        assert!(pattern.may_match(whole_url(key.as_bytes())), "a search for {pattern:?} misses {key}");
    }
    for key in spared {
        assert!(!pattern.matches(key.as_bytes()), "{pattern:?} hits {key}");
    }
}

#[test]
fn every_spelling_finds_every_usual_key_and_no_other_page() {
    let hit = [
        "http://127.0.0.1:9000/caf%C3%A9?a=1",
        "http://unix:/run/app.sock:/caf%C3%A9?a=1",
        "httpbackend/caf%c3%a9?a=1",
        "httpapp.internal:8080/caf%C3%A9?a=1",
        "httpsGETexample.com/caf%C3%A9?a=1",
        "httpHEADexample.com/café?a=1",
        "httpsexample.com/%63af%C3%A9?a=1",
        "example.com/caf%C3%A9?a=1",
        "/caf%C3%A9?a=1",
        "http://example.com:80/caf%C3%A9?a=1",
        "mobile:httpsGETexample.com/caf%C3%A9?a=1",
        "bytes=0-1023httpexample.com/caf%C3%A9?a=1",
        "bytes=0-1023example.com/caf%C3%A9?a=1",
        "example.com/caf%C3%A9?a=1 alice",
        "example.com/caf%C3%A9?a=1|mobile",
        "example.com/caf%C3%A9?a=1bytes=0-1023",
    ];
    let spared = [
        "example.com/caf%C3%A9",
        "example.com/caf%C3%A9?a=10",
        "example.com/caf%C3%A9?a=1&b=2",
        "example.com/caf%C3%A9?a=1|2",
        "example.com/caf%C3%A9?a%3D1",
        "example.com/caf%C3%A9%3Fa=1",
        "example.com/caf%C3%A9/?a=1",
        "example.com/Caf%C3%A9?a=1",
        "example.com/x/caf%C3%A9?a=1",
        "httpsGETwww.example.com/caf%C3%A9?a=1",
        "myexample.com/caf%C3%A9?a=1",
        "http://example.org:8080/caf%C3%A9?a=1",
    ];
    for url in [
        "https://example.com/caf%C3%A9?a=1",
        "HTTP://Example.COM:80/café?a=1#top",
        "example.com/caf%c3%a9?a=1",
        "https://user:secret@example.com:443/café?a=1",
    ] {
        check(&pattern(url, None), &hit, &spared);
    }
    check(&pattern("/café?a=1", None), &[&hit[..], &spared[9..]].concat(), &spared[..9]);
}

#[test]
fn a_host_alone_is_its_front_page_and_a_star_is_any_ending() {
    check(&pattern("https://example.com", None), &["httpGETexample.com/"], &["httpGETexample.com/a", "example.org/"]);
    check(
        &pattern("example.com/a/*", None),
        &["httpGETexample.com/a/", "/%61/b?c"],
        &["example.com/a", "example.org/a/"],
    );
    check(&pattern("example.com*", None), &["httpGETexample.com/a"], &["httpGETexample.org/a"]);
}

#[test]
fn a_literal_key_matches_as_it_is_and_stands_for_no_other_site() {
    check(&pattern("httpbackend/a", None), &["httpbackend/a", "httpbackend/a bytes=0-9"], &["httpother/a", "/a"]);
    check(&pattern("some key", None), &["some key"], &["some key 2", "/"]);
    check(&pattern("http*", None), &["httpbackend/a"], &["/a"]);
    check(&pattern("/a bytes=0-9", None), &["/a bytes=0-9"], &["/a bytes=10-19"]);
}

#[test]
fn a_template_finds_the_keys_that_it_describes() {
    let with = |url, template| pattern(url, Some(template));
    let glued = "$scheme$host$request_uri$device";
    check(
        &with("a.com/x", glued),
        &["httpa.com/xmobile", "httpa.com/x"],
        &["httpa.com/x/y", "httpa.com/x?q", "httpb.com/xmobile"],
    );
    let reversed = "v2/${uri}$is_args$args@$host;$cookie_id|$slice_range";
    let spared = ["v2//x@a.com;|", "v2//x?q=2@a.com;|", "v2//x?q=1@b.com;|", "v2//y/x?q=1@a.com;|"];
    check(&with("https://A.com/%78?q=1", reversed), &["v2//x?q=1@a.com;a/b|", "v2//x?q=1@a.com;|bytes=0-9"], &spared);
    check(&with("/x*", reversed), &spared[..3], &spared[3..]);
    check(&with("a.com/x", "$scheme$proxy_host$request_uri"), &["httporigin.a.net/x"], &["httporigin.a.net/y/x"]);
    for bad in ["", "$host", "$$request_uri", "${uri", "${a b}$uri"] {
        assert!(KeyTemplate::parse(bad).is_err(), "{bad}");
    }
}

/// Goes through the keys as the catalog's list is gone through. Returns the matches, and how many keys it has visited.
fn search(pattern: &UrlPattern, keys: &BTreeSet<Vec<u8>>) -> (Vec<Vec<u8>>, usize) {
    let (mut found, mut visits, mut from) = (Vec::new(), 0, Vec::new());
    while let Some(key) = keys.range(from..).next() {
        visits += 1;
        found.extend(pattern.matches(key).then(|| key.clone()));
        let next = [key, &[0][..]].concat();
        from = match pattern.seek(key, 400) {
            Seek::Next => next,
            Seek::To(bytes) => bytes.max(next),
            Seek::End => break,
        };
    }
    (found, visits)
}

#[test]
fn a_search_visits_few_of_many_keys() {
    let sites = ["httpGETa.com", "httpsGETa.com", "httpsGETb.com"];
    let keys = sites.iter().flat_map(|site| (0..10_000).map(move |nth| format!("{site}/posts/{nth}").into_bytes()));
    let (found, visits) = search(&pattern("a.com/posts/4711", None), &keys.collect());
    assert_eq!(found.len(), 2);
    assert!(visits < 50, "{visits}");
}

/// Short texts of the pieces that matter, so that keys and URLs often nearly match.
fn text() -> impl Strategy<Value = String> {
    let sites = ["", "", "a.com", "httpGETa.com", "http://a.com:80", "http://b.com", "m:", "http://unix:/s:", "http:"];
    let pieces = ["/", "a", "b", "%61", "%2F", "%", "%25", "6", "?", " ", "|", ":", "#", "pc", "é", "%c3%A9"];
    (prop::sample::select(sites.to_vec()), vec(prop::sample::select(pieces.to_vec()), 0..4))
        .prop_map(|(site, pieces)| format!("{site}/{}", pieces.concat()))
}

proptest! {
    #![proptest_config(crate::simulation::fuzz::config(512))]

    #[test]
    fn a_search_jumps_over_no_match(url in text(), is_prefix: bool, keys in vec(text(), 300)) {
        let pattern = UrlPattern::new(url.as_bytes(), is_prefix, None);
        let keys: BTreeSet<_> = keys.into_iter().chain([url]).map(String::into_bytes).collect();
        let expected: Vec<_> = keys.iter().filter(|key| pattern.matches(key)).cloned().collect();
        prop_assert!(!expected.is_empty());
        prop_assert_eq!(search(&pattern, &keys).0, expected);
    }

    #[test]
    fn any_bytes_match_themselves(url: Vec<u8>, key: Vec<u8>, template in "(\\$|\\$uri|\\$host|\\$x|\\$args|[{}/a]){0,8}") {
        let pattern = UrlPattern::new(&url, false, KeyTemplate::parse(&template).ok().as_ref());
        prop_assert!(pattern.matches(&url));
        prop_assert!(!pattern.matches(&key) || pattern.seek(whole_url(&key), 400) == Seek::Next);
    }
}
