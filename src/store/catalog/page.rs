//! Pages of a run, and the spelling of rows that they share with the journal.
//!
//! ```text
//! | checksum 8 | length of the rows 4 | rows | zeros to a whole block |
//! ```

use serde_bytes::Bytes;

use crate::store::checksum::{CHECKSUM_BYTES, ChecksumSalt, crc};
use crate::store::device::{BLOCK_BYTES, Buffer};

pub(super) const HEADER_BYTES: usize = CHECKSUM_BYTES + 4;
/// Bounds how much larger a page gets when it is spelled out.
pub(super) const MAX_SHARED_BYTES: usize = 1024;
const FILTER_BITS_PER_KEY: usize = 8;
const FILTER_PROBES: u64 = 4;

/// A key, and its value or `None` where it was deleted.
pub(super) type Item<'a> = (&'a [u8], Option<&'a [u8]>);

/// Rows as they are written: each key as the length of what it shares with the one before, and the rest.
#[derive(Default)]
pub(super) struct Rows {
    pub bytes: Vec<u8>,
    pub last_key: Vec<u8>,
}

impl Rows {
    pub(super) fn push(&mut self, (key, value): Item<'_>) {
        let shared = key.iter().zip(&self.last_key).take(MAX_SHARED_BYTES).take_while(|(a, b)| a == b).count();
        let row = (shared, Bytes::new(&key[shared..]), value.map(Bytes::new));
        postcard::to_io(&row, &mut self.bytes).expect("a vector grows");
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&key[shared..]);
    }

    /// The length of the page that they make.
    pub(super) fn page_bytes(&self) -> usize {
        (HEADER_BYTES + self.bytes.len()).next_multiple_of(BLOCK_BYTES)
    }

    pub(super) fn to_page(&self, salt: ChecksumSalt) -> Buffer {
        let mut page = Buffer::with_capacity(self.page_bytes());
        page.resize(CHECKSUM_BYTES);
        page.push(&(self.bytes.len() as u32).to_le_bytes());
        page.push(&self.bytes);
        salt.apply(&mut page);
        page.pad_to(BLOCK_BYTES);
        page
    }
}

struct Bounds {
    key_start: u32,
    value_start: u32,
    value_end: Option<std::num::NonZeroU32>,
}

/// A page that was verified and spelled out.
pub(super) struct Page {
    bytes: Vec<u8>,
    rows: Vec<Bounds>,
    /// Its length on the disk.
    pub disk_bytes: usize,
}

impl Page {
    /// The page at the start of `bytes`.
    pub(super) fn decode(bytes: &[u8], salt: ChecksumSalt) -> Option<Self> {
        let len_bytes = HEADER_BYTES + u32::from_le_bytes(*bytes.get(CHECKSUM_BYTES..)?.first_chunk()?) as usize;
        salt.verify(bytes.get(..len_bytes)?)?;
        let mut rest = &bytes[HEADER_BYTES..len_bytes];
        let disk_bytes = len_bytes.next_multiple_of(BLOCK_BYTES);
        let mut page = Self { bytes: Vec::with_capacity(len_bytes * 3 / 2), rows: Vec::new(), disk_bytes };
        let mut last_key = 0..0;
        while !rest.is_empty() {
            let (shared, suffix, value): (usize, &[u8], Option<&[u8]>);
            ((shared, suffix, value), rest) = postcard::take_from_bytes(rest).ok()?;
            let key_start = page.bytes.len();
            (shared <= last_key.len().min(MAX_SHARED_BYTES) && shared + suffix.len() > 0).then_some(())?;
            page.bytes.extend_from_within(last_key.start..last_key.start + shared);
            page.bytes.extend_from_slice(suffix);
            last_key = key_start..page.bytes.len();
            page.bytes.extend_from_slice(value.unwrap_or_default());
            let value_end = value.and_then(|_| std::num::NonZeroU32::new(page.bytes.len() as u32));
            page.rows.push(Bounds { key_start: key_start as u32, value_start: last_key.end as u32, value_end });
        }
        Some(page)
    }

    fn item(&self, row: &Bounds) -> Item<'_> {
        let value_start = row.value_start as usize;
        let value = row.value_end.map(|end| &self.bytes[value_start..end.get() as usize]);
        (&self.bytes[row.key_start as usize..value_start], value)
    }

    pub(super) fn get(&self, nth: usize) -> Option<Item<'_>> {
        self.rows.get(nth).map(|row| self.item(row))
    }

    pub(super) fn items(&self) -> impl Iterator<Item = Item<'_>> {
        self.rows.iter().map(|row| self.item(row))
    }

    /// The number of the first row at or after `key`.
    pub(super) fn seek(&self, key: &[u8]) -> usize {
        self.rows.partition_point(|row| self.item(row).0 < key)
    }

    pub(super) fn ram_bytes(&self) -> usize {
        128 + self.bytes.capacity() + self.rows.capacity() * size_of::<Bounds>()
    }
}

/// What stands for a key in a filter. The CRC of similar keys is too regular without the multiplication.
pub(super) fn fingerprint(key: &[u8]) -> u64 {
    let mixed = crc(key).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ mixed >> 29
}

fn filter_bits(fingerprint: u64, len_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let bit = move |probe: u64| ((fingerprint & 0xffff_ffff) + probe * (fingerprint >> 32)) as usize % (len_bytes * 8);
    (0..FILTER_PROBES).map(bit).map(|bit| (bit / 8, 1 << (bit % 8)))
}

/// A Bloom filter of a leaf's keys. It is kept in the page above, so it takes no RAM of its own.
pub(super) fn filter(fingerprints: &[u64]) -> Vec<u8> {
    let mut filter = vec![0; (fingerprints.len() * FILTER_BITS_PER_KEY).div_ceil(8)];
    for &fingerprint in fingerprints {
        filter_bits(fingerprint, filter.len()).for_each(|(byte, mask)| filter[byte] |= mask);
    }
    filter
}

pub(super) fn may_contain(filter: &[u8], key: &[u8]) -> bool {
    !filter.is_empty() && filter_bits(fingerprint(key), filter.len()).all(|(byte, mask)| filter[byte] & mask != 0)
}
