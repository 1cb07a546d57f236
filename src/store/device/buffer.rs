//! Memory that is aligned for direct I/O.

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapOptions};

use super::BLOCK_BYTES;

const HUGE_PAGE_BYTES: usize = 2 << 20;

enum Memory {
    /// Only as long as it has been used.
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

/// Bytes that start on a block boundary and never move.
pub(crate) struct Buffer {
    /// What lies past `end` is left from an earlier use.
    memory: Memory,
    start: usize,
    end: usize,
    capacity_bytes: usize,
}

impl Default for Buffer {
    fn default() -> Self {
        Self { memory: Memory::Heap(Vec::new()), start: 0, end: 0, capacity_bytes: 0 }
    }
}

impl Buffer {
    /// An empty buffer that can grow to `capacity_bytes`, rounded up to a block.
    pub(crate) fn with_capacity(capacity_bytes: usize) -> Self {
        let capacity_bytes = capacity_bytes.next_multiple_of(BLOCK_BYTES);
        let mut bytes = Vec::<u8>::with_capacity(capacity_bytes + BLOCK_BYTES);
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        bytes.resize(start, 0);
        Self { memory: Memory::Heap(bytes), start, end: start, capacity_bytes }
    }

    /// An empty buffer in one huge page, if the kernel has them and `capacity_bytes` fit. A disk takes it as one piece,
    /// where scattered pages would need several requests.
    pub(crate) fn huge(capacity_bytes: usize) -> Option<Self> {
        let map = (capacity_bytes <= HUGE_PAGE_BYTES).then(|| MmapMut::map_anon(2 * HUGE_PAGE_BYTES))?.ok()?;
        let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
        map.advise_range(Advice::HugePage, start, HUGE_PAGE_BYTES).ok()?;
        Some(Self { memory: Memory::Mapped(map), start, end: start, capacity_bytes: HUGE_PAGE_BYTES })
    }

    /// Zeros in whole blocks, whose pages the kernel gives in one call. That is cheaper than a fault for each.
    pub(super) fn resident(len_bytes: usize) -> io::Result<Self> {
        let map = MmapOptions::new().len(len_bytes).populate().map_anon()?;
        Ok(Self { memory: Memory::Mapped(map), start: 0, end: len_bytes, capacity_bytes: len_bytes })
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
        self.capacity_bytes - self.len()
    }

    pub(crate) fn ram_bytes(&self) -> usize {
        match &self.memory {
            Memory::Heap(bytes) => bytes.len() - self.start,
            Memory::Mapped(_) => self.capacity_bytes,
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.extend(bytes.len()).copy_from_slice(bytes);
    }

    /// Adds bytes of no particular value, which the caller overwrites.
    pub(crate) fn extend(&mut self, len_bytes: usize) -> &mut [u8] {
        assert!(len_bytes <= self.room_bytes(), "an aligned buffer cannot grow");
        let before = self.len();
        self.end += len_bytes;
        if let Memory::Heap(bytes) = &mut self.memory {
            bytes.resize(bytes.len().max(self.end), 0);
        }
        &mut self[before..]
    }

    /// Extends it with zeros, or truncates it.
    pub(crate) fn resize(&mut self, len_bytes: usize) {
        let added_bytes = len_bytes.saturating_sub(self.len());
        let stale_bytes = added_bytes.min(self.ram_bytes() - self.len());
        self.extend(added_bytes)[..stale_bytes].fill(0);
        self.end = self.start + len_bytes;
    }

    pub(crate) fn pad_to(&mut self, unit_bytes: usize) {
        self.resize(self.len().next_multiple_of(unit_bytes));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap(bytes) => &bytes[self.start..self.end],
            Memory::Mapped(map) => &map[self.start..self.end],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(bytes) => &mut bytes[self.start..self.end],
            Memory::Mapped(map) => &mut map[self.start..self.end],
        }
    }
}

/// Bytes that have been read.
pub(crate) enum Bytes {
    Shared(Arc<Buffer>, Range<usize>),
    Copied(Vec<u8>),
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Shared(buffer, range) => &buffer[range.clone()],
            Self::Copied(bytes) => bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_shows_nothing_of_an_earlier_use() {
        for mut buffer in Buffer::huge(2 * BLOCK_BYTES).into_iter().chain([Buffer::with_capacity(2 * BLOCK_BYTES)]) {
            buffer.push(&[7; BLOCK_BYTES + 9]);
            buffer.resize(0);
            buffer.push(b"new");
            buffer.resize(2 * BLOCK_BYTES);
            assert!(buffer.starts_with(b"new") && buffer[3..].iter().all(|&byte| byte == 0));
            assert!(buffer.as_ptr().addr().is_multiple_of(BLOCK_BYTES));
        }
    }
}
