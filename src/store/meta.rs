//! What files and directories carry beside their contents.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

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
    pub xattrs: Option<Box<Xattrs>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Pin {
    No,
    /// Its name matches a pattern of the mount.
    ByName,
    ByAttribute,
}

/// Where a value enters the order of eviction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Priority {
    /// It goes before all others.
    Low,
    /// It stays if it is used.
    Normal,
    /// It starts as if it had been used often.
    High,
}

/// How much a change matters, in millionths, so that sums are exact.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Weight(pub u64);

impl Weight {
    pub(crate) const ONE: Self = Self(1_000_000);
}

/// How far changes have brought something toward being invalid.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Staleness {
    /// Without one, any change is enough.
    pub threshold: Option<Weight>,
    pub accumulated: Weight,
}

impl Staleness {
    /// Adds a change, and returns whether the threshold is reached.
    pub(crate) fn add(&mut self, weight: Weight) -> bool {
        self.accumulated.0 = self.accumulated.0.saturating_add(weight.0);
        self.threshold.is_none_or(|threshold| self.accumulated >= threshold)
    }
}

/// Who has declared a dependency. It lasts until each has withdrawn it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    Attribute,
    /// A tag in the proxy's header.
    Proxy,
    Both,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Dependency {
    pub id: ByteBuf,
    pub weight: Weight,
    pub origin: Origin,
}

/// A response depends on this id if some of its headers could not be read. Every change to an id changes this one too.
/// No user can spell it, as it is a zero byte.
pub(crate) const UNREAD_TAGS: &[u8] = b"\0";

impl Dependency {
    /// The path of the file that it names, if it does.
    pub(crate) fn path(&self) -> Option<&[u8]> {
        (self.id.starts_with(b"/") && self.origin != Origin::Proxy).then_some(&self.id)
    }
}

/// Extended attributes. On a directory, those that the cache understands are defaults for new files.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Xattrs {
    pub expires: Option<Time>,
    /// Of a directory only.
    pub ttl: Option<Duration>,
    pub depends: Vec<Dependency>,
    pub staleness: Staleness,
    pub priority: Option<Priority>,
    pub group: Option<ByteBuf>,
    /// Of continuous media, in bits a second. Never zero.
    pub bitrate: Option<u64>,
    /// The key in the proxy's header.
    pub url: Option<ByteBuf>,
    /// When the proxy will have to revalidate it.
    pub stale_at_secs: Option<i64>,
    /// Attributes that mean nothing to the cache, by their full names.
    pub stored: BTreeMap<ByteBuf, ByteBuf>,
}

impl Xattrs {
    /// Puts `new`, whose ids differ, in the place of what `origin` has declared. An attribute's weight beats a tag's.
    pub(crate) fn declare(&mut self, origin: Origin, mut new: Vec<Dependency>) {
        let other = if origin == Origin::Proxy { Origin::Attribute } else { Origin::Proxy };
        let mut kept = std::mem::take(&mut self.depends);
        kept.retain(|old| old.origin != origin);
        kept.iter_mut().for_each(|old| old.origin = other);
        let (attributes, tags) = if origin == Origin::Proxy { (&mut kept, &mut new) } else { (&mut new, &mut kept) };
        let places: HashMap<ByteBuf, usize> = attributes.iter().map(|known| known.id.clone()).zip(0..).collect();
        for tag in tags.drain(..) {
            match places.get(&tag.id) {
                Some(&place) => attributes[place].origin = Origin::Both,
                None => attributes.push(Dependency { weight: Weight::ONE, ..tag }),
            }
        }
        self.depends = std::mem::take(attributes);
    }

    /// Whether a file with these would stay valid through something that ends one with `other`.
    pub(crate) fn outlast(&self, other: &Self) -> bool {
        let bears_more = self.staleness.threshold > other.staleness.threshold
            || self.staleness.accumulated < other.staleness.accumulated;
        other.expires.is_some_and(|end| self.expires.is_none_or(|own| own > end))
            || other.url.is_some() && self.url != other.url
            || bears_more
            || !self.keeps_dependencies_of(other)
    }

    fn keeps_dependencies_of(&self, other: &Self) -> bool {
        if self.depends == other.depends {
            return true;
        }
        let weights: HashMap<&ByteBuf, Weight> = self.depends.iter().map(|new| (&new.id, new.weight)).collect();
        other.depends.iter().all(|old| weights.get(&old.id).is_some_and(|&weight| weight >= old.weight))
    }

    /// The dependencies that users are shown.
    pub(crate) fn shown_depends(&self) -> impl Iterator<Item = &Dependency> {
        self.depends.iter().filter(|dependency| dependency.id != UNREAD_TAGS)
    }

    pub(crate) fn has_unread_tags(&self) -> bool {
        self.depends.iter().any(|dependency| dependency.id == UNREAD_TAGS)
    }

    /// Copies all that decides how long a file stays valid.
    pub(crate) fn take_life_of(&mut self, other: &Self) {
        (self.expires, self.staleness, self.stale_at_secs) = (other.expires, other.staleness, other.stale_at_secs);
        (self.depends, self.url) = (other.depends.clone(), other.url.clone());
    }
}

static NO_XATTRS: std::sync::LazyLock<Xattrs> = std::sync::LazyLock::new(Xattrs::default);

impl Meta {
    pub(crate) fn new(parent: Ino, name: &[u8], mode: u32, (uid, gid): (u32, u32), now: Time) -> Self {
        let (atime, mtime, ctime) = (now, now, now);
        Self { parent, name: name.into(), mode, uid, gid, rdev: 0, atime, mtime, ctime, pin: Pin::No, xattrs: None }
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.pin != Pin::No
    }

    /// One of the `S_IF*` values.
    pub(crate) fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub(crate) fn xattrs(&self) -> &Xattrs {
        self.xattrs.as_deref().unwrap_or(&NO_XATTRS)
    }

    pub(crate) fn edit_xattrs<T>(&mut self, edit: impl FnOnce(&mut Xattrs) -> T) -> T {
        let mut xattrs = self.xattrs.take().unwrap_or_default();
        let outcome = edit(&mut xattrs);
        self.xattrs = (*xattrs != *NO_XATTRS).then_some(xattrs);
        outcome
    }

    /// The encoded size of the extended attributes.
    pub(crate) fn xattr_bytes(&self) -> usize {
        self.xattrs.as_ref().map_or(0, super::record::encoded_bytes)
    }
}
