//! Each client's request, against nginx.

use super::{APPLICATION, PORT, Reply, TOKEN, VISITOR, ask, count, options, send, serve};
use crate::support::http::Origin;
use crate::support::proxy::{Nginx, Outcome, Proxy};
use crate::support::{Content, KIB, Network};

const NGINX_PORT: u16 = 8080;

/// Each page's path, and the header with its tags.
const PAGES: [(&str, &str); 17] = [
    ("/", "X-Untagged: 1"),
    ("/post/", "X-Untagged: 1"),
    ("/post/?page=2", "X-Untagged: 1"),
    ("/post/caf%C3%A9", "X-Cache-Tags: p-1,site"),
    ("/search?q=a*", "X-Untagged: 1"),
    ("/search?q=ab", "X-Untagged: 1"),
    ("/node/1", "Cache-Tags: node:1 config:system.site"),
    ("/node/12", "Purge-Cache-Tags: node:12 node_list"),
    ("/shoe", "X-Magento-Tags: cat_p,cat_p_1"),
    ("/hat", "X-Magento-Tags: cat_p,cat_p_12"),
    ("/article", "X-Cache-Tags: article-1,a.b"),
    ("/keyed", "xkey: key-1 key-2"),
    ("/books", "Cache-Tags: /books,/books/2"),
    ("/books/1", "Cache-Tags: /books/1"),
    ("/books/12", "Cache-Tags: /books/12,/authors/a%20b"),
    ("/fast", "Surrogate-Key: fast-1 a/b"),
    ("/faster", "Surrogate-Key: fast-12"),
];
const EVERY_PAGE: &str = "*";

/// Each request, and the pages that it names.
const HARD_PURGES: &[(&str, &str)] = &[
    // WordPress: nginx-helper, and Proxy Cache Purge.
    ("GET /purge/post/\nHost: site.example", "/post/"),
    ("GET /purge/post/?page=2\nHost: site.example", "/post/?page=2"),
    ("GET /purge/\nHost: site.example", "/"),
    ("PURGE /post/caf%c3%a9\nHost: site.example\nX-Purge-Method: default", "/post/caf%C3%A9"),
    ("PURGE /search?q=a*\nHost: site.example\nX-Purge-Method: default", "/search?q=a*"),
    ("PURGE /post/.*\nHost: site.example\nX-Purge-Method: regex", "/post/ /post/?page=2 /post/caf%C3%A9"),
    ("PURGE /.*\nHost: other.example\nX-Purge-Method: regex", ""),
    ("PURGE /\nHost: site.example\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-1|p-2", "/post/caf%C3%A9"),
    // Drupal.
    ("BAN /tags\nCache-Tags: node:1 node:3", "/node/1"),
    ("BAN /\nPurge-Cache-Tags: node_list|config:system.site", "/node/1 /node/12"),
    ("PURGE /node/1\nHost: site.example", "/node/1"),
    ("PURGE /node/12\nHost: site.example:8080", "/node/12"),
    ("BAN /node/*\nHost: site.example", "/node/1 /node/12"),
    ("BAN /.*\nHost: site.example", EVERY_PAGE),
    // Magento.
    ("PURGE /\nHost: cache\nX-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cat_c_3(,|$))", "/shoe"),
    ("PURGE /\nHost: cache\nX-Magento-Tags-Pattern: .*", EVERY_PAGE),
    // FOSHttpCache.
    ("BAN /\nX-Host: .*\nX-Url: .*\nX-Content-Type: .*\nX-Cache-Tags: (^|,)(article\\-1|x)(,|$)", "/article"),
    ("BAN /\nX-Host: .*\nX-Url: ^/books/\nX-Content-Type: .*", "/books/1 /books/12"),
    ("PURGEKEYS /\nxkey-purge: key-2 key-3", "/keyed"),
    ("PURGE /article", "/article"),
    // API Platform, whose tags are paths.
    ("BAN /\nApiPlatform-Ban-Regex: (/books/1)($|\\,)", "/books/1"),
    ("BAN /\nApiPlatform-Ban-Regex: (/books)($|\\,)", "/books"),
    ("BAN /\nApiPlatform-Ban-Regex: (/books/2|/authors/a%20b)($|\\,)", "/books /books/12"),
    ("BAN /\nApiPlatform-Ban-Regex: (/|/0|/a)($|\\,)", ""),
    // Fastly.
    ("POST /service/SU1Z0/purge/a%2Fb", "/fast"),
    ("POST /service/SU1Z0/purge\nSurrogate-Key: fast-1 fast-2", "/fast"),
    ("POST /service/SU1Z0/purge\n\n{\"surrogate_keys\":[\"fast-12\"]}", "/faster"),
    ("POST /purge/site.example/fast", "/fast"),
    ("PURGE http://site.example/faster", "/faster"),
    ("POST /service/SU1Z0/purge_all", EVERY_PAGE),
];
const SOFT_PURGES: &[(&str, &str)] = &[
    ("PURGEKEYS /\nxkey-softpurge: key-1 key-3", "/keyed"),
    ("POST /service/SU1Z0/purge/fast-1\nFastly-Soft-Purge: 1", "/fast"),
    ("PURGE /faster\nHost: site.example\nFastly-Soft-Purge: 1", "/faster"),
];

