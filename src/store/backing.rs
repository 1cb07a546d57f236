//! The log and the catalog with the reader that serves both: what an index is built on.

use std::ops::Range;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::catalog::{Catalog, Row};
use super::device::Bytes;
use super::disks::Disks;
use super::ids::{Address, Key, Span};
use super::log::Log;
use super::meta::Meta;
use super::read_ahead::ReadAhead;
use super::reader::{Reader, Reuse};
use super::record::{self, HEADER_BYTES, Head};
use crate::error::Result;

/// Where a file's head is, and what leads to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    /// In the log, found through the index.
    Log(Span),
    /// In a slot of the disk table.
    Bin(u64),
    /// In the log, found through the catalog, where no collision can evict it.
    Unindexed(Span),
    /// In the log, found by nobody: the file is open, and has lost its name.
    Orphan(Span),
}

impl Place {
    pub(crate) fn span(self) -> Option<Span> {
        match self {
            Self::Log(span) | Self::Unindexed(span) | Self::Orphan(span) => Some(span),
            Self::Bin(_) => None,
        }
    }
}

/// A version of a file that has a head.
#[derive(Debug, Clone)]
pub(crate) struct Stored {
    pub head: Head,
    pub key: Key,
    pub place: Place,
    pub inline_bytes: u32,
}

/// A head that was read and verified.
pub(crate) struct HeadRecord {
    pub head: Head,
    pub bytes: Bytes,
    pub inline: Range<usize>,
}

pub(crate) struct Backing {
    pub disks: Arc<Disks>,
    pub reader: Reader,
    pub read_ahead: ReadAhead,
    pub log: Log,
    pub catalog: Catalog,
    /// Heads lost to damage whose names may still be listed.
    pub dangling_entries: u64,
    /// How often damage has emptied a slot. Once it has, a loaded file's slot may belong to another file.
    pub lost_heads: u64,
    /// Whether a rebuild is going through the sets, and would miss a head that moved to one that it has passed.
    pub slots_stay: bool,
}

impl Backing {
    pub(crate) fn get<T: DeserializeOwned>(&mut self, row: &Row) -> Result<Option<T>> {
        self.catalog.get(&mut self.reader, row)
    }

    /// Up to `limit` of the rows that start with `prefix`, from `from` on.
    pub(crate) fn scan<T: DeserializeOwned>(
        &mut self,
        prefix: &Row,
        from: &Row,
        limit: usize,
    ) -> Result<Vec<(Row, T)>> {
        self.catalog.scan(&mut self.reader, (prefix, from), limit, super::catalog::decode)
    }

    pub(crate) fn read_log(&mut self, address: Address, len_bytes: usize, reuse: Reuse) -> Result<Bytes> {
        self.log.read(&mut self.reader, address, (len_bytes, len_bytes), reuse)
    }

    /// The head at `address`, in one read if it is no longer than `guess_bytes`. `None` if it is damaged.
    pub(crate) fn read_head(&mut self, address: Address, guess_bytes: usize) -> Result<Option<HeadRecord>> {
        let mut bytes = self.log.read(&mut self.reader, address, (HEADER_BYTES, guess_bytes), Reuse::Likely)?;
        if let Some(len_bytes) = record::claimed_head_bytes(&bytes).filter(|&len_bytes| len_bytes > bytes.len()) {
            bytes = self.read_log(address, len_bytes, Reuse::Likely)?;
        }
        Ok(record::read_head(&bytes, self.disks.salt(address)).map(|(head, inline)| HeadRecord { head, bytes, inline }))
    }

    pub(crate) fn key_of(&self, meta: &Meta) -> Key {
        Key::new(self.disks.secret(), meta.parent, &meta.name)
    }

    pub(crate) fn stored(&mut self, record: HeadRecord, place: Place) -> Stored {
        self.reader.reads.last_found = Some((place, record.bytes, record.inline.clone()));
        Stored {
            key: self.key_of(&record.head.meta),
            head: record.head,
            place,
            inline_bytes: record.inline.len() as u32,
        }
    }

    /// What a record takes of its segment.
    pub(crate) fn footprint_bytes(&self, span: Span) -> u32 {
        self.disks.layout.aligned_bytes(span.len_bytes as usize) as u32
    }

    pub(crate) fn note_lost_head(&mut self) {
        // A lost disk would otherwise log a line for each of its files.
        if self.dangling_entries == 0 {
            log::error!("a record of the store is damaged; its file is dropped");
        }
        self.lost_heads += 1;
        self.dangling_entries = self.dangling_entries.saturating_add(1);
    }
}
