//! What `soft` and `again` do to files. What the proxies make of it is in `proxies`.

use std::fs;

use nix::errno::Errno;

use crate::support::{Content, Index, KIB, Mount, Options, assert_errno, eventually, files};

const VALID_UNTIL: std::ops::Range<usize> = 8..16;
const FAR_SECS: i64 = 1 << 40;

/// A file as nginx writes it.
fn response(key: &str, body: Content) -> Vec<u8> {
    let mut bytes =
        [&5_u64.to_ne_bytes()[..], &FAR_SECS.to_ne_bytes(), &[0; 320], b"\nKEY: ", key.as_bytes(), b"\n"].concat();
    let headers_at = bytes.len() as u16;
    bytes.extend(b"HTTP/1.1 200 OK\r\nSurrogate-Key: news\r\n\r\n");
    let offsets = [headers_at, bytes.len() as u16].map(u16::to_ne_bytes);
    bytes[54..58].copy_from_slice(offsets.as_flattened());
    [bytes, body.bytes()].concat()
}

/// Fails the test unless the file is `original` in all but its times.
#[track_caller]
fn has_expired(mount: &Mount, name: &str, original: &[u8]) -> bool {
    let bytes = fs::read(mount.path(name)).unwrap();
    assert!(bytes[..8] == original[..8] && bytes[24..] == original[24..], "{name} has other bytes");
    i64::from_ne_bytes(bytes[VALID_UNTIL].try_into().unwrap()) < jiff::Timestamp::now().as_second()
}

#[test]
fn a_soft_purge_expires_responses_durably_and_removes_plain_files() {
    for index in [Index::Log, Index::Setmem] {
        let mut mount = Options::new(index).args(["--proxy", "nginx"]).lossless().mount();
        let pages =
            [("small", KIB), ("large", 700 * KIB)].map(|(name, len)| (name, response(name, Content::new(1, len))));
        pages.iter().for_each(|(name, bytes)| fs::write(mount.path(name), bytes).unwrap());
        mount.put("plain", &[("depends", "news")]);
        mount.sync();
        assert!(!pages.iter().any(|(name, bytes)| has_expired(&mount, name, bytes)));
        // An open file keeps its pages in the kernel through anything that is done to its name.
        let open = fs::File::open(mount.path("small")).unwrap();
        mount.order("soft changed news");
        assert!(pages.iter().all(|(name, bytes)| has_expired(&mount, name, bytes)));
        drop(open);
        mount.crash();
        assert!(pages.iter().all(|(name, bytes)| has_expired(&mount, name, bytes)));
        assert!(!files::exists(mount.path("plain")));
        mount.order("soft changed news\npurge-url small\nsoft clear");
        assert!(!files::exists(mount.path("small")) && has_expired(&mount, "large", &pages[1].1));
        mount.unmount();
        mount.assert_clean();
    }
}

#[test]
fn a_repeated_purge_catches_a_late_file_even_across_an_unmount() {
    let mut mount = Mount::new(Index::Log);
    for bad in [
        "soft",
        "soft sync",
        "soft soft clear",
        "again clear",
        "again 2d clear",
        "again 1s again 1s clear",
        "again 1s set prefetch-depth 1",
    ] {
        assert_errno(mount.control(bad), Errno::EINVAL);
    }
    mount.put("early", &[("depends", "soon")]);
    mount.order("again 1h changed later\nagain 4s soft changed soon");
    mount.put("late", &[("depends", "soon")]);
    mount.put("last", &[("depends", "later")]);
    mount.expect("last", "early");
    eventually("the purge is repeated", || !files::exists(mount.path("late")));
    mount.put("after", &[("depends", "soon")]);
    mount.expect("last after", "");
    mount.remount();
    mount.expect("after", "last");
}
