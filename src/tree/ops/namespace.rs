//! Creating, renaming and removing names. Each happens in one hold of the lock, so it falls within one commit.

use super::store_full;
use crate::error::{Error, Result};
use crate::store::EvictionState;
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key};
use crate::store::meta::{Meta, Pin};
use crate::store::record::Head;
use crate::tree::drafts::Draft;
use crate::tree::drafts::body::Body;
use crate::tree::events::{Event, Loss};
use crate::tree::eviction::space::Need;
use crate::tree::inode_refs::Flag;
use crate::tree::nodes::DirectoryNode;
use crate::tree::{Caller, Stat, Tree};

/// Anything but a directory.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NewFile<'a> {
    /// The type and the permissions.
    pub mode: u32,
    pub rdev: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

/// What a rename does about something that has the new name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replace {
    Yes,
    No,
    Exchange,
}

/// A directory and a name in it.
pub(crate) type Name<'a> = (Ino, &'a [u8]);

impl Tree {
    /// A directory that can take a new name.
    pub(super) fn live_directory(&mut self, ino: Ino) -> Result<&DirectoryNode> {
        Some(self.directory(ino)?).filter(|node| !node.removed).ok_or(Error::plain(libc::ENOENT))
    }

    fn vacant_key(&mut self, parent: Ino, name: &[u8]) -> Result<Key> {
        if let Some(ino) = self.resolve_for_reuse(parent, name)? {
            self.release_if_idle(ino);
            return Err(Error::plain(libc::EEXIST));
        }
        self.key(parent, name)
    }

    pub(super) fn new_meta(&mut self, parent: Ino, name: &[u8], mut mode: u32, caller: Caller) -> Result<Meta> {
        let now = self.config.clock.now();
        let above = &self.live_directory(parent)?.record.meta;
        let inherits_group = above.mode & libc::S_ISGID != 0;
        if inherits_group && mode & libc::S_IFMT == libc::S_IFDIR {
            mode |= libc::S_ISGID;
        }
        Ok(Meta::new(parent, name, mode, (caller.uid, if inherits_group { above.gid } else { caller.gid }), now))
    }

    /// Creates a file, and takes a reference to it.
    pub(crate) fn create(&mut self, parent: Ino, name: &[u8], file: NewFile<'_>, caller: Caller) -> Result<Stat> {
        self.admit(Need::Name)?;
        let key = self.vacant_key(parent, name)?;
        let ino = self.new_file(parent, name, file, caller)?;
        self.events.record(Event::Named(key));
        self.nodes.give_name(ino, key);
        self.touch_directory(parent)?;
        self.note_rewritten(ino)?;
        if file.mode & libc::S_IFMT != libc::S_IFREG {
            self.mark_ready(ino);
        }
        self.hold(ino)
    }

    /// A file that is made for this name, but does not have it yet.
    pub(super) fn new_file(&mut self, parent: Ino, name: &[u8], file: NewFile<'_>, caller: Caller) -> Result<Ino> {
        let mut meta = Meta { rdev: file.rdev, ..self.new_meta(parent, name, file.mode, caller)? };
        self.inherit(&mut meta)?;
        meta.pin = self.pin_for(&meta)?;
        if meta.is_pinned() {
            self.admit_fixed(0)?;
        }
        self.begin_mutation();
        let (ino, checked) = (self.store.new_ino(), self.store.stamp());
        self.invalidator.note_expiry(meta.xattrs().expires, self.config.clock.now());
        self.note_dependent(&meta);
        let burst =
            self.store.layout().geometry.index.prefetch.then(|| self.drafts.join_burst(caller.pid, ino, meta.ctime));
        let head = Head::new(ino, meta, file.target.len() as u64, checked);
        let mut draft =
            Draft::new(head, Body::new(&mut self.store, file.target.to_vec(), &[]), EvictionState::default());
        (draft.written, draft.burst) = (true, burst);
        self.nodes.insert_new(ino, checked);
        self.refs.mark(ino, Flag::Authored);
        self.refs.mark(ino, Flag::Unsynced);
        self.attach_draft(draft);
        self.choose_queue(ino)?;
        self.follow_up_soon(ino);
        Ok(ino)
    }

    /// Creates a directory, and takes a reference to it.
    pub(crate) fn make_directory(&mut self, parent: Ino, name: &[u8], mode: u32, caller: Caller) -> Result<Stat> {
        self.admit(Need::Name)?;
        let key = self.vacant_key(parent, name)?;
        let directory = Directory::new(self.new_meta(parent, name, libc::S_IFDIR | mode & 0o7777, caller)?);
        self.admit_fixed(0)?;
        self.begin_mutation();
        self.events.record(Event::Named(key));
        let ino = self.store.new_ino();
        self.store.add_directory(ino, &directory);
        self.add_directory_node(ino, directory);
        self.count_subdirectory(parent, 1)?;
        self.hold(ino)
    }

