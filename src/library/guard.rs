//! A value that is borrowed from the cache without a copy.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, Range};

use super::Cache;
use crate::store::device::Bytes;

/// A verified value, from [`Cache::get_ref`]. It stays the same whatever happens to its key.
///
/// It holds no lock and no room in the store, but may keep a whole I/O buffer in RAM. To keep many values, use
/// [`Cache::get`].
pub struct Guard<'a> {
    bytes: Bytes,
    range: Range<usize>,
    cache: PhantomData<&'a Cache>,
}

impl Guard<'_> {
    pub(super) fn new(bytes: Bytes, range: Range<usize>) -> Self {
        Self { bytes, range, cache: PhantomData }
    }

    pub(super) fn owning(bytes: Vec<u8>) -> Self {
        let range = 0..bytes.len();
        Self::new(Bytes::Copied(bytes), range)
    }

    pub(super) fn into_vec(self) -> Vec<u8> {
        match self.bytes {
            // A small value does not keep the room of all that was read with it.
            Bytes::Copied(mut bytes) if bytes.capacity() / 2 <= self.range.len() => {
                bytes.truncate(self.range.end);
                bytes.drain(..self.range.start);
                bytes
            }
            bytes => bytes[self.range].to_vec(),
        }
    }
}

impl Deref for Guard<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

impl AsRef<[u8]> for Guard<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Guard").field("len", &self.len()).finish_non_exhaustive()
    }
}
