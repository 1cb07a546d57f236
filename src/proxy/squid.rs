//! Squid's ufs and aufs: a marker, the length of the metadata, its type-length-value fields, the HTTP response.

use super::front::{Front, Parsed, Stop, require};
use super::{MAX_HEADER_BYTES, Object};

const MARKER: u8 = 3;
const FIELDS_AT: usize = 5;
/// A type byte and a 32-bit length.
const FIELD_PREFIX_BYTES: usize = 5;

const URL_FIELD: u8 = 4;
/// `STORE_META_STD_LFS`: the times of storing, last use, expiry and modification, then sizes and flags.
const TIMES_FIELD: u8 = 9;
const EXPIRY_IN_TIMES_AT: usize = 16;

pub(super) fn parse(front: Front, tag_headers: &[String]) -> Parsed<Object> {
    front.expect(0, &[MARKER])?;
    let response_at = u32::from_ne_bytes(front.array(1)?) as usize;
    require(response_at < MAX_HEADER_BYTES)?;
    let (mut url, mut expiry_secs) = (None, None);
    let mut at = FIELDS_AT;
    while at < response_at {
        let (kind, value) = field(front, at, response_at)?;
        match kind {
            URL_FIELD => url = value.strip_suffix(b"\0"),
            TIMES_FIELD => expiry_secs = expiry(value),
            _ => {}
        }
        at += FIELD_PREFIX_BYTES + value.len();
    }
    let url = url.ok_or(Stop::Malformed)?;
    let (tags, header_bytes) = front.tags(response_at, tag_headers)?;
    Ok(Object { url: Some(url.to_vec()), tags, stale_at_secs: expiry_secs, body_ino: None, header_bytes })
}

/// The type and value of the field at `at`, which must not run past `end`.
fn field(front: Front<'_>, at: usize, end: usize) -> Parsed<(u8, &[u8])> {
    let value_at = at + FIELD_PREFIX_BYTES;
    require(value_at <= end)?;
    let [kind, length @ ..] = front.array::<FIELD_PREFIX_BYTES>(at)?;
    let value_bytes = u32::from_ne_bytes(length) as usize;
    require(value_bytes <= end - value_at)?;
    Ok((kind, front.bytes(value_at, value_bytes)?))
}

/// Negative when the response names no expiry, and Squid goes by its `refresh_pattern`.
fn expiry(times: &[u8]) -> Option<i64> {
    let secs = i64::from_ne_bytes(*times.get(EXPIRY_IN_TIMES_AT..)?.first_chunk()?);
    (secs > 0).then_some(secs)
}

/// `swap.state`, and the `.new`, `.clean` and `.last-clean` files that go with it.
pub(super) fn is_journal(name: &[u8]) -> bool {
    name.starts_with(b"swap.state")
}
