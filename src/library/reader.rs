//! Reading a value in parts.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};

use super::{Cache, Held};
use crate::error::{Error, Result};
use crate::store::record::PIECE_BYTES;
use crate::tree::{Reading, STEP_BYTES, Stat};

/// An open value, from [`Cache::reader`]. It stays readable through replacement, removal and eviction, and keeps its
/// room in the store until it is dropped.
///
/// It is buffered. A read that meets damage on the disk fails, and the key loses its value.
pub struct Reader<'a> {
    held: Held<'a>,
    size_bytes: u64,
    position: u64,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

impl<'a> Reader<'a> {
    /// Takes over a reference to the file.
    pub(super) fn new(cache: &'a Cache, stat: &Stat) -> Self {
        let held = Held { cache, ino: stat.ino };
        Self { held, size_bytes: stat.size_bytes, position: 0, buffer: Vec::new(), buffer_offset: 0 }
    }

    /// The size of the whole value.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub(super) fn into_vec(self) -> Result<Vec<u8>> {
        let mut value = Vec::new();
        value
            .try_reserve_exact(usize::try_from(self.size_bytes).unwrap_or(usize::MAX))
            .map_err(|_| Error::new(libc::ENOMEM, "the value does not fit in memory; read it with Cache::reader"))?;
        for offset in (0..self.size_bytes).step_by(STEP_BYTES) {
            value.extend_from_slice(&self.fetch(offset, STEP_BYTES)?);
        }
        Ok(value)
    }

    fn fetch(&self, offset: u64, len_bytes: usize) -> Result<Vec<u8>> {
        let mut reading = Reading::new(self.held.ino, offset, len_bytes, 0);
        self.held.cache.engine.mutate(|tree| tree.serve(&mut reading))
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if out.is_empty() || self.position >= self.size_bytes {
            return Ok(0);
        }
        let buffered = self.buffer_offset..self.buffer_offset + self.buffer.len() as u64;
        if !buffered.contains(&self.position) {
            // The steps grow for as long as the reading is in order.
            let ahead_bytes = if self.position == buffered.end { 2 * self.buffer.len() } else { 0 };
            self.buffer = self.fetch(self.position, out.len().max(ahead_bytes).clamp(PIECE_BYTES, STEP_BYTES))?;
            self.buffer_offset = self.position;
        }
        let len_bytes = (&self.buffer[(self.position - self.buffer_offset) as usize..]).read(out)?;
        self.position += len_bytes as u64;
        Ok(len_bytes)
    }
}

impl Seek for Reader<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(distance) => self.size_bytes.checked_add_signed(distance),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position = position.ok_or(Error::invalid("cannot seek to a negative or overflowing position"))?;
        Ok(self.position)
    }
}

impl fmt::Debug for Reader<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Reader");
        fields.field("size_bytes", &self.size_bytes).field("position", &self.position).finish_non_exhaustive()
    }
}