    pub(crate) fn unlink(&mut self, parent: Ino, name: &[u8]) -> Result<()> {
        self.admit(Need::Removal)?;
        let ino = self.require(parent, name)?;
        self.prepare_removal(ino)?;
        self.touch_directory(parent)?;
        self.note_changed(ino);
        self.drop_file(ino, Loss::Removed);
        Ok(())
    }

    pub(crate) fn remove_directory(&mut self, parent: Ino, name: &[u8]) -> Result<()> {
        self.admit(Need::Removal)?;
        let ino = self.require(parent, name)?;
        self.require_empty(ino)?;
        self.directory(parent)?;
        self.drop_directory(ino)
    }

    /// Removes an empty directory whose parent is loaded.
    pub(super) fn drop_directory(&mut self, ino: Ino) -> Result<()> {
        let meta = self.directory(ino)?.record.meta.clone();
        self.store.remove_directory(ino, &meta);
        self.nodes.mark_removed(ino);
        self.forget(ino, 0);
        self.count_subdirectory(meta.parent, -1)
    }

    /// Does the reading that `drop_file` would: a file that may be open cannot leave its bytes in a bin.
    pub(super) fn prepare_removal(&mut self, ino: Ino) -> Result<()> {
        let node = self.file(ino)?;
        if node.is_held() && node.stored.is_some_and(|stored| stored.place.span().is_none()) {
            return self.open_draft(ino).or_else(|error| if error.needs_read() { Err(error) } else { Ok(()) });
        }
        Ok(())
    }

    /// Takes a file's name away. Whoever has it open keeps it.
    pub(super) fn drop_file(&mut self, ino: Ino, loss: Loss) {
        let Some(key) = self.nodes.file(ino).and_then(|node| node.key) else { return };
        self.nodes.take_name(ino);
        self.log_file(loss.operation(), ino);
        self.drafts.cancel_ready(ino);
        self.suspect_empty_dir(key.parent);
        _ = self.without_deferring(|tree| tree.prepare_removal(ino));
        let Some(file) = self.loaded(ino) else { return };
        // The kernel knows of an unlink or a rename, and must be told of any other loss.
        let name = (file.is_held() && loss != Loss::Removed).then(|| file.head().meta.name.clone());
        let (needs_version, is_damaged) = (file.is_held() && file.draft.is_none(), file.damaged);
        if let Some(mut stored) = self.nodes.replace_stored(ino, None) {
            if let Some(span) = stored.place.span().filter(|_| needs_version && !is_damaged) {
                self.store.orphan(&mut stored, span);
                self.nodes.replace_stored(ino, Some(stored));
            } else {
                let eviction_state = self.store.eviction_state(&stored);
                self.store.remove(
                    &stored,
                    loss == Loss::Evicted && self.eviction.retention().leaves_ghost(eviction_state.queue),
                );
                // Its bytes cannot be read, but its holders may still ask for its attributes.
                if needs_version {
                    self.attach_draft(Draft::new(
                        Head { extents: Vec::new(), ..stored.head },
                        Body::default(),
                        eviction_state,
                    ));
                }
            }
        }
        self.events.record(Event::Lost(ino, loss));
        if let Some(name) = name {
            self.op.reply_wait.kernel |= loss == Loss::Invalidated && self.kernel.probe(vec![ino]);
            self.kernel.drop_entry(key.parent, &name);
        }
        self.release(ino);
    }

    /// A name in the directory has changed. The new times are saved later, in a batch.
    pub(super) fn touch_directory(&mut self, ino: Ino) -> Result<()> {
        let now = self.now();
        self.directory(ino)?;
        self.nodes.edit_directory(ino, |record| (record.meta.mtime, record.meta.ctime) = (now, now));
        self.nodes.mark_dirty(ino);
        self.op.note_change();
        Ok(())
    }

    pub(super) fn save_times(&mut self, ino: Ino) {
        if self.nodes.directory(ino).is_some_and(|node| node.is_dirty) {
            self.save_directory(ino, |_| {});
        }
    }

    /// Changes a loaded directory in a way that leaves its name and extended attributes alone, and saves it at once.
    pub(super) fn save_directory(&mut self, ino: Ino, change: impl FnOnce(&mut Directory)) {
        let node = self.nodes.edit_directory(ino, change);
        if !node.removed {
            self.store.save_directory(ino, &node.record);
        }
        self.nodes.mark_clean(ino);
    }

    pub(super) fn count_subdirectory(&mut self, parent: Ino, change: i32) -> Result<()> {
        let now = self.now();
        self.directory(parent)?;
        self.save_directory(parent, |record| {
            (record.meta.mtime, record.meta.ctime) = (now, now);
            record.subdirectories = record.subdirectories.saturating_add_signed(change);
            record.has_unindexed = true;
        });
        Ok(())
    }

    pub(super) fn note_unindexed(&mut self, parent: Ino) -> Result<()> {
        if !self.directory(parent)?.record.has_unindexed {
            self.save_directory(parent, |record| record.has_unindexed = true);
        }
        Ok(())
    }

