use proptest::prelude::*;

use super::*;

const URL: &[u8] = b"http://example.com/a";
const HEADERS: &[u8] = b"Date: today\r\nSurrogate-Key: red green\r\n\r\n";
const EXPIRY_SECS: i64 = 1_900_000_000;
const BODY_INO: u64 = 77;
/// Would add a tag if it were taken for part of the response's headers.
const TAIL: &[u8] = b"xkey: intruder\r\n\r\n";
/// What nginx 1.31.1 stored for the first response on a connection in HTTP/2. The origin sent `Surrogate-Key: red green`
/// and `Cache-Groups: "a b", "c"`.
const HTTP2_FRAMES: &[u8] = b"\
    \x00\x00\x12\x04\x00\x00\x00\x00\x00\x00\x03\x00\x00\x00\x80\x00\x04\x00\x01\x00\x00\x00\x05\x00\xff\xff\xff\x00\
    \x00\x04\x08\x00\x00\x00\x00\x00\x7f\xff\x00\x00\x00\x00\x00\x04\x01\x00\x00\x00\x00\x00\x00\x71\x01\x04\x00\x00\
    \x00\x01\x20\x88\x76\x89\xaa\x63\x55\xe5\x80\xae\xc8\x57\x0f\x61\x96\xdf\x3d\xbf\x4a\x09\xa5\x2f\x94\x8a\x08\x02\
    \x71\x41\x02\xe0\x5a\xb8\xd8\x54\xc5\xa3\x7f\x5f\x87\x49\x7c\xa5\x8a\xe8\x19\xaa\x5c\x01\x35\x00\x89\x20\xc9\x39\
    \x56\x21\xea\x4d\x87\xa3\x8a\xa4\x7e\x56\x1c\xc5\x81\xe7\x1a\x00\x3f\x00\x8a\x45\xb6\x58\x79\x86\x92\xad\xd4\xbe\
    \xbf\x87\xb0\xb2\x29\x35\x85\x2d\x5f\x00\x89\x20\xc9\x39\x56\x9a\xc3\xdb\x5a\x3f\x0a\x22\x61\x20\x62\x22\x2c\x20\
    \x22\x63\x22";

fn put(head: &mut [u8], at: usize, bytes: &[u8]) {
    head[at..at + bytes.len()].copy_from_slice(bytes);
}

fn nginx_head(key: &[u8], headers: &[u8]) -> Vec<u8> {
    let mut head = [&[0; 336][..], b"\nKEY: ", key, b"\n", headers].concat();
    let body_at = head.len() as u16;
    put(&mut head, 0, &5u64.to_ne_bytes());
    put(&mut head, 8, &EXPIRY_SECS.to_ne_bytes());
    put(&mut head, 54, &(body_at - headers.len() as u16).to_ne_bytes());
    put(&mut head, 56, &body_at.to_ne_bytes());
    head
}

fn squid_head(url: &[u8], headers: &[u8]) -> Vec<u8> {
    let field = |kind: u8, value: &[u8]| [&[kind], &(value.len() as u32).to_ne_bytes()[..], value].concat();
    let mut times = [0; 44];
    put(&mut times, 16, &EXPIRY_SECS.to_ne_bytes());
    let fields = [field(3, &[b'\n'; 16]), field(9, &times), field(4, &[url, b"\0"].concat()), field(10, &[0; 8])];
    let fields = fields.concat();
    [&[3], &(fields.len() as u32 + 5).to_ne_bytes()[..], &fields, b"HTTP/1.1 200 OK\r\n", headers].concat()
}

fn apache_head(key: &[u8], headers: &[u8]) -> Vec<u8> {
    let mut head = [&[0; 120], key, headers].concat();
    put(&mut head, 0, &6u32.to_ne_bytes());
    put(&mut head, 8, &(key.len() as u64).to_ne_bytes());
    put(&mut head, 32, &(EXPIRY_SECS * 1_000_000 + 999).to_ne_bytes());
    put(&mut head, 56, &BODY_INO.to_ne_bytes());
    head
}

fn vary_pointer() -> Vec<u8> {
    [&5u32.to_ne_bytes()[..], &(EXPIRY_SECS * 1_000_000).to_ne_bytes(), b"accept-language\r\n\r\n"].concat()
}