fn content(nth: usize) -> Content {
    Content::new(nth as u64, KIB)
}

/// Fetches every page. Those in `named` must have the given outcome, and the others must be hits.
#[track_caller]
fn expect(nginx: &Nginx, named: &str, outcome: Outcome, request: &str) {
    for (nth, (path, _)) in PAGES.iter().enumerate() {
        let is_named = named == EVERY_PAGE || named.split(' ').any(|name| name == *path);
        let expected = if is_named { outcome } else { Outcome::Hit };
        assert_eq!(
            nginx.fetch(&format!("http://site.example{path}"), content(nth)),
            expected,
            "{path} after {request:.200}"
        );
    }
}

fn with_token(request: &str) -> Reply {
    let (first, rest) = request.split_at(request.find('\n').unwrap_or(request.len()));
    ask(&format!("{first}\nFastly-Key: {TOKEN}{rest}"))
}

#[test]
fn each_client_purges_only_the_pages_that_it_names() {
    let network = Network::loopback_only();
    let (mount, origin) = (options().args(["--proxy", "nginx"]).mount(), Origin::start(&network));
    let recipe = include_str!("../../../docs/recipes/nginx-purge.conf").replace("TOKEN", TOKEN);
    let settings = include_str!("../../../docs/applications.md").split("```nginx").nth(1).unwrap();
    let settings = settings.split("```").next().unwrap();
    let nginx = Nginx::start_with(&network, &mount, &origin, &format!("{recipe}{settings}"));
    let _server = serve(&network, &mount, &[]);
    for (nth, (path, tags)) in PAGES.iter().enumerate() {
        origin.publish_with(path, content(nth), &["Cache-Control: max-age=86400", tags]);
    }
    expect(&nginx, EVERY_PAGE, Outcome::Miss, "the start");
    assert_eq!(nginx.get("http://site.example/shoe", &[]).header("X-Magento-Tags"), None);

    for (purges, outcome) in [(HARD_PURGES, Outcome::Miss), (SOFT_PURGES, Outcome::Revalidated)] {
        for (request, named) in purges {
            let reply = with_token(request);
            assert_eq!(reply.status, 200, "{request}: {reply:?}");
            expect(&nginx, named, outcome, request);
        }
    }

    // The replies that clients read.
    assert_eq!(with_token("GET /purge/absent\nHost: site.example").status, 404);
    assert_eq!(with_token("PURGE /absent\nHost: site.example").json()["status"], "ok");
    let ids = with_token("POST /service/SU1Z0/purge\nSurrogate-Key: x y").json();
    assert!(ids["x"].is_string() && ids["y"].is_string(), "{ids}");

    // Through the recipe, a client needs no token, but must have the application's address.
    let longest: String = (100..480).map(|nth| format!("((^|,)cat_{nth}(,|$))|")).collect();
    let magento = format!("PURGE /\nX-Magento-Tags-Pattern: {longest}((^|,)cat_p_12(,|$))");
    for (request, named) in [
        ("GET /purge/post/?page=2", "/post/?page=2"),
        ("GET /purge/post/?page=2", "/post/?page=2"),
        ("PURGE /post/caf%C3%A9\nX-Purge-Method: default", "/post/caf%C3%A9"),
        ("BAN /node/*", "/node/1 /node/12"),
        ("PURGEKEYS /\nxkey-purge: key-1", "/keyed"),
        (&magento, "/hat"),
    ] {
        let (request, purged) = (&format!("{request}\nHost: site.example"), count("purged"));
        let forwarded = format!("{request}\nX-Forwarded-For: {APPLICATION}");
        assert_eq!(send(VISITOR, NGINX_PORT, &forwarded).reply().status, 403, "{request}");
        assert_eq!(send(APPLICATION, PORT, request).reply().status, 403, "{request}");
        assert_eq!(count("purged"), purged);
        assert_eq!(send(APPLICATION, NGINX_PORT, request).reply().status, 200, "{request}");
        expect(&nginx, named, Outcome::Miss, request);
    }
    assert_eq!(send(VISITOR, NGINX_PORT, "GET /post/\nHost: site.example").reply().status, 200);

    // The manual's buffers hold the tags of a large category.
    let tags: String = (10_000..12_500).map(|nth| format!(",cat_p_{nth}")).collect();
    origin.publish_with(
        "/category",
        content(0),
        &["Cache-Control: max-age=86400", &format!("X-Magento-Tags: c{tags}")],
    );
    assert_eq!([(); 2].map(|()| nginx.fetch("/category", content(0))), [Outcome::Miss, Outcome::Hit]);
    assert_eq!(with_token("PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_p_12499(,|$))").status, 200);
    assert_eq!(nginx.fetch("/category", content(0)), Outcome::Miss);

    let complaints = nginx.complaints();
    assert!(complaints.iter().all(|line| line.contains("access forbidden by rule")), "{complaints:?}");
}
