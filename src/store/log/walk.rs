//! Finding the records of a closed segment, a window at a time and without the engine's lock.

use crate::store::device::BLOCK_BYTES;
use crate::store::disks::Disks;
use crate::store::ids::{Address, Ino, Span};
use crate::store::reader::{ReadBuffer, ReadRequest};
use crate::store::record::{self, HEADER_BYTES, Head};

pub(crate) enum Record {
    Head { head: Box<Head>, span: Span, inline_bytes: u32 },
    Chunk { owner: Ino },
}

impl Record {
    pub(crate) fn owner(&self) -> Ino {
        match self {
            Self::Head { head, .. } => head.ino,
            Self::Chunk { owner } => *owner,
        }
    }
}

pub(crate) struct Walk<'a> {
    disks: &'a Disks,
    next: Address,
    end: u32,
    window_bytes: usize,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(disks: &'a Disks, start: Address, end: u32, window_bytes: usize) -> Self {
        Self { disks, next: start, end, window_bytes }
    }

    fn read(&self, from: Address, len_bytes: usize) -> ReadBuffer {
        let len_bytes = len_bytes.min((self.end - from.offset) as usize);
        let mut read_buffer =
            ReadRequest { version: from.generation.0, spot: self.disks.spot(from), len_bytes }.perform(self.disks);
        read_buffer.for_read_cache = false;
        read_buffer
    }

    /// The record that starts `bytes`, and its length.
    fn parse(&self, bytes: &[u8]) -> Option<(Record, usize)> {
        let address = self.next;
        if let Some((owner, len_bytes)) = record::read_chunk_header(bytes, || self.disks.salt(address)) {
            return Some((Record::Chunk { owner }, len_bytes));
        }
        let len_bytes = record::claimed_head_bytes(bytes).filter(|&len| len <= (self.end - address.offset) as usize)?;
        let longer = (len_bytes > bytes.len()).then(|| self.read(address, len_bytes));
        let bytes =
            longer.as_ref().map_or(bytes, |read_buffer| &read_buffer.buffer[address.offset as usize % BLOCK_BYTES..]);
        let (head, inline) = record::read_head(bytes, self.disks.salt(address))?;
        let span = Span { address, len_bytes: len_bytes as u32 };
        Some((Record::Head { head: Box::new(head), span, inline_bytes: inline.len() as u32 }, len_bytes))
    }
}

impl Iterator for Walk<'_> {
    /// The records that start in a window, and the window, to copy them from.
    type Item = (Vec<Record>, ReadBuffer);

    fn next(&mut self) -> Option<Self::Item> {
        if self.next.offset >= self.end {
            return None;
        }
        let read_buffer = self.read(self.next, self.window_bytes);
        let first = self.next.offset as usize / BLOCK_BYTES * BLOCK_BYTES;
        let align_bytes = self.disks.layout.geometry.align_bytes as usize;
        let mut records = Vec::new();
        while self.next.offset < self.end
            && let Some(bytes) = read_buffer.buffer.get(self.next.offset as usize - first..)
            && bytes.len() >= HEADER_BYTES
        {
            // Padding and damage are stepped over. No file's contents can pass for a record: they lack the secret.
            let (record, len_bytes) = self.parse(bytes).unzip();
            records.extend(record);
            let left_bytes = (self.end - self.next.offset) as usize;
            self.next = self.next.plus(len_bytes.unwrap_or(1).min(left_bytes).next_multiple_of(align_bytes));
        }
        Some((records, read_buffer))
    }
}
