//! The disk, behind a trait so that a test can replace it.

mod buffer;
mod file;
mod memory;

use std::io;
use std::os::fd::BorrowedFd;

pub(crate) use buffer::{Buffer, Bytes};
pub(crate) use file::FileDevice;
pub(crate) use memory::MemoryDevice;

/// The unit of all I/O: offsets, lengths and buffers are multiples of it, as direct I/O needs.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// One file of a store.
///
/// Until `sync` returns, any sector written since the last `sync` may hold its old or its new bytes after a power cut.
pub(crate) trait Device: Send + Sync {
    /// Fills `buffer` from `offset`. What was never written reads as zeros.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes` at `offset`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes every finished write durable.
    fn sync(&self) -> io::Result<()>;

    /// Takes host space for a range of a sparse store, so that writing it later cannot fail for lack of room.
    fn allocate(&self, offset: u64, len_bytes: u64) -> io::Result<()>;

    /// The length of the file.
    fn len_bytes(&self) -> u64;

    /// Whether it is as quick as the read cache, which then keeps no copies of it.
    fn is_memory(&self) -> bool {
        false
    }

    /// Any range of a device that `is_memory`, mostly without a copy. Later writes do not show in it.
    fn lend(&self, _offset: u64, _len_bytes: usize) -> Option<Bytes> {
        None
    }

    /// A descriptor for ordinary reads of the file, if there is a file.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// A descriptor that reads the file with direct I/O, if it can be read so.
    fn direct_descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
