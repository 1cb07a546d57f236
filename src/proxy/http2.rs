//! The headers that nginx stores with `proxy_http_version 2`: the frames as they arrived, up to the end of the headers.
//!
//! nginx allows the origin no dynamic table, so the headers of each response can be decoded alone.

use loona_hpack::Decoder;

use super::MAX_HEADER_BYTES;
use super::headers::{Collector, Tags};

const HEADERS_FRAME: u8 = 1;
const CONTINUATION_FRAME: u8 = 9;

const END_HEADERS_FLAG: u8 = 0x04;
const PADDED_FLAG: u8 = 0x08;
const PRIORITY_FLAG: u8 = 0x20;
const PRIORITY_BYTES: usize = 5;

/// The size that the dynamic table has until an origin has heard from nginx.
const MAX_TABLE_BYTES: usize = 4096;

pub(super) fn tags(frames: &[u8], extra_names: &[String]) -> Tags {
    decode(frames, extra_names).unwrap_or_else(Tags::unreadable)
}

fn decode(frames: &[u8], extra_names: &[String]) -> Option<Tags> {
    let (mut decoder, mut collector, mut decoded_bytes) = (Decoder::new(), Collector::new(extra_names), 0);
    decoder.set_max_allowed_table_size(MAX_TABLE_BYTES);
    for block in header_blocks(frames)? {
        let outcome = decoder.decode_with_cb(&block, |name, value| {
            // One byte can repeat a long header, so the work is bounded by what has been decoded.
            decoded_bytes += name.len() + value.len();
            if decoded_bytes <= MAX_HEADER_BYTES {
                collector.add_header(&name, &value);
            }
        });
        outcome.ok()?;
    }
    (decoded_bytes <= MAX_HEADER_BYTES).then(|| collector.finish())
}

/// There is more than one if an interim response came first. `None` unless there is one and the last is complete.
fn header_blocks(mut frames: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (mut blocks, mut is_complete) = (Vec::new(), false);
    while !frames.is_empty() {
        let &[high, middle, low, kind, flags, ..] = frames.split_off(..9)? else { return None };
        let payload = frames.split_off(..u32::from_be_bytes([0, high, middle, low]) as usize)?;
        match kind {
            HEADERS_FRAME => blocks.push(fragment(payload, flags)?.to_vec()),
            CONTINUATION_FRAME => blocks.last_mut()?.extend_from_slice(payload),
            // A new connection begins with frames of its own, such as SETTINGS.
            _ => continue,
        }
        is_complete = flags & END_HEADERS_FLAG != 0;
    }
    is_complete.then_some(blocks)
}

/// The part of a HEADERS frame that is in HPACK.
fn fragment(mut payload: &[u8], flags: u8) -> Option<&[u8]> {
    let padding_bytes = if flags & PADDED_FLAG != 0 { usize::from(*payload.split_off_first()?) } else { 0 };
    let start = if flags & PRIORITY_FLAG != 0 { PRIORITY_BYTES } else { 0 };
    payload.get(start..payload.len().checked_sub(padding_bytes)?)
}