fn heads(url: &[u8], headers: &[u8]) -> [(Proxy, Vec<u8>); 3] {
    [
        (Proxy::Nginx, nginx_head(url, headers)),
        (Proxy::Squid, squid_head(url, headers)),
        (Proxy::Apache, apache_head(&[url, b"?"].concat(), headers)),
    ]
}

fn whole(tags: &[&str]) -> Tags {
    Tags { found: tags.iter().map(|tag| tag.as_bytes().to_vec()).collect(), is_partial: false }
}

fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
}

fn http2_tags(frames: &[u8]) -> Tags {
    object(Proxy::Nginx, &nginx_head(URL, frames)).tags
}

#[track_caller]
fn object(proxy: Proxy, front: &[u8]) -> Object {
    match proxy.recognise(front, &[]) {
        Recognition::Object(object) => object,
        other => panic!("{proxy:?}: {other:?}"),
    }
}

#[test]
fn reads_each_head_and_nothing_after_it() {
    for (proxy, head) in heads(URL, HEADERS) {
        let expected = Object {
            url: Some(URL.to_vec()),
            tags: whole(&["red", "green"]),
            stale_at_secs: Some(EXPIRY_SECS),
            body_ino: (proxy == Proxy::Apache).then_some(BODY_INO),
            header_bytes: head.len(),
        };
        assert_eq!(object(proxy, &[&head, TAIL].concat()), expected);
    }
}

#[test]
fn a_vary_pointer_has_no_url() {
    let head = vary_pointer();
    let expected = Object {
        url: None,
        tags: whole(&[]),
        stale_at_secs: Some(EXPIRY_SECS),
        body_ino: None,
        header_bytes: head.len(),
    };
    assert_eq!(object(Proxy::Apache, &head), expected);
    assert!((0..head.len()).all(|cut| Proxy::Apache.recognise(&head[..cut], &[]) == Recognition::Incomplete));
}

#[test]
fn tags_come_in_every_form() {
    let headers = b"XKEY:a\nCache-Tag: b,c , a,,\r\n\td\r\n e\r\nX-Cache-Tag: no\r\n no\r\nVia: xkey: no\r\n\
                    surrogate-key: A\tf:g\r\nxkey:\r\n\r\n";
    for (proxy, head) in heads(URL, headers) {
        assert_eq!(object(proxy, &head).tags, whole(&["a", "b", "c", "d", "e", "A", "f:g"]));
    }
}

#[test]
fn tags_come_from_each_known_header_and_from_those_that_are_named() {
    let headers = b"Cache-Tags: node:1 /books/1\r\nPurge-Cache-Tags: b\r\nX-Drupal-Cache-Tags: c\r\n\
                    X-Magento-Tags: d,e\r\nX-Cache-Tags: f\r\nX-Mine: g h\r\nX-Other: no\r\n\r\n";
    for (proxy, head) in heads(URL, headers) {
        let Recognition::Object(found) = proxy.recognise(&head, &["x-mine".into()]) else { panic!("{proxy:?}") };
        assert_eq!(found.tags, whole(&["node:1", "/books/1", "b", "c", "d", "e", "f", "g", "h"]));
    }
    assert!(["", "X-Tags:", "a b", "a,b"].iter().all(|name| parse_header_name(name).is_err()));
}

#[test]
fn cache_groups_are_a_structured_list() {
    let tags = |value: &str| headers::tags(format!("Cache-Groups:{value}\r\n\r\n").as_bytes(), &[]);
    assert_eq!(tags(" \"a, b\";p=1,\r\n\t\"c\\\"d\", bare, \"\" "), whole(&["a, b", "c\"d", "bare"]));
    assert_eq!(tags(""), whole(&[]));
    for malformed in ["\"a", "\"a\" \"b\"", "42", "(\"a\")", "\"é\""] {
        assert_eq!(tags(malformed), Tags::unreadable(), "{malformed}");
    }
}

#[test]
fn http2_headers_are_decoded() {
    assert_eq!(http2_tags(HTTP2_FRAMES), whole(&["red", "green", "a b", "c"]));
    for cut in 1..HTTP2_FRAMES.len() {
        assert_eq!(http2_tags(&HTTP2_FRAMES[..cut]), Tags::unreadable(), "{cut}");
    }
}

#[test]
fn headers_that_cannot_be_decoded_are_unreadable() {
    let from_an_earlier_response = frame(1, 4, &[0x88, 0xbe]);
    let repeated = [&b"\x40\x04xkey\x7e"[..], &[b'a'; 126], &[0xbe; 2000]].concat();
    for block in [from_an_earlier_response, frame(1, 4, &repeated), frame(9, 4, &[0x88]), vec![2, 0, 0]] {
        assert_eq!(http2_tags(&block), Tags::unreadable());
    }
}

