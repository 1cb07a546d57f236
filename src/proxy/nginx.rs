//! nginx: `ngx_http_file_cache_header_t`, a line with the key, the upstream's headers as they arrived, the body.

use super::front::{Front, Parsed, require};
use super::{Object, Tags, headers, http2};

pub(super) const VERSION: u64 = 5;
pub(super) const VALID_UNTIL_AT: usize = 8;
/// For how many seconds after that a stale response may be served while one request refreshes it.
pub(super) const STALE_WHILE_UPDATING_AT: usize = 16;
const HEADERS_OFFSET_AT: usize = 54;
const BODY_OFFSET_AT: usize = 56;
const KEY_LABEL_AT: usize = 336;
const KEY_LABEL: &[u8] = b"\nKEY: ";
const KEY_AT: usize = KEY_LABEL_AT + KEY_LABEL.len();

const FASTCGI_VERSION: u8 = 1;
const FASTCGI_STDOUT: u8 = 6;

pub(super) fn parse(front: Front, tag_headers: &[String]) -> Parsed<Object> {
    front.expect(0, &VERSION.to_ne_bytes())?;
    let valid_until_secs = i64::from_ne_bytes(front.array(VALID_UNTIL_AT)?);
    let headers_at = usize::from(u16::from_ne_bytes(front.array(HEADERS_OFFSET_AT)?));
    require(headers_at > KEY_AT)?;
    let body_at = usize::from(u16::from_ne_bytes(front.array(BODY_OFFSET_AT)?));
    require(body_at >= headers_at)?;
    front.expect(KEY_LABEL_AT, KEY_LABEL)?;
    // The offset ends the key, not the first newline: a key made from `$uri` can hold a decoded one.
    front.expect(headers_at - 1, b"\n")?;
    let key = front.bytes(KEY_AT, headers_at - 1 - KEY_AT)?;
    let block = front.bytes(headers_at, body_at - headers_at)?;
    let tags = match block {
        [FASTCGI_VERSION, ..] => headers::tags(&fastcgi_output(block), tag_headers),
        // A frame starts with its length in three bytes, and the whole block is shorter than 64 KiB.
        [0, ..] => http2::tags(block, tag_headers),
        [first, ..] if !first.is_ascii_graphic() && !first.is_ascii_whitespace() => Tags::unreadable(),
        _ => headers::tags(block, tag_headers),
    };
    Ok(Object {
        url: Some(key.to_vec()),
        tags,
        stale_at_secs: (valid_until_secs > 0).then_some(valid_until_secs),
        body_ino: None,
        header_bytes: body_at,
    })
}

/// `fastcgi_cache` stores the headers still framed in records. The last one runs on into the body.
fn fastcgi_output(mut records: &[u8]) -> Vec<u8> {
    let mut output = Vec::new();
    while let Some((&[_, kind, _, _, high, low, padding, _], rest)) = records.split_first_chunk() {
        let content_bytes = usize::from(u16::from_be_bytes([high, low])).min(rest.len());
        if kind == FASTCGI_STDOUT {
            output.extend_from_slice(&rest[..content_bytes]);
        }
        records = rest.get(content_bytes + usize::from(padding)..).unwrap_or_default();
    }
    output
}

/// The key less a final `$slice_range` (`bytes=N-M`) and one separator before it: what all slices of a URL share.
///
/// A range straight after `?` or `&` is the URL's own query, and stays. Any other goes, even if the URL itself ends in
/// it, so that a URL and the keys of its slices always give the same result.
pub(crate) fn whole_url(mut key: &[u8]) -> &[u8] {
    loop {
        key = match strip_range(key) {
            None | Some([] | [.., b'?' | b'&']) => return key,
            Some([url @ .., b' ' | b'#' | b'|' | b':']) | Some(url) => url,
        };
    }
}

fn strip_range(key: &[u8]) -> Option<&[u8]> {
    strip_number(strip_number(key)?.strip_suffix(b"-")?)?.strip_suffix(b"bytes=")
}

fn strip_number(text: &[u8]) -> Option<&[u8]> {
    let digits = text.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    (digits > 0).then(|| &text[..text.len() - digits])
}
