//! What files and directories carry beside their contents.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::ids::Ino;
use crate::time::Time;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Meta {
    pub parent: Ino,
    #[serde(with = "serde_bytes")]
    pub name: Box<[u8]>,
    /// The type and the permissions.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub pin: Pin,
    /// Most files have none.
    pub hints: Option<Box<Hints>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Pin {
    No,
    /// Its name matches a pattern of the mount.
    ByName,
    ByAttribute,
}

/// Extended attributes. On a directory, those that the cache understands are defaults for new files.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hints {
    pub group: Option<ByteBuf>,
    /// Attributes that mean nothing to the cache, by their full names.
    pub stored: BTreeMap<ByteBuf, ByteBuf>,
}

static NO_HINTS: Hints = Hints { group: None, stored: BTreeMap::new() };

impl Meta {
    pub(crate) fn new(parent: Ino, name: &[u8], mode: u32, (uid, gid): (u32, u32), now: Time) -> Self {
        let (atime, mtime, ctime) = (now, now, now);
        Self { parent, name: name.into(), mode, uid, gid, rdev: 0, atime, mtime, ctime, pin: Pin::No, hints: None }
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.pin != Pin::No
    }

    /// One of the `S_IF*` values.
    pub(crate) fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub(crate) fn hints(&self) -> &Hints {
        self.hints.as_deref().unwrap_or(&NO_HINTS)
    }

    pub(crate) fn edit_hints<T>(&mut self, edit: impl FnOnce(&mut Hints) -> T) -> T {
        let mut hints = self.hints.take().unwrap_or_default();
        let outcome = edit(&mut hints);
        self.hints = (*hints != NO_HINTS).then_some(hints);
        outcome
    }

    /// The encoded size of the hints.
    pub(crate) fn hint_bytes(&self) -> usize {
        self.hints.as_ref().map_or(0, super::record::encoded_bytes)
    }
}