#[test]
fn fastcgi_records_are_unwrapped() {
    let records = [
        &[1, 6, 0, 1, 0, 8, 2, 0][..],
        b"xkey: sp\0\0",
        &[1, 7, 0, 1, 0, 10, 0, 0],
        b"\nxkey: no\n",
        &[1, 6, 0, 1, 1, 0, 0, 0],
        b"lit\r\n\r\n",
    ];
    assert_eq!(object(Proxy::Nginx, &nginx_head(URL, &records.concat())).tags, whole(&["split"]));
}

#[test]
fn a_newline_in_a_key_forges_no_tag() {
    let key = b"/a\nxkey: forged\n\n";
    for (proxy, head) in heads(key, b"\r\n") {
        let found = object(proxy, &head);
        assert_eq!((found.url.as_deref(), found.tags.found.len()), (Some(&key[..]), 0));
    }
}

#[test]
fn apache_keeps_a_question_mark_that_ends_a_query() {
    for key in [&b"http://h:80/a?b"[..], b"http://h:80/a?b?"] {
        assert_eq!(object(Proxy::Apache, &apache_head(key, HEADERS)).url.unwrap(), key);
    }
}

#[test]
fn other_files_are_plain_from_their_first_byte() {
    for (proxy, _) in heads(URL, HEADERS) {
        assert_eq!(proxy.recognise(b"<", &[]), Recognition::Plain);
        for (_, head) in heads(URL, HEADERS).into_iter().filter(|(other, _)| *other != proxy) {
            assert_eq!(proxy.recognise(&head, &[]), Recognition::Plain, "{proxy:?}");
        }
    }
}

#[test]
fn headers_without_an_end_are_unreadable_at_the_limit() {
    for (proxy, head) in &heads(URL, &b"a: b\r\n".repeat(100))[1..] {
        let mut front = head.clone();
        front.resize(MAX_HEADER_BYTES, b'x');
        assert_eq!(proxy.recognise(&front[..MAX_HEADER_BYTES - 1], &[]), Recognition::Incomplete);
        let found = object(*proxy, &front);
        assert_eq!((found.url.as_deref(), found.tags), (Some(URL), Tags::unreadable()));
    }
}

#[test]
fn slices_share_their_whole_url() {
    let cases = [
        ("/abytes=0-1048575", "/a"),
        ("/a/bytes=0-9", "/a/"),
        ("/a?v=1bytes=10-19", "/a?v=1"),
        ("/a#bytes=0-9", "/a"),
        ("/a bytes=0-9", "/a"),
        ("/a?bytes=1-2#bytes=0-9", "/a?bytes=1-2"),
        ("/a?r=bytes=1-2#bytes=0-9", "/a?r="),
        ("/a?r=bytes=1-2", "/a?r="),
    ];
    for (key, url) in cases {
        assert_eq!(whole_url(key.as_bytes()), url.as_bytes(), "{key}");
    }
    for key in ["", "/a", "/a?bytes=1-2", "/a?v=1&bytes=1-2", "/abytes=1-", "/abytes=-1", "/a1-2", "bytes=0-9"] {
        assert_eq!(whole_url(key.as_bytes()), key.as_bytes(), "{key}");
    }
}

#[test]
fn names_tell_the_role_of_a_file() {
    assert!(!Proxy::Squid.expects_header(b"swap.state.new") && Proxy::Squid.expects_header(b"0000001F"));
    assert!(!Proxy::Apache.expects_header(b"x.data") && Proxy::Apache.expects_header(b"x.header"));
    assert_eq!(Proxy::Apache.body_name(b"x.header").unwrap(), b"x.data");
    assert_eq!((Proxy::Apache.body_name(b"x.header.vary"), Proxy::Nginx.body_name(b"x.header")), (None, None));
    assert!(Proxy::Apache.is_scratch(b"aptmpA1b2C3") && Proxy::Apache.expects_header(b"aptmpA1b2C3"));
    assert!(!Proxy::Apache.is_scratch(b"aptmp") && !Proxy::Squid.is_scratch(b"aptmpA1b2C3"));
}

