//! Getting back the room of pinned files that damage has taken.
//!
//! Only a head says where its file's chunks are, so the chunks of a lost one stay claimed. Cleaning ends such claims,
//! but it never comes to a segment that seems full of pinned bytes. So after the loss of a pinned file, every segment
//! with any is cleaned once.

use serde::{Deserialize, Serialize};

use super::Store;
use super::ids::{Generation, SegmentId};
use super::log::{Role, Segment};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum PinAudit {
    #[default]
    None,
    /// It starts once all the losses are known.
    Due,
    /// The segments that are older than this generation have yet to be cleaned.
    Before(Generation),
}

impl Store {
    pub(crate) fn is_auditing_pins(&self) -> bool {
        match self.totals.pin_audit {
            PinAudit::None => false,
            PinAudit::Due => !self.needs_scrub() && !self.is_rebuilding(),
            PinAudit::Before(_) => !self.is_rebuilding(),
        }
    }

    pub(crate) fn end_pin_audit(&mut self) {
        self.totals.pin_audit = PinAudit::None;
    }

    /// The next segment to clean. The audit ends when there is none.
    pub(crate) fn next_segment_to_audit(&mut self) -> Option<SegmentId> {
        if !self.is_auditing_pins() {
            return None;
        }
        let end = match self.totals.pin_audit {
            PinAudit::Before(end) => end,
            _ => {
                self.backing.log.close_segments();
                self.segments().next_generation
            }
        };
        let to_audit = (0..self.layout().segment_count()).map(SegmentId).find(|&id| {
            let Segment { role, usage, .. } = self.segments().get(id);
            *role == Role::Closed && usage.generation < end && usage.pinned_bytes.min(usage.stored_bytes) > 0
        });
        self.totals.pin_audit = if to_audit.is_some() { PinAudit::Before(end) } else { PinAudit::None };
        to_audit
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Totals;
    use crate::store::catalog::decode;
    use crate::store::record::encode;

    #[test]
    fn totals_may_end_before_it() {
        let without = Totals { files: 7, closed: true, ..Totals::default() };
        let with = Totals { pin_audit: PinAudit::Before(Generation(9)), ..without };
        let bytes = encode(&with);
        assert_eq!([&bytes[..], &bytes[..bytes.len() - 2]].map(|row| decode::<Totals>(row).unwrap()), [with, without]);
    }
}
