//! Apache's mod_cache_disk. `X.header` holds `disk_cache_info_t`, the key, the response's headers and the request's;
//! `X.data` holds the body. For a response with `Vary`, `X.header` only names the headers that choose a variant, and
//! each variant is such a pair beneath `X.header.vary/`.

use super::front::{Front, Parsed, Stop, require};
use super::{Object, Tags};

pub(super) const RESPONSE_FORMAT: u32 = 6;
const KEY_LENGTH_AT: usize = 8;
const EXPIRY_AT: usize = 32;
/// The response's date and expiry, and when it was asked for and received, in microseconds.
pub(super) const TIMES_AT: [usize; 4] = [24, EXPIRY_AT, 40, 48];
const BODY_INODE_AT: usize = 56;
const KEY_AT: usize = 120;

const VARY_FORMAT: u32 = 5;
const VARY_EXPIRY_AT: usize = 4;
const VARY_NAMES_AT: usize = 12;

pub(super) fn parse(front: Front, tag_headers: &[String]) -> Parsed<Object> {
    match front.expect(0, &RESPONSE_FORMAT.to_ne_bytes()) {
        Ok(()) => response(front, tag_headers),
        Err(Stop::Short) => Err(Stop::Short),
        Err(Stop::Malformed) => vary_pointer(front),
    }
}

fn response(front: Front, tag_headers: &[String]) -> Parsed<Object> {
    let key_bytes = u64::from_ne_bytes(front.array(KEY_LENGTH_AT)?);
    require(key_bytes > 0)?;
    let key = front.bytes(KEY_AT, usize::try_from(key_bytes).map_err(|_| Stop::Malformed)?)?;
    let (tags, header_bytes) = front.tags(KEY_AT + key.len(), tag_headers)?;
    // Zero when the response has no body.
    let body_ino = u64::from_ne_bytes(front.array(BODY_INODE_AT)?);
    Ok(Object {
        url: Some(without_empty_query(key).to_vec()),
        tags,
        stale_at_secs: expiry_secs(front, EXPIRY_AT)?,
        body_ino: (body_ino != 0).then_some(body_ino),
        header_bytes,
    })
}

fn vary_pointer(front: Front) -> Parsed<Object> {
    front.expect(0, &VARY_FORMAT.to_ne_bytes())?;
    let names = front.paragraph(VARY_NAMES_AT)?;
    require(!names.contains(&0))?;
    Ok(Object {
        url: None,
        tags: Tags::default(),
        stale_at_secs: expiry_secs(front, VARY_EXPIRY_AT)?,
        body_ino: None,
        header_bytes: VARY_NAMES_AT + names.len(),
    })
}

fn expiry_secs(front: Front, at: usize) -> Parsed<Option<i64>> {
    let micros = i64::from_ne_bytes(front.array(at)?);
    Ok((micros > 0).then_some(micros / 1_000_000))
}

/// Apache puts `?` after every path. A later one belongs to the query.
fn without_empty_query(key: &[u8]) -> &[u8] {
    key.strip_suffix(b"?").filter(|url| !url.contains(&b'?')).unwrap_or(key)
}

pub(super) fn is_body(name: &[u8]) -> bool {
    name.ends_with(b".data")
}

pub(super) fn body_name(name: &[u8]) -> Option<Vec<u8>> {
    Some([name.strip_suffix(b".header")?, b".data"].concat())
}

pub(super) fn is_scratch(name: &[u8]) -> bool {
    name.strip_prefix(b"aptmp").is_some_and(|random| random.len() == 6 && random.iter().all(u8::is_ascii_alphanumeric))
}
