//! The last few heads that came from the disk with a body in them, kept for the read that follows a lookup.
//!
//! The read cache has the same bytes, but what comes out of it must be copied, verified and decoded again, since the
//! kernel may have taken its pages. These are in ordinary memory, and were verified a moment ago. An address names a
//! segment's generation, so the record at an address never changes, and nothing here needs invalidating.

use std::collections::VecDeque;
use std::sync::Arc;

use super::backing::{HeadRecord, Place, Stored};
use super::device::Bytes;
use super::ids::{Ino, Span};

/// This is enough for as many programs between their open and their read. Any more are served by the read cache.
const MAX_HEADS: usize = 16;
/// A head keeps its whole buffer alive, so one that lies in a large read or write is not kept.
const MAX_BUFFER_BYTES: usize = 48 << 10;

struct RecentHead {
    span: Span,
    ino: Ino,
    inline_body: Bytes,
}

#[derive(Default)]
pub(crate) struct RecentHeads {
    oldest_first: VecDeque<RecentHead>,
}

impl RecentHeads {
    /// Keeps the inline body of `record` without copying it. A head in a bin is left out, because bins are overwritten.
    pub(super) fn remember(&mut self, place: Place, record: &HeadRecord) {
        let (Some(span), Bytes::Shared(buffer, range)) = (place.span(), &record.bytes) else { return };
        if record.inline.is_empty() || buffer.ram_bytes() > MAX_BUFFER_BYTES {
            return;
        }
        if self.oldest_first.len() == MAX_HEADS {
            self.oldest_first.pop_front();
        }
        let body = range.start + record.inline.start..range.start + record.inline.end;
        let inline_body = Bytes::Shared(Arc::clone(buffer), body);
        self.oldest_first.push_back(RecentHead { span, ino: record.head.ino, inline_body });
    }

    /// Removes and returns the verified inline body of `stored`, if it is here.
    pub(super) fn take_inline_body(&mut self, stored: &Stored) -> Option<Bytes> {
        let wanted = (stored.place.span()?, stored.head.ino, stored.inline_bytes as usize);
        let nth = self.oldest_first.iter().position(|head| (head.span, head.ino, head.inline_body.len()) == wanted)?;
        self.oldest_first.remove(nth).map(|head| head.inline_body)
    }
}
