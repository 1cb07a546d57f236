//! Changing attributes: owners, modes and times, and extended attributes.

use std::fmt::Write;
use std::time::Duration;

use serde_bytes::{ByteBuf, Bytes};

use super::store_full;
use crate::control::words::MAX_IDS_PER_FILE;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::layout::Spot;
use crate::store::meta::{Meta, Origin};
use crate::store::record::encoded_bytes;
use crate::time::Time;
use crate::tree::cache_xattrs::{self, CacheXattr, Texts};
use crate::tree::eviction::space::Need;
use crate::tree::inode_refs::Flag;
use crate::tree::{Caller, Stat, Tree};

/// All the attributes of one file but its tags, which its head must have room for.
const MAX_XATTR_BYTES: usize = 32 << 10;
/// An expiry that is nearer than this is committed before the caller is answered, as the next tick may be too late.
const EXPIRES_AT_ONCE: Duration = Duration::from_millis(900);

/// What `setattr` asks for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SetAttr {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size_bytes: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Clears the set-user-id bit, and the set-group-id bit of what its group can execute.
    pub drops_privilege: bool,
}

impl SetAttr {
    fn mode(&self, old: u32) -> u32 {
        let mode = self.permissions.map_or(old, |permissions| old & libc::S_IFMT | permissions & 0o7777);
        let privilege = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
        if self.drops_privilege { mode & !privilege } else { mode }
    }
}

/// The flags of `setxattr`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SetMode {
    Any,
    Create,
    Replace,
}

/// A response's tags have limits of their own, and share `response_bytes` with its other attributes.
fn check_size(meta: &Meta, response_bytes: usize) -> Result<()> {
    if meta.xattrs().depends.iter().filter(|dependency| dependency.origin != Origin::Proxy).count() > MAX_IDS_PER_FILE {
        return Err(Error::invalid(format!(
            "a file can depend on at most {MAX_IDS_PER_FILE} ids, its directories' included"
        )));
    }
    let tags = meta.xattrs().depends.iter().filter(|dependency| dependency.origin == Origin::Proxy);
    let (all_bytes, tag_bytes) = (meta.xattr_bytes(), tags.map(encoded_bytes).sum::<usize>());
    if all_bytes - tag_bytes > MAX_XATTR_BYTES || all_bytes > response_bytes {
        return Err(Error::new(libc::ENOSPC, "the attributes of one file can take at most 32K"));
    }
    Ok(())
}

