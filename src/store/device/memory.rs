//! RAM as a device, for a store that ends with its process.

use std::io;
use std::ops::Range;

use memmap2::MmapMut;
use parking_lot::RwLock;

use super::Device;

/// Takes each page from the kernel when it is first written.
pub(crate) struct MemoryDevice {
    bytes: RwLock<MmapMut>,
    len_bytes: u64,
}

impl MemoryDevice {
    pub(crate) fn new(len_bytes: u64) -> io::Result<Self> {
        let bytes = MmapMut::map_anon(usize::try_from(len_bytes).map_err(|_| io::ErrorKind::OutOfMemory)?)?;
        Ok(Self { bytes: RwLock::new(bytes), len_bytes })
    }

    fn range(&self, offset: u64, len_bytes: u64) -> io::Result<Range<usize>> {
        let outside = || io::Error::other(format!("{len_bytes} bytes at {offset} lie outside the store"));
        let end = offset.checked_add(len_bytes).filter(|&end| end <= self.len_bytes).ok_or_else(outside)?;
        Ok(offset as usize..end as usize)
    }
}

impl Device for MemoryDevice {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let range = self.range(offset, buffer.len() as u64)?;
        buffer.copy_from_slice(&self.bytes.read()[range]);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let range = self.range(offset, bytes.len() as u64)?;
        self.bytes.write()[range].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn allocate(&self, offset: u64, len_bytes: u64) -> io::Result<()> {
        self.range(offset, len_bytes).map(drop)
    }

    fn len_bytes(&self) -> u64 {
        self.len_bytes
    }
}
