//! The age of the oldest file, from one number for each segment.

use super::Store;
use super::ids::{Address, SegmentId};
use super::meta::Meta;
use crate::time::Time;

impl Store {
    /// A head has been appended at `address`.
    pub(super) fn note_age(&mut self, address: Address, meta: &Meta) {
        let Some(secs) = u32::try_from(meta.ctime.secs).ok().filter(|_| !meta.is_pinned()) else { return };
        self.backing.log.segments.update(address, |segment| {
            let oldest_secs = &mut segment.usage.oldest_secs;
            *oldest_secs = if *oldest_secs == 0 { secs } else { secs.min(*oldest_secs) };
        });
    }

    /// The earliest change time among the files that can be evicted, or that shared a segment with one. A disk table
    /// keeps none.
    pub(crate) fn oldest_change(&self) -> Option<Time> {
        let count = if self.layout().geometry.index.kind.has_table() { 0 } else { self.layout().segment_count() };
        let usages = (0..count).map(|id| self.segments().get(SegmentId(id)).usage);
        let known = usages.filter(|usage| usage.stored_bytes > usage.pinned_bytes && usage.oldest_secs > 0);
        known.map(|usage| Time { secs: usage.oldest_secs.into(), nanos: 0 }).min()
    }
}