proptest! {
    #![proptest_config(crate::simulation::fuzz::config(256))]

    #[test]
    fn every_prefix_of_a_head_is_incomplete(url in "/[a-z/]{0,40}", tags in "[a-z ,]{0,40}") {
        for (proxy, head) in heads(url.as_bytes(), format!("xkey: {tags}\r\n\r\n").as_bytes()) {
            prop_assert_eq!(object(proxy, &head).header_bytes, head.len());
            for cut in 0..head.len() {
                prop_assert_eq!(proxy.recognise(&head[..cut], &[]), Recognition::Incomplete);
            }
        }
    }

    /// However a head is damaged or cut, the first verdict on the growing file is also the last.
    #[test]
    fn a_verdict_is_final(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..12),
        tail in prop::collection::vec(any::<u8>(), 0..200),
    ) {
        for (proxy, mut file) in heads(URL, HEADERS).into_iter().chain([(Proxy::Apache, vary_pointer())]) {
            for (at, byte) in &damage {
                *at.get_mut(&mut file) = *byte;
            }
            file.extend(&tail);
            let mut verdicts = (0..=file.len())
                .map(|cut| (cut, proxy.recognise(&file[..cut], &[])))
                .skip_while(|(_, verdict)| *verdict == Recognition::Incomplete);
            let Some((cut, first)) = verdicts.next() else { continue };
            prop_assert!(verdicts.all(|(_, later)| later == first));
            if let Recognition::Object(object) = first {
                prop_assert_eq!(object.header_bytes, cut);
            }
        }
    }

    #[test]
    fn http2_tags_survive_any_framing(
        tags in prop::collection::btree_set("[a-z:/0-9]{1,12}", 0..40),
        cut in any::<prop::sample::Index>(),
        padding in 0..9u8,
        has_priority in any::<bool>(),
    ) {
        let tags: Vec<&str> = tags.iter().map(String::as_str).collect();
        let value = tags.join(" ");
        let block = loona_hpack::Encoder::new().encode([(&b":status"[..], &b"200"[..]), (b"xkey", value.as_bytes())]);
        let (first, second) = block.split_at(cut.index(block.len()));
        let (flags, priority) = if has_priority { (0x28, &[0; 5][..]) } else { (0x08, &[][..]) };
        let padded = [&[padding], priority, first, &vec![0; padding.into()]].concat();
        let frames = [frame(4, 1, &[]), frame(1, flags, &padded), frame(9, 4, second)].concat();
        prop_assert_eq!(http2_tags(&frames), whole(&tags));
    }

    #[test]
    fn damaged_http2_headers_leave_the_url(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..6),
        noise in any::<(u8, Vec<u8>)>(),
    ) {
        let mut damaged = HTTP2_FRAMES.to_vec();
        for (at, byte) in &damage {
            *at.get_mut(&mut damaged) = *byte;
        }
        for frames in [damaged, frame(1, noise.0 | 4, &noise.1)] {
            prop_assert_eq!(object(Proxy::Nginx, &nginx_head(URL, &frames)).url.unwrap(), URL);
        }
    }

    #[test]
    fn cache_groups_are_read_back_as_they_were_written(groups in prop::collection::btree_set("[ -~]{1,12}", 0..8)) {
        let quoted: Vec<_> = groups.iter().map(|group| format!("\"{}\"", group.replace('\\', r"\\").replace('"', "\\\""))).collect();
        let found = headers::tags(format!("Cache-Groups: {}\r\n\r\n", quoted.join(", ")).as_bytes(), &[]);
        prop_assert_eq!(found, whole(&groups.iter().map(String::as_str).collect::<Vec<_>>()));
    }

    #[test]
    fn any_cache_groups_leave_the_next_header_alone(value in "([ -~]|\r\n |\"|é){0,30}") {
        let found = headers::tags(format!("Cache-Groups:{value}\r\nxkey: last-tag\r\n\r\n").as_bytes(), &[]).found;
        prop_assert!(found.contains(&b"last-tag".to_vec()));
    }

    #[test]
    fn arbitrary_bytes_never_panic(signature in 0..7u8, zeros in 0..8usize, rest in any::<Vec<u8>>()) {
        let file = [vec![signature], vec![0; zeros], rest].concat();
        for proxy in [Proxy::Nginx, Proxy::Squid, Proxy::Apache] {
            if let Recognition::Object(object) = proxy.recognise(&file, &[]) {
                prop_assert!(object.header_bytes <= file.len());
            }
        }
        prop_assert!(file.starts_with(whole_url(&file)));
    }
}
