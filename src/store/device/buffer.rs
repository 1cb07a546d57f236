//! Memory that is aligned for direct I/O.

use std::ops::{Deref, DerefMut};

use super::BLOCK_BYTES;

/// Bytes that start on a block boundary and never move.
#[derive(Default)]
pub(crate) struct Buffer {
    /// What lies past `end` is left from an earlier use.
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Buffer {
    /// An empty buffer that can grow to `capacity_bytes`, rounded up to a block.
    pub(crate) fn with_capacity(capacity_bytes: usize) -> Self {
        let mut bytes = Vec::<u8>::with_capacity(capacity_bytes.next_multiple_of(BLOCK_BYTES) + BLOCK_BYTES);
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        bytes.resize(start, 0);
        Self { bytes, start, end: start }
    }

    pub(crate) fn zeroed(len_bytes: usize) -> Self {
        let mut buffer = Self::with_capacity(len_bytes);
        buffer.resize(len_bytes);
        buffer
    }

    /// A copy of `bytes`, padded with zeros to whole blocks.
    pub(crate) fn padded(bytes: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(bytes.len());
        buffer.push(bytes);
        buffer.pad_to(BLOCK_BYTES);
        buffer
    }

    /// How many more bytes fit, with padding to a block.
    pub(crate) fn room_bytes(&self) -> usize {
        (self.bytes.capacity() - self.start) / BLOCK_BYTES * BLOCK_BYTES - self.len()
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.room_bytes(), "an aligned buffer cannot grow");
        self.bytes.truncate(self.end);
        self.bytes.extend_from_slice(bytes);
        self.end += bytes.len();
    }

    /// Adds bytes of no particular value, which the caller overwrites.
    pub(crate) fn extend(&mut self, len_bytes: usize) -> &mut [u8] {
        assert!(len_bytes <= self.room_bytes(), "an aligned buffer cannot grow");
        self.end += len_bytes;
        self.bytes.resize(self.bytes.len().max(self.end), 0);
        &mut self.bytes[self.end - len_bytes..self.end]
    }

    pub(crate) fn resize(&mut self, len_bytes: usize) {
        let used_bytes = self.bytes.len() - self.end;
        let added = self.extend(len_bytes.saturating_sub(self.len()));
        added.iter_mut().take(used_bytes).for_each(|byte| *byte = 0);
        self.end = self.start + len_bytes;
    }

    pub(crate) fn pad_to(&mut self, unit_bytes: usize) {
        self.resize(self.len().next_multiple_of(unit_bytes));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..self.end]
    }
}
