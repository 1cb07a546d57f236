//! The two records of the log: heads and chunks.
//!
//! ```text
//! head:  | checksum 8 | kind 1 | length 4 | Head | inline body |
//! chunk: | checksum 8 | kind 1 | length 4 | inode 8 | checksum 8 | up to 32 KiB | checksum 8 | up to 32 KiB | ...
//! ```

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize};

use super::checksum::{CHECKSUM_BYTES, ChecksumSalt};
use super::disks::Disks;
use super::ids::{Address, Ino, Stamp};
use super::meta::Meta;
use crate::policy::resource::Reaccess;

pub(crate) const HEADER_BYTES: usize = CHECKSUM_BYTES + 5;
const CHUNK_HEADER_BYTES: usize = HEADER_BYTES + 8;
/// The data under one checksum, and so the least that a read of a chunk costs.
pub(crate) const PIECE_BYTES: usize = 32 << 10;
/// The largest body that a head holds. A change to the head's attributes writes it again.
pub(crate) const MAX_INLINE_BYTES: usize = 32 << 10;
/// Above the largest chunk of the largest store. It bounds what reading one extent allocates.
pub(crate) const MAX_CHUNK_BYTES: u32 = 64 << 20;

const HEAD: u8 = 0xa1;
const CHUNK: u8 = 0xa2;

/// One version of a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub ino: Ino,
    pub meta: Meta,
    pub size_bytes: u64,
    /// In order, after the inline body. What neither covers is a hole.
    pub extents: Vec<Extent>,
    pub cluster: Option<Cluster>,
    /// The invalidations up to this one have been applied to it.
    pub checked: Stamp,
    /// This counts in generations. Only `--retention resource` keeps it.
    pub reaccess: Option<Reaccess>,
}

impl Head {
    /// Of a file that has nothing in the log yet.
    pub(crate) fn new(ino: Ino, meta: Meta, size_bytes: u64, checked: Stamp) -> Self {
        Self { ino, meta, size_bytes, extents: Vec::new(), cluster: None, checked, reaccess: None }
    }
}

/// Where related files lie around a head. It is only a hint: a wrong one costs a useless read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cluster {
    /// The same for all of them, so that they go to one disk.
    pub home: u16,
    pub behind_bytes: u32,
    pub ahead_bytes: u32,
}

/// A range of a file whose bytes are in one chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub offset: u64,
    pub len_bytes: u32,
    pub chunk: Address,
    /// All the data in the chunk.
    pub chunk_bytes: u32,
    /// The chunk's data before this extent's.
    pub skip_bytes: u32,
}

impl Extent {
    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.len_bytes)
    }

    /// The part that lies within `range`.
    pub(crate) fn slice(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.offset.max(range.start), self.range().end.min(range.end));
        (start < end).then(|| Self {
            offset: start,
            len_bytes: (end - start) as u32,
            skip_bytes: self.skip_bytes + (start - self.offset) as u32,
            ..*self
        })
    }

    /// The room that it takes once copied to a chunk of its own.
    pub(crate) fn footprint_bytes(&self) -> u32 {
        chunk_record_bytes(self.len_bytes as usize) as u32
    }

    /// The numbers of the chunk's pieces that it touches.
    pub(crate) fn pieces(&self) -> Range<usize> {
        self.skip_bytes as usize / PIECE_BYTES..((self.skip_bytes + self.len_bytes) as usize).div_ceil(PIECE_BYTES)
    }

    /// Where a piece and its checksum lie in the chunk.
    pub(crate) fn piece_range(&self, piece: usize) -> Range<usize> {
        let end_bytes = ((piece + 1) * PIECE_BYTES).min(self.chunk_bytes as usize);
        chunk_record_bytes(piece * PIECE_BYTES)..chunk_record_bytes(end_bytes)
    }

    /// Where all its pieces lie in its chunk, with their checksums.
    pub(crate) fn checksummed_range(&self) -> Range<usize> {
        let pieces = self.pieces();
        self.piece_range(pieces.start).start..self.piece_range(pieces.end - 1).end
    }

    /// Which of a piece's data belongs to this extent.
    pub(crate) fn within_piece(&self, piece: usize) -> Range<usize> {
        let (first, skip_bytes) = (piece * PIECE_BYTES, self.skip_bytes as usize);
        skip_bytes.saturating_sub(first)..(skip_bytes + self.len_bytes as usize - first).min(PIECE_BYTES)
    }
}

/// The parts of sorted `extents` within `range`.
pub(crate) fn slices(extents: &[Extent], range: Range<u64>) -> impl Iterator<Item = Extent> {
    let first = extents.partition_point(|extent| extent.range().end <= range.start);
    extents[first..].iter().map_while(move |extent| extent.slice(&range))
}

