//! The superblock: what a file must start or end with to be a part of a store.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::checksum::{ChecksumSalt, crc};
use super::device::{BLOCK_BYTES, Buffer};
use super::geometry::Geometry;
use super::layout::DiskId;

pub(super) const MAGIC: &[u8; 12] = b"hashcachefs\0";
pub(crate) const FORMAT_VERSION: u32 = 2;
/// A store of this format is also one of each later format, so an upgrade changes only the version.
const OLDEST_VERSION: u32 = 1;
/// The magic and the version lie outside the checksum, where every later format keeps them.
const CHECKSUMMED_OFFSET: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Superblock {
    /// Which file of the store this is.
    pub disk: DiskId,
    pub geometry: Geometry,
    pub roster: Roster,
}

/// Which files are the store's. It tells a file that was replaced from its replacement.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Roster {
    /// Of the rosters in a store's files, the one with the most is in force.
    pub replacements: u64,
    /// By `DiskId`.
    pub seats: Vec<Seat>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Seat {
    /// Zero for the file that the store was created with, and random for each replacement.
    pub holder: u64,
    /// Of the path where the file was last opened.
    path_checksum: u64,
}

impl Roster {
    pub(crate) fn replace(&mut self, disk: DiskId, seat: Seat) {
        self.replacements += 1;
        self.seats[disk] = seat;
    }
}

impl Seat {
    pub(crate) fn new(holder: u64, path: &Path) -> Self {
        Self { holder, path_checksum: crc(path.as_os_str().as_bytes()) }
    }

    pub(crate) fn was_at(self, path: &Path) -> bool {
        self == Self::new(self.holder, path)
    }
}

/// Why a block is not a superblock that this program can use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unusable {
    Foreign,
    Version(u32),
    Damaged,
}

/// The version that a block states, whether or not the rest of it is sound.
pub(super) fn version_of(block: &[u8]) -> Option<u32> {
    block.strip_prefix(MAGIC)?.first_chunk().copied().map(u32::from_le_bytes)
}

impl Superblock {
    pub(crate) fn encode(&self) -> Buffer {
        self.encode_as(FORMAT_VERSION)
    }

    pub(super) fn encode_as(&self, version: u32) -> Buffer {
        let mut bytes = [&MAGIC[..], &version.to_le_bytes(), &[0; 8]].concat();
        bytes.extend(postcard::to_stdvec(self).expect("a superblock serialises"));
        let mut block = Buffer::padded(&bytes);
        ChecksumSalt::OPEN.apply(&mut block[CHECKSUMMED_OFFSET..]);
        block
    }

    pub(crate) fn decode(block: &[u8]) -> Result<Self, Unusable> {
        let block = block.get(..BLOCK_BYTES).ok_or(Unusable::Foreign)?;
        match version_of(block).ok_or(Unusable::Foreign)? {
            OLDEST_VERSION..=FORMAT_VERSION => {}
            other => return Err(Unusable::Version(other)),
        }
        ChecksumSalt::OPEN
            .verify(&block[CHECKSUMMED_OFFSET..])
            .and_then(|bytes| postcard::from_bytes::<Self>(bytes).ok())
            .filter(|found| found.geometry.validate().is_ok() && found.disk < found.geometry.disk_bytes.len())
            .filter(|found| found.roster.seats.len() == found.geometry.disk_bytes.len())
            .ok_or(Unusable::Damaged)
    }
}
