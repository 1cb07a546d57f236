//! Objects: the regular files of the root directory, as the library uses them.
//!
//! An object is never changed in place. A new value is a new file that takes the name, so whoever holds the old one
//! keeps it.

use std::ops::Range;

use super::namespace::NewFile;
use crate::control::RemovedCount;
use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::policy::{Queue, Retention};
use crate::store::checksum::{CHECKSUM_BYTES, ChecksumSalt};
use crate::store::device::Bytes;
use crate::store::head_location::HeadLocation;
use crate::store::ids::{Address, Ino, Key};
use crate::store::layout::Spot;
use crate::store::meta::Pin;
use crate::store::record::{Head, MAX_INLINE_BYTES};
use crate::store::{EvictionState, Found, Place};
use crate::transactions::Operation;
use crate::tree::eviction::space::Need;
use crate::tree::inode_refs::Flag;
use crate::tree::{CacheXattr, Caller, Stat, Texts, Tree};

/// The most that is copied for an object in one hold of the lock.
pub(crate) const STEP_BYTES: usize = 256 << 10;
pub(super) const OBJECT: NewFile<'static> = NewFile { mode: libc::S_IFREG | 0o644, rdev: 0, target: &[] };

pub(crate) enum Fetched {
    /// The value is this range of the bytes.
    Whole(Bytes, Range<usize>),
    /// Too large for one step. A reference to it was taken.
    Held(Stat),
}

/// Bytes of the log under one checksum, some of which belong to an object.
pub(crate) struct Part {
    address: Address,
    pub spot: Spot,
    pub len_bytes: usize,
    pub salt: ChecksumSalt,
    /// Which of them are the object's, and where it has them.
    pub data: Range<usize>,
    pub object_offset: u64,
}

/// An object whose parts stay where they are until `unanchor`.
pub(crate) struct Anchored {
    /// A reference to it was taken.
    pub stat: Stat,
    pub parts: Vec<Part>,
    /// Whether all of them have reached their devices.
    pub is_written: bool,
}

impl Tree {
    /// Runs `work` on the object of this name, if there is one, and leaves no idle node behind.
    fn with_object<T>(&mut self, name: &[u8], work: impl FnOnce(&mut Self, Ino) -> Result<T>) -> Result<Option<T>> {
        let Some(ino) = self.resolve(Ino::ROOT, name)? else { return Ok(None) };
        let is_object = self.meta(ino)?.kind() == libc::S_IFREG;
        let outcome = is_object.then(|| work(self, ino)).transpose();
        self.release_if_idle(ino);
        outcome
    }

    /// The same for work that reads. An object that turns out to be damaged has been dropped, so it is a miss.
    fn read_object<T>(&mut self, name: &[u8], work: impl FnOnce(&mut Self, Ino) -> Result<T>) -> Result<Option<T>> {
        let found = self.with_object(name, |tree, ino| match work(tree, ino) {
            Err(error) if error.errno() == libc::EIO => Ok(None),
            outcome => outcome.map(Some),
        })?;
        if !matches!(found, Some(Some(_))) {
            self.account_miss(Ino::ROOT, name);
        }
        Ok(found.flatten())
    }

    pub(crate) fn has_object(&mut self, name: &[u8]) -> Result<bool> {
        Ok(self.with_object(name, |_, _| Ok(()))?.is_some())
    }

    /// Takes a reference to an object.
    pub(crate) fn open_object(&mut self, name: &[u8]) -> Result<Option<Stat>> {
        self.read_object(name, Self::hold)
    }

    /// Without `is_use`, the use has been counted already.
    pub(crate) fn fetch_object(&mut self, name: &[u8], is_use: bool) -> Result<Option<Fetched>> {
        self.read_object(name, |tree, ino| {
            if !is_use {
                tree.refs.mark(ino, Flag::Authored);
            }
            if tree.file(ino)?.head().size_bytes > STEP_BYTES as u64 {
                return tree.hold(ino).map(Fetched::Held);
            }
            let (bytes, range) = match tree.inline_value(ino)? {
                Some(value) => value,
                None => {
                    let bytes = tree.read_verified(ino, 0, STEP_BYTES)?;
                    let range = 0..bytes.len();
                    (Bytes::Copied(bytes), range)
                }
            };
            tree.account_read(ino).map(|()| Fetched::Whole(bytes, range))
        })
    }

    /// A value that is all in its head, in the buffer where the search for its name has just verified it.
    fn inline_value(&mut self, ino: Ino) -> Result<Option<(Bytes, Range<usize>)>> {
        let (None, Some(stored)) = (self.drafts.get(ino), self.nodes.stored(ino)) else { return Ok(None) };
        if u64::from(stored.inline_bytes) != stored.head.size_bytes {
            return Ok(None);
        }
        self.store.prefetch(stored)?;
        Ok(self.store.take_found_record(stored))
    }