pub(crate) fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(128)).expect("plain data serialises")
}

/// For the last field of a row that may end before it.
pub(crate) fn or_default<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}

pub(crate) fn encoded_bytes<T: Serialize>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default()).expect("plain data serialises")
}

fn write_header(record: &mut [u8], kind: u8) {
    let len_bytes = record.len() as u32;
    record[CHECKSUM_BYTES] = kind;
    record[CHECKSUM_BYTES + 1..HEADER_BYTES].copy_from_slice(&len_bytes.to_le_bytes());
}

fn read_header(bytes: &[u8]) -> Option<(u8, usize)> {
    let [kind, len @ ..] = *bytes.get(CHECKSUM_BYTES..)?.first_chunk::<5>()?;
    Some((kind, u32::from_le_bytes(len) as usize))
}

/// Fills `record`, which has exactly the room for an encoded head and its inline body.
pub(crate) fn write_head(record: &mut [u8], salt: ChecksumSalt, encoded: &[u8], inline: &[u8]) {
    write_header(record, HEAD);
    let (first, second) = record[HEADER_BYTES..].split_at_mut(encoded.len());
    first.copy_from_slice(encoded);
    second.copy_from_slice(inline);
    salt.apply(record);
}

/// The length that the start of a head claims. Nothing is verified yet.
pub(crate) fn claimed_head_bytes(bytes: &[u8]) -> Option<usize> {
    read_header(bytes).filter(|&(kind, len_bytes)| kind == HEAD && len_bytes > HEADER_BYTES).map(|(_, len)| len)
}

/// The head at the start of `bytes`, and where its inline body lies, which ends the record.
pub(crate) fn read_head(bytes: &[u8], salt: ChecksumSalt) -> Option<(Head, Range<usize>)> {
    let record = bytes.get(..claimed_head_bytes(bytes)?)?;
    salt.verify(record)?;
    let (head, inline) = postcard::take_from_bytes::<Head>(&record[HEADER_BYTES..]).ok()?;
    let mut covered_bytes = inline.len() as u64;
    for extent in &head.extents {
        let in_chunk = extent.skip_bytes.checked_add(extent.len_bytes)? <= extent.chunk_bytes;
        (extent.chunk_bytes <= MAX_CHUNK_BYTES && extent.chunk.offset <= u32::MAX / 2).then_some(())?;
        (in_chunk && extent.len_bytes > 0 && extent.offset >= covered_bytes).then_some(())?;
        covered_bytes = extent.offset.checked_add(extent.len_bytes.into())?;
    }
    (covered_bytes <= head.size_bytes).then_some((head, record.len() - inline.len()..record.len()))
}

pub(crate) fn chunk_record_bytes(data_bytes: usize) -> usize {
    CHUNK_HEADER_BYTES + data_bytes + data_bytes.div_ceil(PIECE_BYTES) * CHECKSUM_BYTES
}

/// The most data that a chunk of `record_bytes` holds.
pub(crate) fn chunk_data_bytes(record_bytes: usize) -> usize {
    let body_bytes = record_bytes.saturating_sub(CHUNK_HEADER_BYTES);
    body_bytes.saturating_sub(body_bytes.div_ceil(PIECE_BYTES + CHECKSUM_BYTES) * CHECKSUM_BYTES)
}

pub(crate) fn write_chunk(record: &mut [u8], disks: &Disks, address: Address, owner: Ino, data: &[u8]) {
    write_header(record, CHUNK);
    record[HEADER_BYTES..CHUNK_HEADER_BYTES].copy_from_slice(&owner.0.to_le_bytes());
    disks.salt(address).apply(&mut record[..CHUNK_HEADER_BYTES]);
    for (nth, piece) in data.chunks(PIECE_BYTES).enumerate() {
        let start = chunk_record_bytes(nth * PIECE_BYTES);
        let checksummed = &mut record[start..][..CHECKSUM_BYTES + piece.len()];
        checksummed[CHECKSUM_BYTES..].copy_from_slice(piece);
        disks.salt(address.plus(start)).apply(checksummed);
    }
}

/// The owner and the length of the chunk whose header starts `bytes`.
pub(crate) fn read_chunk_header(bytes: &[u8], salt: impl FnOnce() -> ChecksumSalt) -> Option<(Ino, usize)> {
    let (_, len_bytes) = read_header(bytes).filter(|&(kind, len)| kind == CHUNK && len > CHUNK_HEADER_BYTES)?;
    let owner = salt().verify(bytes.get(..CHUNK_HEADER_BYTES)?)?.last_chunk()?;
    Some((Ino(u64::from_le_bytes(*owner)), len_bytes))
}
