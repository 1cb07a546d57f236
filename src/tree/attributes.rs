//! Extended attributes.

use serde_bytes::{ByteBuf, Bytes};

use super::{Caller, Tree};
use crate::cache::space::Need;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::meta::{Meta, Pin};

const CACHE_PREFIX: &[u8] = b"user.cache.";
/// All the attributes of one file, which its head must have room for.
const MAX_HINT_BYTES: usize = 32 << 10;
const MAX_GROUP_BYTES: usize = 1024;

/// The flags of `setxattr`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SetMode {
    Any,
    Create,
    Replace,
}

/// The attributes that mean something to the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Known {
    Pin,
    Group,
}

const KNOWN: [(&str, Known); 2] = [("pin", Known::Pin), ("group", Known::Group)];

fn known(name: &[u8]) -> Option<Known> {
    let short = name.strip_prefix(CACHE_PREFIX)?;
    KNOWN.iter().find(|(known, _)| known.as_bytes() == short).map(|&(_, known)| known)
}

fn get(meta: &Meta, name: &[u8]) -> Option<Vec<u8>> {
    match known(name) {
        Some(Known::Pin) => meta.is_pinned().then(|| b"1".to_vec()),
        Some(Known::Group) => meta.hints().group.as_ref().map(|group| group.to_vec()),
        None => meta.hints().stored.get(Bytes::new(name)).map(|value| value.to_vec()),
    }
}

fn set(meta: &mut Meta, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    match (known(name), value.map(<[u8]>::trim_ascii)) {
        (Some(Known::Pin), Some(b"1")) => meta.pin = Pin::ByAttribute,
        (Some(Known::Pin), None | Some(b"0")) => meta.pin = Pin::No,
        (Some(Known::Pin), _) => return Err(Error::invalid("user.cache.pin takes 1 or 0")),
        (Some(Known::Group), Some(group)) if !(1..=MAX_GROUP_BYTES).contains(&group.len()) => {
            return Err(Error::invalid(format!("user.cache.group takes 1 to {MAX_GROUP_BYTES} bytes")));
        }
        (Some(Known::Group), group) => meta.edit_hints(|hints| hints.group = group.map(ByteBuf::from)),
        (None, _) if name.starts_with(CACHE_PREFIX) => return Err(Error::invalid("no such user.cache attribute")),
        (None, _) if !name.starts_with(b"user.") => return Err(Error::plain(libc::EOPNOTSUPP)),
        (None, _) => meta.edit_hints(|hints| match value {
            Some(value) => _ = hints.stored.insert(ByteBuf::from(name), ByteBuf::from(value)),
            None => _ = hints.stored.remove(Bytes::new(name)),
        }),
    }
    Ok(())
}

impl Tree {
    pub(crate) fn attribute(&mut self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        get(self.meta(ino)?, name).ok_or(Error::plain(libc::ENODATA))
    }

    /// The names, each ended by a zero byte.
    pub(crate) fn attribute_names(&mut self, ino: Ino) -> Result<Vec<u8>> {
        let meta = self.meta(ino)?;
        let listed = KNOWN.iter().filter(|(_, known)| *known != Known::Pin || meta.pin == Pin::ByAttribute);
        let known =
            listed.map(|(short, _)| [CACHE_PREFIX, short.as_bytes()].concat()).filter(|name| get(meta, name).is_some());
        let stored = meta.hints().stored.keys().map(|name| name.to_vec());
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
        self.admit(if value.is_some() { Need::Name } else { Need::Removal })?;
        let old = self.meta(ino)?.clone();
        let is_allowed = match known(name) {
            Some(Known::Pin) => self.is_privileged(caller.uid),
            Some(_) => caller.uid == 0 || caller.uid == old.uid,
            None => true,
        };
        match (is_allowed, mode, get(&old, name).is_some()) {
            (false, ..) => return Err(Error::plain(libc::EPERM)),
            (_, SetMode::Create, true) => return Err(Error::plain(libc::EEXIST)),
            (_, SetMode::Replace, false) => return Err(Error::plain(libc::ENODATA)),
            _ => {}
        }
        let mut new = old.clone();
        set(&mut new, name, value)?;
        if new.hint_bytes() > MAX_HINT_BYTES {
            return Err(Error::new(libc::ENOSPC, "the attributes of one file can take at most 32K"));
        }
        let mut fixed_bytes = new.hint_bytes().saturating_sub(old.hint_bytes()) as u64;
        if !self.is_directory(ino) {
            new.pin = self.pin_for(&new)?;
            if !old.is_pinned() {
                fixed_bytes = if new.is_pinned() { self.stat(ino)?.data_bytes + 1 } else { 0 };
            }
        }
        if fixed_bytes > 0 {
            self.admit_fixed(fixed_bytes)?;
        }
        self.change_meta(ino, true, |meta| (meta.pin, meta.hints) = (new.pin, new.hints))
    }

    /// Gives a new file the defaults of the directories above it. The nearest wins.
    pub(super) fn inherit(&mut self, meta: &mut Meta) -> Result<()> {
        self.ascend(meta.parent, |_, above| {
            if above.is_pinned() {
                meta.pin = Pin::ByAttribute;
            }
            if let (None, Some(group)) = (&meta.hints().group, &above.hints().group) {
                meta.edit_hints(|hints| hints.group = Some(group.clone()));
            }
        })
    }
}