    /// Stores a value that is small enough for one step.
    pub(crate) fn put_object(&mut self, name: &[u8], value: &[u8], texts: &Texts, caller: Caller) -> Result<()> {
        self.check_object_size(value.len() as u64)?;
        self.admit(Need::Data(value.len()))?;
        if texts.is_empty() && self.put_plain(name, value, caller)? {
            return Ok(());
        }
        self.replace_object(name, texts, |tree| {
            tree.new_file(Ino::ROOT, name, NewFile { target: value, ..OBJECT }, caller)
        })
    }

    pub(crate) fn check_object_size(&self, size_bytes: u64) -> Result<()> {
        let limit_bytes = self.tunable(Tunable::MaxObjectSize);
        if size_bytes <= limit_bytes {
            return Ok(());
        }
        let limit = crate::units::format_size(limit_bytes);
        Err(Error::new(libc::EFBIG, format!("a value cannot be larger than {limit} here; use a larger store")))
    }

    /// Takes a reference to a new, empty object that nobody else sees until `publish_object`.
    pub(crate) fn begin_object(&mut self, name: &[u8], caller: Caller) -> Result<Ino> {
        self.admit(Need::Name)?;
        let ino = self.new_file(Ino::ROOT, name, OBJECT, caller)?;
        self.hold(ino).map(|stat| stat.ino)
    }

    pub(crate) fn publish_object(&mut self, ino: Ino, name: &[u8], texts: &Texts) -> Result<()> {
        self.admit(Need::Name)?;
        let last = self.store.stamp();
        self.replace_object(name, texts, |_| Ok(ino))?;
        // Without a name it was not checked against the invalidations that came meanwhile.
        let meta = self.file(ino)?.head().meta.clone();
        if !meta.xattrs().depends.is_empty() && self.invalidator.was_overtaken(&meta, ino, last) {
            self.invalidate(ino, false, &RemovedCount::default());
        }
        Ok(())
    }

    /// Gives `name` to the nameless file from `source`, which is called once all reading is done.
    fn replace_object(
        &mut self,
        name: &[u8],
        texts: &Texts,
        source: impl FnOnce(&mut Self) -> Result<Ino>,
    ) -> Result<()> {
        let old = self.resolve(Ino::ROOT, name)?;
        if old.is_some_and(|old| self.is_directory(old)) {
            return Err(Error::new(libc::EISDIR, "a directory made through a mount has this key; use another key"));
        }
        let outcome = old.map_or(Ok(()), |old| self.prepare_removal(old)).and_then(|()| source(self)).and_then(|new| {
            let moved = self.set_xattrs(new, texts).and_then(|()| self.move_over(new, (Ino::ROOT, name), old));
            self.nodes.mark_checked(new, self.store.stamp());
            self.write_back_if_pinned(new);
            self.release(new);
            moved
        });
        old.inspect(|&old| self.release_if_idle(old));
        outcome
    }

    /// Returns whether there is such an object.
    pub(crate) fn set_object_xattrs(&mut self, name: &[u8], texts: &Texts) -> Result<bool> {
        self.admit(Need::Name)?;
        Ok(self.with_object(name, |tree, ino| tree.set_xattrs(ino, texts))?.is_some())
    }

    /// The value of one of an object's attributes.
    pub(crate) fn object_xattr(&mut self, name: &[u8], xattr: CacheXattr) -> Result<Option<Vec<u8>>> {
        let now = self.now();
        Ok(self.with_object(name, |tree, ino| Ok(xattr.get(tree.meta(ino)?, now)))?.flatten())
    }

    /// Returns whether there was such an object.
    pub(crate) fn remove_object(&mut self, name: &[u8]) -> Result<bool> {
        match self.with_object(name, |tree, _| tree.unlink(Ino::ROOT, name)) {
            // Making room for the removal evicted it.
            Err(error) if error.errno() == libc::ENOENT => Ok(false),
            outcome => outcome.map(|removed| removed.is_some()),
        }
    }

    /// Keeps the segments that hold an object from being reused. Nothing is verified yet.
    pub(crate) fn anchor_object(&mut self, name: &[u8]) -> Result<Option<Anchored>> {
        if self.with_object(name, Self::is_all_in_log)? == Some(false) {
            self.admit(Need::Name)?;
        }
        self.read_object(name, |tree, ino| {
            let stat = tree.hold(ino)?;
            let parts = tree.move_to_log(ino).and_then(|()| tree.parts(ino)).inspect_err(|_| {
                tree.forget(ino, 1);
                tree.op.note_restart_point();
            })?;
            tree.account_read(ino)?;
            let mut is_written = true;
            for part in &parts {
                is_written &= tree.store.anchor(part.address, part.len_bytes);
            }
            Ok(Anchored { stat, parts, is_written })
        })
    }

    pub(crate) fn unanchor(&mut self, parts: &[Part]) {
        for part in parts {
            self.store.unanchor(part.address);
        }
    }

    /// Drops an object whose parts have failed their checksums.
    pub(crate) fn drop_damaged_object(&mut self, ino: Ino) {
        // If the head cannot be loaded, the object has gone already.
        _ = self.load_file(ino);
        let error = self.read_failed(ino, Error::damaged("a record of the store is damaged; its file is dropped"));
        log::error!("{error}");
    }

