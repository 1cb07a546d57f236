//! Names for files and for places in the log.

use serde::{Deserialize, Serialize};

use super::checksum::Secret;

/// No counter of a store gets this far, so a larger one on the disk is malformed, and sums of them do not overflow.
pub(crate) const MAX_COUNT: u64 = 1 << 61;

/// An inode number. None is ever used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub(crate) const ROOT: Self = Self(1);
}

/// A name in a directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key {
    pub parent: Ino,
    /// Also the name's position in listings, so it is a positive `off_t` past those of `.` and `..`.
    pub hash: u64,
}

impl Key {
    pub(crate) const FIRST_HASH: u64 = 3;

    pub(crate) fn new(secret: &Secret, parent: Ino, name: &[u8]) -> Self {
        Self { parent, hash: (secret.hash(parent.0, name) >> 1).max(Self::FIRST_HASH) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SegmentId(pub u32);

/// The number that a segment gets each time it is filled. These only rise, so they also give the segments' ages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Generation(pub u64);

/// A byte of the log, for as long as its segment is not reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Address {
    pub segment: SegmentId,
    pub generation: Generation,
    pub offset: u32,
}

impl Address {
    pub(crate) fn plus(self, bytes: usize) -> Self {
        Self { offset: self.offset + bytes as u32, ..self }
    }
}

/// A record in the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub address: Address,
    pub len_bytes: u32,
}

/// Numbers the invalidations of a store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp(pub u64);

/// Stands for a data id. If two ids ever shared one, a change to either would invalidate the dependents of both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct IdHash(pub u64);

impl IdHash {
    pub(crate) fn new(secret: &Secret, id: &[u8]) -> Self {
        Self(secret.hash(0, id))
    }
}
