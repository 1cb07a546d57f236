//! RAM as a device, for a store that ends with its process.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use memmap2::MmapMut;
use parking_lot::RwLock;

use super::{Buffer, Bytes, Device};

const PART_BYTES: usize = 1 << 20;

/// A part is `None` until it is written. While a reader shares it, a write replaces it by a copy.
type Part = RwLock<Option<Arc<Buffer>>>;

pub(crate) struct MemoryDevice {
    parts: Vec<Part>,
    len_bytes: u64,
}

impl MemoryDevice {
    pub(crate) fn new(len_bytes: u64) -> io::Result<Self> {
        let all_bytes = usize::try_from(len_bytes).map_err(|_| io::ErrorKind::OutOfMemory)?;
        // This checks that the whole would fit. The kernel would grant the small parts whatever their sum.
        MmapMut::map_anon(all_bytes)?;
        Ok(Self { parts: (0..all_bytes.div_ceil(PART_BYTES)).map(|_| Part::default()).collect(), len_bytes })
    }

    /// The parts that a range touches, each with its share of the range.
    fn shares(&self, offset: u64, len_bytes: usize) -> io::Result<impl Iterator<Item = (&Part, Range<usize>)>> {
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
        for (part, range) in self.shares(offset, buffer.len())? {
            let share = buffer.split_off_mut(..range.len()).expect("the shares add up to the buffer");
            match &*part.read() {
                Some(bytes) => share.copy_from_slice(&bytes[range]),
                None => share.fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.shares(offset, bytes.len())?.try_for_each(|(part, range)| {
            let mut part = part.write();
            if part.as_mut().and_then(Arc::get_mut).is_none() {
                let mut fresh = Buffer::resident(PART_BYTES)?;
                part.iter().for_each(|lent| fresh.copy_from_slice(lent));
                *part = Some(Arc::new(fresh));
            }
            let own = part.as_mut().and_then(Arc::get_mut).expect("nothing is lent while the part is locked");
            io::Read::read_exact(&mut bytes, &mut own[range])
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

    fn lend(&self, offset: u64, len_bytes: usize) -> Option<Bytes> {
        let whole = self.shares(offset, len_bytes).ok()?.next().filter(|(_, range)| range.len() == len_bytes);
        whole.and_then(|(part, range)| Some(Bytes::Shared(part.read().clone()?, range))).or_else(|| {
            let mut bytes = vec![0; len_bytes];
            self.read(offset, &mut bytes).ok().map(|()| Bytes::Copied(bytes))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_may_cross_from_one_part_to_the_next() {
        let (device, edge) = (MemoryDevice::new(PART_BYTES as u64 + 3).unwrap(), PART_BYTES as u64);
        assert_eq!(*device.lend(edge, 3).unwrap(), [0; 3]);
        device.write(edge - 2, b"abcde").unwrap();
        let mut bytes = [9; 5];
        device.read(edge - 3, &mut bytes).unwrap();
        assert_eq!((&bytes, &*device.lend(edge - 1, 4).unwrap()), (b"\0abcd", &b"bcde"[..]));
        assert!(device.write(edge, b"abcd").is_err() && device.lend(edge, 4).is_none());
    }

    #[test]
    fn what_is_lent_stays_as_it_was() {
        let device = MemoryDevice::new(PART_BYTES as u64).unwrap();
        device.write(7, b"first").unwrap();
        let lent = device.lend(7, 5).unwrap();
        device.write(9, b"ft").unwrap();
        assert!(matches!(lent, Bytes::Shared(..)));
        assert_eq!((&*lent, &*device.lend(7, 5).unwrap()), (&b"first"[..], &b"fiftt"[..]));
    }
}
