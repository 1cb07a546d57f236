//! Reading and changing the bytes of files.

use std::ops::Range;

use super::Tree;
use super::drafts::Draft;
use super::events::{Event, Loss};
use super::eviction::space::Need;
use super::overflowing::Room;
use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::ids::Ino;
use crate::store::index::MAX_USES;
use crate::store::meta::{Pin, Weight};
use crate::store::reader::Reuse;
use crate::transactions::Operation;

/// Files up to this size pass through the memory tier's ring. Larger ones would flush it.
pub(super) const SMALL_FILE_BYTES: u64 = 256 << 10;
/// A chunk's worth of a file that is in more pieces than this is written again as one.
const MAX_FRAGMENTS: usize = 128;

/// What `fallocate` can do. No room is ever set aside: writes evict.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Allocation {
    pub zeroes: bool,
    pub extends: bool,
}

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
        let (size_bytes, was_read) = (file.head().size_bytes, file.refs.was_read);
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
        if self.file(ino)?.draft.is_some_and(Draft::is_unfinished) || !self.refs.mark_read(ino) {
            return Ok(());
        }
        self.events.record(Event::Hit);
        self.log_file(Operation::Hit, ino);
        let file = self.file(ino)?;
        if file.head().meta.hints().bitrate.is_some()
            && let Some(media) = self.eviction.describe(file.head(), file.stored, self.moment())
        {
            self.eviction.note_viewer(&media, self.moment());
        }
        if self.refs.get(ino).authored || !self.eviction.retention().counts_uses() {
            return Ok(());
        }
        if let Ok(draft) = self.drafts.get_mut(ino) {
            draft.standing.uses = (draft.standing.uses + 1).min(MAX_USES);
        }
        if let Some(stored) = self.nodes.stored(ino) {
            self.store.note_use(stored);
        }
        Ok(())
    }

    pub(crate) fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.load_node(ino)?;
        let room = self.admit_write(ino, offset..offset.saturating_add(data.len() as u64))?;
        self.write_admitted(ino, offset, data, room)
    }

    /// Writes only if it merely makes a file that is being written longer, and returns whether it has. Such a write has
    /// nothing to report, so `acknowledge` is called before the bytes are copied and checksummed. If it fails even so,
    /// the file is lost like a damaged one.
    pub(crate) fn append(&mut self, ino: Ino, offset: u64, data: &[u8], acknowledge: impl FnOnce()) -> Result<bool> {
        self.load_node(ino)?;
        self.admit(Need::Data(data.len()))?;
        let fits = offset.saturating_add(data.len() as u64) <= self.tunable(Tunable::MaxObjectSize);
        let (version, node) = (self.invalidator.dependents_version(), self.file(ino)?);
        let is_plain = |draft: &Draft| {
            let is_under_way = draft.is_unfinished() && !draft.is_overflowed() && draft.told_version == Some(version);
            let is_special = draft.head.meta.is_pinned() || draft.head.meta.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
            is_under_way && !is_special && offset == draft.head.size_bytes && !draft.watch.covers(offset)
        };
        if !fits || node.damaged || !node.draft.is_some_and(is_plain) {
            return Ok(false);
        }
        self.begin_mutation();
        acknowledge();
        if let Err(error) = self.write_admitted(ino, offset, data, Room::Store) {
            log::error!("{}", self.read_failed(ino, Error::damaged(format!("a file is dropped: {error}"))));
        }
        Ok(true)
    }

    fn write_admitted(&mut self, ino: Ino, offset: u64, data: &[u8], room: Room) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        if offset == 0 {
            self.note_fresh_start(ino);
        }
        let end = offset.saturating_add(data.len() as u64);
        if room == Room::Overflow {
            self.begin_overflow(ino)?;
        }
        self.rewrite(ino, end, |draft, store| {
            let (to, chunk_bytes) = ((&draft.head, draft.standing.queue), store.layout().chunk_bytes() as u64);
            if room == Room::Overflow {
                draft.body.write_to_overflow(store, offset, data)?;
            } else if data.len() as u64 >= chunk_bytes.min(SMALL_FILE_BYTES) {
                draft.body.write_through(store, to, offset, data)?;
            } else {
                let piece = draft.body.write(store, offset, data);
                if piece.end - piece.start >= chunk_bytes {
                    draft.body.spill(store, to, piece)?;
                }
            }
            draft.head.size_bytes = draft.head.size_bytes.max(end);
            defragment(draft, store, offset..end)
        })?;
        self.recognise(ino, offset)
    }

    /// A write to the file has failed. Unless a write or an `fsync` succeeds before it is closed, it is not kept: it
    /// would be a cut file. A write past the largest size is the writer's own mistake, and loses nothing.
    pub(crate) fn note_failed_write(&mut self, ino: Ino, error: &Error) {
        if self.present_pin(ino).is_ok_and(|pin| pin == Pin::No) {
            // Squid goes on to serve a file that it failed to write.
            if self.config.proxy.is_some() {
                self.drop_file(ino, Loss::Failed);
            } else if error.errno() != libc::EFBIG && self.file(ino).is_ok_and(|node| node.refs.is_unsynced) {
                self.drafts.mark_failed(ino);
            }
        }
    }

    /// The same for pages of a shared mapping, which the kernel never sends again.
    pub(crate) fn note_failed_writeback(&mut self, ino: Ino) {
        if self.present_pin(ino).is_ok_and(|pin| pin == Pin::No) {
            self.drop_file(ino, Loss::Failed);
        }
    }

    pub(super) fn truncate(&mut self, ino: Ino, size_bytes: u64) -> Result<()> {
        let grows = size_bytes > self.file(ino)?.head().size_bytes;
        if size_bytes == 0 {
            self.note_fresh_start(ino);
        }
        self.rewrite(ino, if grows { size_bytes } else { 0 }, |draft, store| {
            draft.body.punch(store, size_bytes..u64::MAX);
            draft.head.size_bytes = size_bytes;
            Ok(())
        })?;
        if size_bytes == 0 { self.restart_recognition(ino) } else { Ok(()) }
    }

    pub(crate) fn allocate(&mut self, ino: Ino, range: Range<u64>, how: Allocation) -> Result<()> {
        self.load_node(ino)?;
        self.admit(Need::Name)?;
        let size_bytes = self.file(ino)?.head().size_bytes;
        let new_bytes = if how.extends { size_bytes.max(range.end) } else { size_bytes };
        if new_bytes == size_bytes && !how.zeroes {
            return Ok(());
        }
        self.rewrite(ino, if how.extends { range.end } else { 0 }, |draft, store| {
            draft.head.size_bytes = new_bytes;
            if how.zeroes {
                draft.body.punch(store, range.clone());
            }
            defragment(draft, store, range.start..range.start + 1)
        })
    }

    /// The daemon cannot see a file being closed and opened again, but replacing its first bytes shows a new writer.
    fn note_fresh_start(&mut self, ino: Ino) {
        if let Some(draft) = self.drafts.get_mut(ino).ok().filter(|draft| draft.head.size_bytes > 0) {
            draft.told_version = None;
        }
    }

    /// Changes the contents of a file, which may reach as far as `end`.
    fn rewrite(&mut self, ino: Ino, end: u64, change: impl FnOnce(&mut Draft, &mut Store) -> Result<()>) -> Result<()> {
        self.admit_size(ino, end)?;
        // This may make a draft due, which must be sealed before its contents change.
        if self.drafts.get(ino).is_none() {
            self.validate(ino)?;
        }
        let pin = self.admit_pin(ino, end)?;
        if self.drafts.get(ino).is_some_and(|draft| draft.is_due()) {
            self.seal(ino)?;
        }
        self.open_draft(ino)?;
        self.begin_mutation();
        let now = self.config.clock.now();
        let version = self.invalidator.dependents_version();
        let draft = self.drafts.get_mut(ino)?;
        draft.head.meta.pin = pin;
        if draft.told_version.is_none() && draft.head.meta.hints().wear.worn > Weight(0) {
            draft.head.meta.edit_hints(|hints| hints.wear.worn = Weight(0));
        }
        if draft.told_version != Some(version) {
            self.note_rewritten(ino)?;
        }
        self.drafts.clear_failed(ino);
        self.refs.set_unsynced(ino, true);
        let draft = self.drafts.get_mut(ino)?;
        draft.is_located = false;
        (draft.head.meta.mtime, draft.head.meta.ctime) = (now, now);
        if !std::mem::replace(&mut draft.written, true) {
            self.refs.mark_authored(ino);
            self.probe_soon(ino);
        }
        self.edit(ino, change).map_err(|error| self.read_failed(ino, error))
    }

    /// Reads back a file's head and some of its bytes from `offset`. Returns where to go on, if there are more.
    pub(crate) fn read_back(&mut self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        if self.loaded(ino).is_none() {
            return Ok(None);
        }
        if let Some(Err(error)) = self.nodes.stored(ino).map(|stored| self.store.head_record(stored)) {
            return Err(self.read_failed(ino, error));
        }
        let len_bytes = self.read_verified(ino, offset, SMALL_FILE_BYTES as usize)?.len() as u64;
        Ok((len_bytes == SMALL_FILE_BYTES).then_some(offset + len_bytes))
    }

    /// Hands a file's present contents to the store. A commit makes them durable.
    pub(crate) fn flush(&mut self, ino: Ino) -> Result<()> {
        self.load_node(ino)?;
        self.admit(Need::Name)?;
        if self.loaded(ino).is_none() {
            self.save_times(ino);
            return Ok(());
        }
        if self.file(ino)?.damaged {
            return Err(Error::plain(libc::EIO));
        }
        self.seal_in_group(ino)?;
        self.drafts.clear_failed(ino);
        if self.refs.is_held(ino) {
            self.refs.set_unsynced(ino, false);
        }
        Ok(())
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
}

/// Keeps the extents of a file few enough for its head, by joining those around a change.
fn defragment(draft: &mut Draft, store: &mut Store, changed: Range<u64>) -> Result<()> {
    let (layout, pieces) = (store.layout(), draft.body.piece_count());
    let (cell_bytes, half_limit) = (layout.chunk_bytes() as u64, layout.max_extents() / 2);
    let per_cell = half_limit / layout.max_object_bytes().div_ceil(cell_bytes) as usize;
    let most = if pieces > half_limit { per_cell.clamp(2, MAX_FRAGMENTS) } else { MAX_FRAGMENTS };
    if pieces <= most || draft.is_overflowed() {
        return Ok(());
    }
    for cell in changed.start / cell_bytes..changed.end.div_ceil(cell_bytes) {
        let (count, range) = draft.body.fragments(cell * cell_bytes..(cell + 1) * cell_bytes);
        if count > most {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            draft.body.read(store, range.start, &mut bytes)?;
            draft.body.write_through(store, (&draft.head, draft.standing.queue), range.start, &bytes)?;
        }
    }
    Ok(())
}
