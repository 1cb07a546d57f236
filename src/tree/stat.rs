//! Owners, modes, times and sizes.

use std::time::Duration;

use super::Tree;
use super::eviction::space::Need;
use crate::error::Result;
use crate::store::ids::Ino;
use crate::store::meta::Meta;
use crate::time::Time;

const DIRECTORY_BYTES: u64 = 4096;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stat {
    pub ino: Ino,
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size_bytes: u64,
    /// The size without the holes.
    pub data_bytes: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// How long its name may be cached, if not for ever.
    pub name_lifetime: Option<Duration>,
}

impl Stat {
    pub(crate) fn new(ino: Ino, meta: &Meta, links: u32, size_bytes: u64, data_bytes: u64) -> Self {
        let Meta { mode, uid, gid, rdev, atime, mtime, ctime, .. } = *meta;
        Self { ino, mode, links, uid, gid, rdev, size_bytes, data_bytes, atime, mtime, ctime, name_lifetime: None }
    }
}

/// What `setattr` asks for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Change {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size_bytes: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Clears the set-user-id bit, and the set-group-id bit of what its group can execute.
    pub drops_privilege: bool,
}

impl Change {
    fn mode(&self, old: u32) -> u32 {
        let mode = self.permissions.map_or(old, |permissions| old & libc::S_IFMT | permissions & 0o7777);
        let privilege = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
        if self.drops_privilege { mode & !privilege } else { mode }
    }
}

/// What `df` shows.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Usage {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Includes what can be evicted.
    pub available_bytes: u64,
    pub names: u64,
    /// No name is ever refused for lack of a slot.
    pub available_names: u64,
}

impl Tree {
    pub(crate) fn now(&self) -> Time {
        self.config.clock.now()
    }

    pub(crate) fn stat(&mut self, ino: Ino) -> Result<Stat> {
        self.load_node(ino)?;
        let Some(node) = self.loaded(ino) else {
            let node = self.directory(ino)?;
            let links = if node.removed { 0 } else { node.record.subdirectories.saturating_add(2) };
            return Ok(Stat::new(ino, &node.record.meta, links, DIRECTORY_BYTES, 0));
        };
        let head = node.head();
        let data_bytes = match (node.draft, node.stored) {
            (Some(draft), _) => draft.body.data_bytes,
            (None, stored) => {
                let inline_bytes = stored.map_or(0, |stored| stored.inline_bytes);
                head.extents.iter().map(|extent| extent.len_bytes).chain([inline_bytes]).map(u64::from).sum()
            }
        };
        let stat = Stat::new(ino, &head.meta, node.key.is_some().into(), head.size_bytes, data_bytes);
        Ok(Stat { name_lifetime: self.name_lifetime(&head.meta), ..stat })
    }

    pub(crate) fn change(&mut self, ino: Ino, change: Change) -> Result<Stat> {
        let old = self.stat(ino)?;
        let shrinks = change.size_bytes.is_some_and(|size_bytes| size_bytes < old.size_bytes);
        self.admit(if shrinks { Need::Removal } else { Need::Name })?;
        if let Some(size_bytes) = change.size_bytes {
            self.truncate(ino, size_bytes)?;
        }
        let access = (change.mode(old.mode), change.uid.unwrap_or(old.uid), change.gid.unwrap_or(old.gid));
        self.change_meta(ino, access != (old.mode, old.uid, old.gid), |meta| {
            (meta.mode, meta.uid, meta.gid) = access;
            meta.atime = change.atime.unwrap_or(meta.atime);
            meta.mtime = change.mtime.unwrap_or(meta.mtime);
        })?;
        self.stat(ino)
    }

    /// What a write by someone without the privilege to keep them does to the set-id bits.
    pub(crate) fn drop_privilege(&mut self, ino: Ino) -> Result<()> {
        self.load_node(ino)?;
        let (change, mode) = (Change { drops_privilege: true, ..Change::default() }, self.meta(ino)?.mode);
        if change.mode(mode) != mode {
            self.change(ino, change)?;
            self.kernel.drop_attributes(ino);
        }
        Ok(())
    }

    /// Changes the attributes of a file or a directory. See `change_file` for `at_once`.
    pub(super) fn change_meta(&mut self, ino: Ino, at_once: bool, change: impl FnOnce(&mut Meta)) -> Result<()> {
        let now = self.config.clock.now();
        let stamped = |meta: &mut Meta| {
            change(meta);
            meta.ctime = now;
        };
        if self.loaded(ino).is_some() {
            return self.change_file(ino, at_once, stamped);
        }
        let old = self.directory(ino)?.record.meta.clone();
        let node = self.nodes.edit_directory(ino, |record| stamped(&mut record.meta));
        if !node.removed {
            self.store.remove_directory(ino, &old);
            self.store.add_directory(ino, &node.record);
        }
        self.weigh(ino);
        Ok(())
    }

    /// What directories, pinned files and open files take, which no eviction can free.
    pub(super) fn kept_bytes(&self) -> u64 {
        self.space().fixed_bytes() + self.store.segments().held_bytes + self.open_bytes()
    }

    pub(crate) fn usage(&self) -> Usage {
        let (layout, (files, used_bytes)) = (self.store.layout(), self.files_and_bytes());
        let capacity_bytes = layout.capacity_bytes();
        let kept_bytes = self.kept_bytes();
        let available_bytes = if self.space().can_fix(0) { capacity_bytes.saturating_sub(kept_bytes) } else { 0 };
        let available_names = layout.slots().saturating_sub(files).max(layout.slots() / 32).max(1);
        let names = files + self.store.totals().directories + available_names;
        Usage { capacity_bytes, used_bytes: used_bytes.min(capacity_bytes), available_bytes, names, available_names }
    }
}
