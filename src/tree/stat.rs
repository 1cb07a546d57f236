//! What `stat` says of a file, and a cache of that for files whose nodes have been dropped.
//!
//! The kernel asks for a cached file's attributes again after it has first read the file, and each time that the file's
//! use is sampled. Without the cache, each of those requests would read the file's head from the disk.

use std::time::Duration;

use crate::store::ids::Ino;
use crate::store::meta::Meta;
use crate::time::Time;

/// The cache is filled with zeros in one go, so a huge `--memory` must not make it huge.
const MAX_SLOTS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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

/// The attributes of an ordinary file. An empty slot has the inode number zero.
#[derive(Clone, Copy, Default)]
struct Slot {
    ino: u64,
    times_nanos: [i64; 3],
    size_bytes: u32,
    mode: u32,
    uid: u32,
    gid: u32,
}

impl Slot {
    /// `None` for the rare file that does not fit, such as a device, or one with holes.
    fn pack(stat: &Stat) -> Option<Self> {
        let [atime, mtime, ctime] = [stat.atime, stat.mtime, stat.ctime].map(|time| time.as_nanos().try_into().ok());
        let Stat { ino, mode, uid, gid, .. } = *stat;
        let size_bytes = stat.size_bytes.try_into().ok()?;
        let slot = Self { ino: ino.0, times_nanos: [atime?, mtime?, ctime?], size_bytes, mode, uid, gid };
        (slot.unpack() == Stat { name_lifetime: None, ..*stat }).then_some(slot)
    }

    fn unpack(self) -> Stat {
        let [atime, mtime, ctime] = self.times_nanos.map(|nanos| Time::from_nanos(nanos.into()));
        let (Self { mode, uid, gid, .. }, size_bytes) = (self, self.size_bytes.into());
        Stat {
            ino: Ino(self.ino),
            mode,
            links: 1,
            uid,
            gid,
            rdev: 0,
            size_bytes,
            data_bytes: size_bytes,
            atime,
            mtime,
            ctime,
            name_lifetime: None,
        }
    }
}

/// A direct-mapped cache. Inode numbers are given out in order, so files of about the same age never collide.
pub(super) struct StatCache {
    /// It is empty until the first node is dropped.
    ///
    /// Invariant 1: a slot is right for as long as its file stays unloaded, since only a loaded file can change.
    slots: Vec<Slot>,
    slot_count: usize,
}

impl StatCache {
    pub(super) fn new(size_bytes: usize) -> Self {
        Self { slots: Vec::new(), slot_count: (size_bytes / size_of::<Slot>()).clamp(1, MAX_SLOTS) }
    }

    fn position(&self, ino: Ino) -> usize {
        (ino.0 % self.slot_count as u64) as usize
    }

    /// It must be called whenever a file is unloaded, as that replaces what was cached of it before.
    pub(super) fn insert(&mut self, stat: &Stat) {
        self.slots.resize(self.slot_count, Slot::default());
        let position = self.position(stat.ino);
        self.slots[position] = Slot::pack(stat).unwrap_or_default();
    }

    /// The answer is right only for an unloaded file. It has no `name_lifetime`.
    pub(super) fn get(&self, ino: Ino) -> Option<Stat> {
        self.slots.get(self.position(ino)).filter(|slot| slot.ino == ino.0).map(|slot| slot.unpack())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::testing::meta;

    #[test]
    fn a_slot_answers_for_its_latest_file_only_and_exactly() {
        let mut cache = StatCache::new(10 * size_of::<Slot>());
        let first = Stat { mtime: Time { secs: -5, nanos: 7 }, ..Stat::new(Ino(3), &meta("a"), 1, 100, 100) };
        cache.insert(&first);
        assert_eq!([cache.get(Ino(3)), cache.get(Ino(13))], [Some(first), None]);
        for unusual in [
            Stat { data_bytes: 0, ..first },
            Stat { size_bytes: 5 << 30, data_bytes: 5 << 30, ..first },
            Stat { atime: Time { secs: i64::MAX, nanos: 0 }, ..first },
        ] {
            cache.insert(&first);
            cache.insert(&unusual);
            assert_eq!(cache.get(Ino(3)), None);
        }
    }
}