    pub(crate) fn rename(&mut self, from: Name<'_>, to: Name<'_>, replace: Replace) -> Result<()> {
        self.admit(Need::Name)?;
        let source = self.require(from.0, from.1)?;
        let target = self.resolve_for_reuse(to.0, to.1)?;
        match (replace, target) {
            (Replace::No, Some(_)) => return Err(Error::plain(libc::EEXIST)),
            (Replace::Exchange, None) => return Err(Error::plain(libc::ENOENT)),
            (_, Some(target)) if target == source => return Ok(()),
            (Replace::Exchange, Some(other)) => {
                let pins = [self.prepare_move(source, to)?, self.prepare_move(other, from)?];
                self.begin_mutation();
                self.take_name(source)?;
                self.take_name(other)?;
                self.give_name(source, to, pins[0])?;
                self.give_name(other, from, pins[1])?;
                self.log_rename(from, to);
                self.log_rename(to, from);
                self.write_back_if_pinned(source);
                self.write_back_if_pinned(other);
                return Ok(());
            }
            _ => {}
        }
        self.directory(from.0)?;
        self.note_move(source, from, to.0)?;
        self.move_over(source, to, target)?;
        self.log_rename(from, to);
        self.write_back_if_pinned(source);
        Ok(())
    }

    /// Gives `source` the name `to`, in place of `target`, which has it.
    pub(super) fn move_over(&mut self, source: Ino, to: Name<'_>, target: Option<Ino>) -> Result<()> {
        match target {
            Some(target) if self.is_directory(source) => self.require_empty(target)?,
            Some(target) => self.prepare_removal(target)?,
            None => self.events.record(Event::Named(self.store.key(to.0, to.1))),
        }
        let pin = self.prepare_move(source, to)?;
        self.begin_mutation();
        match target {
            Some(target) if self.is_directory(target) => self.drop_directory(target)?,
            Some(target) => self.drop_file(target, Loss::Removed),
            None => {}
        }
        self.take_name(source)?;
        self.give_name(source, to, pin)
    }

    /// Does all that can fail, and returns the pin that goes with the new name.
    fn prepare_move(&mut self, ino: Ino, (parent, name): Name<'_>) -> Result<Pin> {
        self.live_directory(parent)?;
        let old = self.meta(ino)?.clone();
        if self.is_directory(ino) {
            // A purge of a directory goes by where its files are.
            if self.invalidator.log().holds_directories() {
                return Err(Error::MUST_WAIT);
            }
            let mut is_inside = false;
            self.ascend(parent, |above, _| is_inside |= above == ino)?;
            return if is_inside { Err(Error::plain(libc::EINVAL)) } else { Ok(old.pin) };
        }
        let was_pinned = old.is_pinned();
        let pin = self.pin_for(&Meta { parent, name: name.into(), ..old })?;
        if pin != Pin::No && self.is_overflowed(ino) {
            return Err(store_full());
        }
        if pin != Pin::No && !was_pinned {
            let size_bytes = self.file(ino)?.head().size_bytes;
            self.admit_fixed(size_bytes)?;
        }
        self.open_draft(ino).map(|()| pin)
    }

    fn take_name(&mut self, ino: Ino) -> Result<()> {
        self.note_changed(ino);
        if self.is_directory(ino) {
            let meta = self.meta(ino)?.clone();
            self.store.remove_directory(ino, &meta);
            self.nodes.take_name(ino);
            return self.count_subdirectory(meta.parent, -1);
        }
        let Some(key) = self.nodes.take_name(ino) else { return Ok(()) };
        self.remove_stored(ino);
        self.touch_directory(key.parent)
    }

    fn give_name(&mut self, ino: Ino, (parent, name): Name<'_>, pin: Pin) -> Result<()> {
        let (key, now) = (self.store.key(parent, name), self.config.clock.now());
        let rename = |meta: &mut Meta| (meta.parent, meta.name, meta.pin, meta.ctime) = (parent, name.into(), pin, now);
        self.nodes.give_name(ino, key);
        if self.is_directory(ino) {
            let node = self.nodes.edit_directory(ino, |record| rename(&mut record.meta));
            self.store.add_directory(ino, &node.record);
            self.note_changed(ino);
            return self.count_subdirectory(parent, 1);
        }
        rename(&mut self.drafts.get_mut(ino)?.head.meta);
        if self.refs.get(ino).has(Flag::LastingName) {
            self.kernel.drop_entry(parent, name);
        }
        let expires = self.meta(ino)?.xattrs().expires;
        self.invalidator.note_expiry(expires, self.config.clock.now());
        self.op.reply_wait.commit |= self.expires_at_once(expires);
        self.note_rewritten(ino)?;
        self.mark_ready(ino);
        self.follow_up_soon(ino);
        self.touch_directory(parent)
    }
}
