//! From a name's hash to its sets and its tag.

use std::ops::Range;

use crate::store::ids::Key;
use crate::store::layout::Layout;

/// What an index knows of a slot without reading it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Mark {
    /// Some bits of the name's hash. Zero in an empty slot.
    pub tag: u16,
    /// Two bits for replacement, whose meaning is the index's own.
    pub state: u8,
}

impl Mark {
    pub(super) const STATE_BITS: u32 = 2;

    pub(super) fn pack(self) -> u64 {
        u64::from(self.tag) << Self::STATE_BITS | u64::from(self.state)
    }

    pub(super) fn unpack(bits: u64) -> Self {
        Self { tag: (bits >> Self::STATE_BITS) as u16, state: (bits % (1 << Self::STATE_BITS)) as u8 }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Sets {
    pub count: u64,
    pub ways: u64,
    pub tag_bits: u32,
}

fn scale(fraction: u64, count: u64) -> u64 {
    ((u128::from(fraction) * u128::from(count)) >> 64) as u64
}

impl Sets {
    pub(super) fn new(layout: &Layout, tag_bits: u32) -> Self {
        Self { count: layout.sets(), ways: layout.geometry.index.ways.into(), tag_bits }
    }

    pub(super) fn slot_count(self) -> u64 {
        self.count * self.ways
    }

    pub(super) fn mark_bits(self) -> u32 {
        self.tag_bits + Mark::STATE_BITS
    }

    /// The tag comes from the hash's low bits, because the set comes from its high ones.
    pub(super) fn tag(self, key: Key) -> u16 {
        ((key.hash & 0xff_ffff) % ((1 << self.tag_bits) - 1)) as u16 + 1
    }

    pub(super) fn is_tag(self, tag: u16) -> bool {
        (1..1 << self.tag_bits).contains(&u32::from(tag))
    }

    pub(super) fn first(self, key: Key) -> u64 {
        scale(key.hash << 1, self.count)
    }

    /// A name's second set from its first, and its first from its second. The tag is enough, so a slot can move to its
    /// other set without its head being read.
    pub(super) fn other(self, set: u64, tag: u16) -> u64 {
        (scale(u64::from(tag).wrapping_mul(0x9e37_79b9_7f4a_7c15), self.count) + self.count - set) % self.count
    }

    /// A second set for `key` among `sets`, which hold its first.
    pub(super) fn other_within(self, key: Key, sets: &Range<u64>) -> u64 {
        let part = Self { count: sets.end - sets.start, ..self };
        sets.start + part.other(self.first(key) - sets.start, self.tag(key))
    }

    /// The one or two sets where `key` may be.
    pub(super) fn both(self, key: Key) -> impl Iterator<Item = u64> + use<> {
        let first = self.first(key);
        std::iter::once(first).chain(Some(self.other(first, self.tag(key))).filter(|&second| second != first))
    }

    pub(super) fn slots(self, set: u64) -> Range<u64> {
        set * self.ways..(set + 1) * self.ways
    }
}