impl Tree {
    pub(crate) fn change(&mut self, ino: Ino, change: SetAttr) -> Result<Stat> {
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
        let (change, mode) = (SetAttr { drops_privilege: true, ..SetAttr::default() }, self.meta(ino)?.mode);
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

    pub(crate) fn attribute(&mut self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.load_node(ino)?;
        let now = self.now();
        let value = match CacheXattr::named(name) {
            Some(CacheXattr::Location) if self.loaded(ino).is_some() => Some(self.location(ino)?),
            Some(xattr) => xattr.get(self.meta(ino)?, now),
            None => self.meta(ino)?.xattrs().stored.get(Bytes::new(name)).map(|value| value.to_vec()),
        };
        value.ok_or(Error::plain(libc::ENODATA))
    }

    /// A line for each stretch of a file: its offset in the file, its length, its store file and offset there.
    fn location(&mut self, ino: Ino) -> Result<Vec<u8>> {
        if self.drafts.get(ino).is_some() {
            self.admit(Need::Name)?;
        }
        match self.drafts.get_mut(ino) {
            Ok(draft) if !draft.is_unfinished() => self.write_back_in_group(ino)?,
            // Writing it back would let a crash leave it cut.
            Ok(draft) => draft.is_located = true,
            Err(_) => {}
        }
        if self.drafts.get(ino).is_some() {
            self.edit(ino, |draft, store| draft.spill(store, 0))?;
        }
        let (mut text, draft) = (String::new(), self.drafts.get(ino));
        let mut line =
            |offset, len_bytes, spot: Spot| _ = writeln!(text, "{offset} {len_bytes} {} {}", spot.disk, spot.offset);
        let stored = self.nodes.stored(ino).filter(|_| draft.is_none());
        if let Some(stored) = stored.filter(|stored| stored.inline_bytes > 0) {
            line(0, stored.inline_bytes, self.store.inline_spot(stored)?);
        }
        let drafted = draft.iter().flat_map(|draft| draft.body.extents());
        for extent in stored.iter().flat_map(|stored| &stored.head.extents).chain(drafted) {
            line(extent.offset, extent.len_bytes, self.store.extent_spot(extent));
        }
        Ok(text.into_bytes())
    }

    /// The names, each ended by a zero byte.
    pub(crate) fn attribute_names(&mut self, ino: Ino) -> Result<Vec<u8>> {
        self.load_node(ino)?;
        let now = self.now();
        let meta = self.meta(ino)?;
        let listed =
            CacheXattr::ALL.into_iter().filter(|(_, xattr)| xattr.is_listed(meta) && xattr.get(meta, now).is_some());
        let known = listed.map(|(short, _)| [cache_xattrs::PREFIX, short.as_bytes()].concat());
        let stored = meta.xattrs().stored.keys().map(|name| name.to_vec());
        Ok(known.chain(stored).flat_map(|name| name.into_iter().chain([0])).collect())
    }

    /// Sets an attribute, or with no value removes it.
    pub(crate) fn set_attribute(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: SetMode,
        caller: Caller,
    ) -> Result<()> {
        self.load_node(ino)?;
        self.admit(if value.is_some() { Need::Name } else { Need::Removal })?;
        self.validate(ino)?;
        let (old, xattr, now) = (self.meta(ino)?.clone(), CacheXattr::named(name), self.now());
        let (is_allowed, exists) = match xattr {
            Some(CacheXattr::Pin) => (self.is_privileged(caller.uid), old.is_pinned()),
            Some(xattr) => (caller.uid == 0 || caller.uid == old.uid, xattr.get(&old, now).is_some()),
            None => (true, old.xattrs().stored.contains_key(Bytes::new(name))),
        };
        let mut new = old.clone();
        match (mode, exists, xattr) {
            _ if !is_allowed => return Err(Error::plain(libc::EPERM)),
            (SetMode::Create, true, _) => return Err(Error::plain(libc::EEXIST)),
            (SetMode::Replace, false, _) => return Err(Error::plain(libc::ENODATA)),
            (.., Some(xattr)) => xattr.set(&mut new, value, now)?,
            _ if name.starts_with(cache_xattrs::PREFIX) => return Err(Error::invalid("no such user.cache attribute")),
            _ if !name.starts_with(b"user.") => return Err(Error::plain(libc::EOPNOTSUPP)),
            _ => new.edit_xattrs(|xattrs| match value {
                Some(value) => _ = xattrs.stored.insert(ByteBuf::from(name), ByteBuf::from(value)),
                None => _ = xattrs.stored.remove(Bytes::new(name)),
            }),
        }
        check_size(&new, self.max_response_xattr_bytes())
            .map_err(|error| if xattr.is_some() { Error::invalid(error.to_string()) } else { error })?;
        self.replace_xattrs(ino, &old, new)
    }

    /// Sets several attributes at once, or none if one is bad.
    pub(super) fn set_xattrs(&mut self, ino: Ino, texts: &Texts) -> Result<()> {
        if texts.is_empty() {
            return Ok(());
        }
        let (old, now) = (self.meta(ino)?.clone(), self.now());
        let mut new = old.clone();
        texts.iter().try_for_each(|(xattr, text)| xattr.set(&mut new, Some(text), now))?;
        check_size(&new, self.max_response_xattr_bytes())?;
        self.replace_xattrs(ino, &old, new)
    }

    fn replace_xattrs(&mut self, ino: Ino, old: &Meta, mut new: Meta) -> Result<()> {
        let is_file = !self.is_directory(ino);
        let mut fixed_bytes = new.xattr_bytes().saturating_sub(old.xattr_bytes()) as u64;
        if is_file {
            new.pin = self.pin_for(&new)?;
            if new.is_pinned() && self.is_overflowed(ino) {
                return Err(store_full());
            }
            if !old.is_pinned() {
                fixed_bytes = if new.is_pinned() { self.stat(ino)?.data_bytes + 1 } else { 0 };
            }
        }
        let (before, after) = (old.xattrs(), new.xattrs());
        let has_new_dependencies = is_file && (&before.depends, before.staleness) != (&after.depends, after.staleness);
        if fixed_bytes > 0 || has_new_dependencies && after.depends.iter().any(|dependency| dependency.path().is_some())
        {
            self.admit_fixed(fixed_bytes)?;
        }
        self.change_meta(ino, true, |meta| (meta.pin, meta.xattrs) = (new.pin, new.xattrs.clone()))?;
        if has_new_dependencies {
            self.note_dependencies(&new);
        }
        if is_file && before.priority != after.priority {
            self.choose_queue(ino)?;
        }
        if let Some(expires) = after.expires.filter(|&expires| before.expires.is_none_or(|before| expires < before)) {
            // The kernel would trust the name for longer than it now may.
            self.refs.mark(ino, Flag::LastingName);
            self.kernel.probe(vec![ino]);
            self.kernel.drop_entry(new.parent, &new.name);
            self.op.reply_wait.kernel |= self.expires_at_once(Some(expires));
            self.op.reply_wait.commit |= self.expires_at_once(Some(expires));
            self.invalidator.note_expiry(Some(expires), self.config.clock.now());
        }
        Ok(())
    }

    /// Whether the next tick may be too late to make this expiry durable.
    pub(super) fn expires_at_once(&self, expires: Option<Time>) -> bool {
        expires.is_some_and(|expires| expires.since(self.now()) < EXPIRES_AT_ONCE)
    }

    /// Gives a new file the defaults of the directories above it. Those of an ordinary user, who could remove files with
    /// them, reach only that user's files and the files directly in that user's directories.
    pub(super) fn inherit(&mut self, meta: &mut Meta) -> Result<()> {
        let trusted = [0, self.config.owner_uid, meta.uid, self.meta(meta.parent)?.uid];
        self.ascend(meta.parent, |_, above| cache_xattrs::inherit(meta, above, trusted.contains(&above.uid)))?;
        check_size(meta, self.max_response_xattr_bytes())
    }
}
