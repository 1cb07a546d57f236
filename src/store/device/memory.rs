//! RAM as a device, for a store that ends with its process.

use std::io;
use std::ops::Range;

use memmap2::{Advice, MmapMut};
use parking_lot::RwLock;

use super::Device;

/// A write holds up only the readers of its own part.
const PART_BYTES: usize = 32 << 20;

/// Takes each page from the kernel when it is first written.
pub(crate) struct MemoryDevice {
    parts: Vec<RwLock<MmapMut>>,
    len_bytes: u64,
}

impl MemoryDevice {
    pub(crate) fn new(len_bytes: u64) -> io::Result<Self> {
        let all_bytes = usize::try_from(len_bytes).map_err(|_| io::ErrorKind::OutOfMemory)?;
        // Small mappings would each be granted, whatever their sum.
        MmapMut::map_anon(all_bytes)?;
        let part = |start: usize| MmapMut::map_anon(PART_BYTES.min(all_bytes - start)).map(RwLock::new);
        Ok(Self { parts: (0..all_bytes).step_by(PART_BYTES).map(part).collect::<io::Result<_>>()?, len_bytes })
    }

    /// The parts that a range touches, each with its share of the range.
    fn shares(
        &self,
        offset: u64,
        len_bytes: usize,
    ) -> io::Result<impl Iterator<Item = (&RwLock<MmapMut>, Range<usize>)>> {
        let outside = || io::Error::other(format!("{len_bytes} bytes at {offset} lie outside the store"));
        let end = offset.checked_add(len_bytes as u64).filter(|&end| end <= self.len_bytes).ok_or_else(outside)?;
        let (start, end) = (offset as usize, end as usize);
        Ok((start / PART_BYTES..end.div_ceil(PART_BYTES)).map(move |nth| {
            (&self.parts[nth], start.saturating_sub(nth * PART_BYTES)..PART_BYTES.min(end - nth * PART_BYTES))
        }))
    }
}

impl Device for MemoryDevice {
    fn read(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        self.shares(offset, buffer.len())?
            .try_for_each(|(part, range)| io::Write::write_all(&mut buffer, &part.read()[range]))
    }

    fn write(&self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.shares(offset, bytes.len())?.try_for_each(|(part, range)| {
            // One call is cheaper than a fault for each page, and holds up no reader. Without it, it is only slower.
            _ = part.read().advise_range(Advice::PopulateWrite, range.start, range.len());
            io::Read::read_exact(&mut bytes, &mut part.write()[range])
        })
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, offset: u64, len_bytes: u64) -> io::Result<()> {
        self.shares(offset, len_bytes as usize).map(drop)
    }

    fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    fn is_memory(&self) -> bool {
        true
    }

    fn copy(&self, offset: u64, len_bytes: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len_bytes);
        self.shares(offset, len_bytes).ok()?.for_each(|(part, range)| bytes.extend_from_slice(&part.read()[range]));
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_may_cross_from_one_part_to_the_next() {
        let (device, edge) = (MemoryDevice::new(PART_BYTES as u64 + 3).unwrap(), PART_BYTES as u64);
        device.write(edge - 2, b"abcde").unwrap();
        let mut bytes = [9; 5];
        device.read(edge - 3, &mut bytes).unwrap();
        assert_eq!((&bytes, device.copy(edge - 1, 4).unwrap()), (b"\0abcd", b"bcde".to_vec()));
        assert!(device.write(edge, b"abcd").is_err() && device.copy(edge, 4).is_none());
    }
}
