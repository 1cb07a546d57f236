//! Where a value lies in the files of a store.

use std::fmt;
use std::os::fd::BorrowedFd;

use nix::errno::Errno;
use nix::sys::uio::pread;

use super::{Cache, Held};
use crate::error::{Error, Result};
use crate::tree::{Anchored, Part};

/// The place of a verified value, from [`Cache::locate`].
///
/// While it lives, the bytes stay where they are, through replacement, removal and eviction. That keeps whole segments
/// of the log from being reused, so drop it once the bytes have been sent.
pub struct Location<'a> {
    cache: &'a Cache,
    descriptors: Vec<BorrowedFd<'a>>,
    parts: Vec<Part>,
    size_bytes: u64,
}

/// A range of a value that lies in one piece in a file.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Extent<'a> {
    /// Open for ordinary, unaligned reads. It is shared, so read at an offset, as `pread` and `sendfile` can.
    pub fd: BorrowedFd<'a>,
    /// Where the range starts in that file.
    pub file_offset: u64,
    /// Where the range starts in the value.
    pub value_offset: u64,
    /// The length of the range.
    pub len_bytes: u64,
}

impl<'a> Location<'a> {
    pub(super) fn find(cache: &'a Cache, name: &[u8]) -> Result<Option<Self>> {
        let descriptors = cache.devices.iter().map(|device| device.descriptor()).collect::<Option<_>>();
        let descriptors = descriptors
            .ok_or(Error::new(libc::EOPNOTSUPP, "a cache on memory alone has no file to locate in; use get_ref"))?;
        let anchored = cache.engine.mutate(|tree| tree.anchor_object(name))?;
        let Some(Anchored { stat, parts, is_written }) = anchored else { return Ok(None) };
        let held = Held { cache, ino: stat.ino };
        let location = Self { cache, descriptors, parts, size_bytes: stat.size_bytes };
        if !is_written {
            cache.engine.write_out();
        }
        if location.is_sound()? {
            return Ok(Some(location));
        }
        cache.engine.maintain(|tree| tree.drop_damaged_object(held.ino));
        Ok(None)
    }

    /// Reads through the descriptors that are given out, so the caller finds the same bytes in the page cache.
    fn is_sound(&self) -> Result<bool> {
        let mut checksummed = Vec::new();
        for part in &self.parts {
            checksummed.resize(part.len_bytes, 0);
            match pread(self.descriptors[part.spot.disk], &mut checksummed, part.spot.offset as _) {
                Ok(len_bytes) if len_bytes == part.len_bytes && part.salt.verify(&checksummed).is_some() => {}
                Ok(_) | Err(Errno::EIO) => return Ok(false),
                Err(errno) => return Err(Error::io("cannot read the store", &errno.into())),
            }
        }
        Ok(true)
    }

    /// The size of the whole value.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// The extents, in the value's order. They cover all of it but the holes of a sparse file written through a mount.
    pub fn extents(&self) -> impl ExactSizeIterator<Item = Extent<'_>> {
        self.parts.iter().map(|part| Extent {
            fd: self.descriptors[part.spot.disk],
            file_offset: part.spot.offset + part.data.start as u64,
            value_offset: part.object_offset,
            len_bytes: part.data.len() as u64,
        })
    }
}

impl Drop for Location<'_> {
    fn drop(&mut self) {
        self.cache.engine.maintain(|tree| tree.unanchor(&self.parts));
    }
}

impl fmt::Debug for Location<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.extents()).finish()
    }
}