    fn is_all_in_log(&mut self, ino: Ino) -> Result<bool> {
        let node = self.file(ino)?;
        let stored = node.stored.filter(|_| node.draft.is_none());
        Ok(stored.is_some_and(|stored| stored.inline_bytes == 0 || stored.place.span().is_some()))
    }

    /// Takes an object's bytes out of RAM, and out of its bin, which the next name to collide would overwrite.
    fn move_to_log(&mut self, ino: Ino) -> Result<()> {
        if self.is_all_in_log(ino)? {
            return Ok(());
        }
        self.open_draft(ino)?;
        self.begin_mutation();
        self.mark_ready(ino);
        if self.store.layout().geometry.index.kind.has_table() {
            self.edit(ino, |draft, store| draft.spill(store, 0))?;
        }
        self.write_back_in_place(ino)?;
        // Parts that left out the bytes in a bin would be wrong bytes.
        if self.is_all_in_log(ino)? { Ok(()) } else { Err(Error::damaged("a value could not be moved to the log")) }
    }

    /// Of an object that is all in the log, in order.
    fn parts(&mut self, ino: Ino) -> Result<Vec<Part>> {
        let stored = self.file(ino)?.stored.ok_or(Error::plain(libc::EIO))?;
        let disks = self.store.disks();
        let part = |address, len_bytes, data, object_offset| Part {
            address,
            spot: disks.spot(address),
            len_bytes,
            salt: disks.salt(address),
            data,
            object_offset,
        };
        let mut parts = Vec::new();
        if let Some(span) = stored.place.span().filter(|_| stored.inline_bytes > 0) {
            let len_bytes = span.len_bytes as usize;
            parts.push(part(span.address, len_bytes, len_bytes - stored.inline_bytes as usize..len_bytes, 0));
        }
        for extent in &stored.head.extents {
            let mut offset = extent.offset;
            for piece in extent.pieces() {
                let (checksummed, within) = (extent.piece_range(piece), extent.within_piece(piece));
                let data = CHECKSUM_BYTES + within.start..CHECKSUM_BYTES + within.end;
                parts.push(part(extent.chunk.plus(checksummed.start), checksummed.len(), data, offset));
                offset += within.len() as u64;
            }
        }
        if parts.iter().all(|part| self.store.segments().current(part.address).is_some()) {
            return Ok(parts);
        }
        Err(self.read_failed(ino, Error::plain(libc::EIO)))
    }

    /// Whether the store alone knows all about this name, and nobody wants to hear of `operation`.
    fn is_plain(&self, key: Key, operation: Operation) -> bool {
        let is_in_use = self.nodes.by_key(key).or_else(|| self.refs.by_key(key)).is_some();
        !is_in_use && !self.has_pending_changes() && !self.events.transactions().wants(operation)
    }

    pub(crate) fn head_location(&mut self, key: Key) -> Option<HeadLocation> {
        self.is_plain(key, Operation::Hit)
            .then(|| self.store.head_location(key, self.eviction.retention().counts_uses()))?
    }

    /// Returns whether it has stored the value. If not, nothing has changed.
    pub(super) fn put_plain(&mut self, name: &[u8], value: &[u8], caller: Caller) -> Result<bool> {
        let (key, index) = (self.key(Ino::ROOT, name)?, self.store.layout().geometry.index);
        let needs_draft = value.len() > MAX_INLINE_BYTES || index.kind.has_table() || index.prefetch;
        let has_observers = self.eviction.retention() == Retention::Resource || self.store.totals().sources > 0;
        if needs_draft || has_observers || !self.is_plain(key, Operation::Store) {
            return Ok(false);
        }
        let meta = self.new_meta(Ino::ROOT, name, OBJECT.mode, caller)?;
        let root = &self.directory(Ino::ROOT)?.record;
        let (has_defaults, has_unindexed) = (root.meta.xattrs.is_some() || root.meta.is_pinned(), root.has_unindexed);
        if has_defaults || self.pin_for(&meta)? != Pin::No {
            return Ok(false);
        }
        let old = match self.store.find(key, has_unindexed)? {
            None if self.store.collision_victims(key)?.is_empty() => None,
            Some(Found::File(old)) if old.head.meta.name == meta.name && matches!(old.place, Place::Log(_)) => {
                Some(old)
            }
            _ => return Ok(false),
        };
        self.begin_mutation();
        let queue = if self.store.is_ghost(key) { Queue::Main } else { Queue::Probation };
        let head = Head::new(self.store.new_ino(), meta, value.len() as u64, self.store.stamp());
        if let Place::Unindexed(_) =
            self.store.put(head, value, old.as_deref(), EvictionState { queue, uses: 0 })?.place
        {
            self.note_unindexed(Ino::ROOT)?;
        }
        self.touch_directory(Ino::ROOT).map(|()| true)
    }
}
