//! Reading the bytes of files.

use std::ops::Range;

use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::reader::Reuse;
use crate::transactions::Operation;
use crate::tree::Tree;
use crate::tree::drafts::Draft;
use crate::tree::events::{Event, Loss};
use crate::tree::inode_refs::Flag;

/// Files up to this size pass through the read cache. Larger ones would flush it.
pub(super) const SMALL_FILE_BYTES: u64 = 256 << 10;

/// One read, over all the rounds that it takes.
pub(crate) struct Reading {
    ino: Ino,
    offset: u64,
    len_bytes: usize,
    reader: u32,
    is_noted: bool,
    has_waited: bool,
}

impl Reading {
    /// `reader` tells those apart who read one file at the same time.
    pub(crate) fn new(ino: Ino, offset: u64, len_bytes: usize, reader: u32) -> Self {
        Self { ino, offset, len_bytes, reader, is_noted: false, has_waited: false }
    }
}

impl Tree {
    pub(crate) fn has_prefetch(&self) -> bool {
        self.prefetcher.has_job()
    }

    /// A client's read, which prefetch and streams learn from.
    pub(crate) fn serve(&mut self, reading: &mut Reading) -> Result<Vec<u8>> {
        self.load_node(reading.ino)?;
        self.note_reading(reading);
        let outcome = self.read(reading.ino, reading.offset, reading.len_bytes);
        if outcome.as_ref().is_err_and(Error::needs_read) && !std::mem::replace(&mut reading.has_waited, true) {
            self.events.record(Event::ReadWait);
        }
        outcome
    }

    /// Up to `len_bytes` from `offset`.
    pub(crate) fn read(&mut self, ino: Ino, offset: u64, len_bytes: usize) -> Result<Vec<u8>> {
        self.load_node(ino)?;
        let bytes = self.read_verified(ino, offset, len_bytes)?;
        self.account_read(ino)?;
        Ok(bytes)
    }

    /// Locates the bytes in the draft or the store, and verifies those from the disk. It does not count as a use.
    pub(super) fn read_verified(&mut self, ino: Ino, offset: u64, len_bytes: usize) -> Result<Vec<u8>> {
        let file = self.file(ino)?;
        if file.damaged {
            return Err(Error::plain(libc::EIO));
        }
        let (size_bytes, was_read) = (file.head().size_bytes, file.refs.has(Flag::Read));
        let len_bytes = size_bytes.saturating_sub(offset).min(len_bytes as u64) as usize;
        let (mut bytes, range) = (Vec::with_capacity(len_bytes), offset..offset + len_bytes as u64);
        let outcome = match (self.drafts.get(ino), self.nodes.stored(ino)) {
            (Some(draft), _) => {
                bytes.resize(len_bytes, 0);
                draft.body.read(&mut self.store, offset, &mut bytes)
            }
            (None, Some(stored)) => {
                if !was_read {
                    self.store.prefetch(stored)?;
                }
                if size_bytes <= SMALL_FILE_BYTES || range.is_empty() {
                    self.store.read_stored(stored, range, &mut bytes, Reuse::Likely)
                } else {
                    self.prefetcher.read(&mut self.store, stored, range, &mut bytes)
                }
            }
            (None, None) => Ok(()),
        };
        outcome.map(|()| bytes).map_err(|error| self.read_failed(ino, error))
    }

    /// The first read since the kernel took a file up is a hit. Later ones may never come here.
    pub(super) fn account_read(&mut self, ino: Ino) -> Result<()> {
        if self.file(ino)?.draft.is_some_and(Draft::is_unfinished) {
            return Ok(());
        }
        self.count_use(ino);
        if !self.refs.mark(ino, Flag::Read) {
            return Ok(());
        }
        self.events.record(Event::Hit);
        self.log_file(Operation::Hit, ino);
        let file = self.file(ino)?;
        if file.head().meta.xattrs().bitrate.is_some()
            && let Some(media) = self.eviction.describe(file.head(), file.stored, self.moment())
        {
            self.eviction.note_viewer(&media, self.moment());
        }
        Ok(())
    }

    /// Reads back a file's head and some of its bytes from `offset`. Returns where to go on, if there are more.
    pub(crate) fn read_back(&mut self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        if self.is_lost(ino)? {
            return Err(Error::plain(libc::EIO));
        }
        if self.loaded(ino).is_none() {
            return Ok(None);
        }
        if let Some(Err(error)) = self.nodes.stored(ino).map(|stored| self.store.head_record(stored)) {
            return Err(self.read_failed(ino, error));
        }
        let len_bytes = self.read_verified(ino, offset, SMALL_FILE_BYTES as usize)?.len() as u64;
        Ok((len_bytes == SMALL_FILE_BYTES).then_some(offset + len_bytes))
    }

    /// Tells the prefetcher of a client's read of a large file, in the first round only.
    fn note_reading(&mut self, reading: &mut Reading) {
        let Some(stored) = self.nodes.stored(reading.ino).filter(|_| self.drafts.get(reading.ino).is_none()) else {
            return;
        };
        let bytes = reading.offset..stored.head.size_bytes.min(reading.offset.saturating_add(reading.len_bytes as u64));
        if !reading.is_noted && !bytes.is_empty() && stored.head.size_bytes > SMALL_FILE_BYTES {
            let (depth, now) = (self.tunable(Tunable::PrefetchDepth), self.now());
            self.prefetcher.on_read(&mut self.store, stored, (reading.reader, bytes), depth, now);
            reading.is_noted = true;
        }
    }

    pub(crate) fn next_prefetch(&mut self) -> Option<(Ino, Range<u64>)> {
        self.prefetcher.next_job()
    }

    pub(crate) fn prefetch(&mut self, ino: Ino, numbers: Range<u64>) -> Result<()> {
        let is_readable = self.loaded(ino).is_some_and(|file| file.draft.is_none() && !file.damaged);
        let Some(stored) = self.nodes.stored(ino).filter(|_| is_readable) else { return Ok(()) };
        self.prefetcher.run_job(&mut self.store, stored, numbers)
    }

    /// Passes on the error of reading a file. If it shows damage, the file is dropped and its descriptors get `EIO`.
    pub(super) fn read_failed(&mut self, ino: Ino, error: Error) -> Error {
        if error.errno() == libc::EIO && self.loaded(ino).is_some() {
            self.nodes.mark_damaged(ino);
            self.drop_file(ino, Loss::Damaged);
        }
        error
    }
}
