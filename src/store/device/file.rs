//! A file of the host filesystem as a device.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise};

use super::{BLOCK_BYTES, Buffer, Device};
use crate::sys::extents::is_allocated;

/// Keeps the file out of the page cache, where every hit would be cached a second time.
pub(crate) struct FileDevice {
    file: File,
    reader: File,
    len_bytes: u64,
    direct: bool,
}

impl FileDevice {
    /// `file` is open for reading and writing. `reader` is a separate open of it, which stays buffered.
    pub(crate) fn new(file: File, reader: File) -> io::Result<Self> {
        let len_bytes = file.metadata()?.len();
        // Some filesystems accept the flag and then refuse the I/O.
        let direct = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok()
            && file.read_at(&mut Buffer::zeroed(BLOCK_BYTES), 0).is_ok();
        if !direct {
            fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
            // Pages read ahead would not be dropped.
            let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        }
        Ok(Self { file, reader, len_bytes, direct })
    }

    /// Drops the clean pages of a range and starts writing its dirty ones. A length of zero means to the end.
    fn drop_pages(&self, offset: u64, len_bytes: usize) {
        if !self.direct {
            // Only advice: a refusal costs memory, not correctness.
            let _ = posix_fadvise(&self.file, offset as _, len_bytes as _, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }

    /// A write past the end would grow the file, and the store would no longer open.
    fn check_range(&self, offset: u64, len_bytes: u64) -> io::Result<()> {
        if offset.checked_add(len_bytes).is_some_and(|end| end <= self.len_bytes) {
            return Ok(());
        }
        Err(io::Error::new(io::ErrorKind::InvalidInput, format!("{len_bytes} bytes at {offset} lie outside the store")))
    }
}

fn is_aligned(offset: u64, bytes: &[u8]) -> bool {
    (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(BLOCK_BYTES)
}

impl Device for FileDevice {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        debug_assert!(buffer.is_empty() || is_aligned(offset, buffer), "unaligned read at {offset}");
        self.check_range(offset, buffer.len() as u64)?;
        self.file.read_exact_at(buffer, offset)?;
        self.drop_pages(offset, buffer.len());
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        debug_assert!(bytes.is_empty() || is_aligned(offset, bytes), "unaligned write at {offset}");
        self.check_range(offset, bytes.len() as u64)?;
        self.file.write_all_at(bytes, offset)?;
        self.drop_pages(offset, bytes.len());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.drop_pages(0, 0);
        Ok(())
    }

    fn allocate(&self, offset: u64, len_bytes: u64) -> io::Result<()> {
        self.check_range(offset, len_bytes)?;
        if len_bytes == 0 {
            return Ok(());
        }
        match fallocate(&self.file, FallocateFlags::FALLOC_FL_KEEP_SIZE, offset as _, len_bytes as _) {
            // A filesystem that cannot promise room reports its lack at the write.
            Ok(()) | Err(Errno::EOPNOTSUPP) => Ok(()),
            // A full XFS refuses even a range that has its space already.
            Err(Errno::ENOSPC | Errno::EDQUOT)
                if is_allocated(&self.file, offset..offset + len_bytes).unwrap_or(false) =>
            {
                Ok(())
            }
            Err(errno) => Err(errno.into()),
        }
    }

    fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.reader.as_fd())
    }

    fn direct_descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.direct.then(|| self.file.as_fd())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: u64 = BLOCK_BYTES as u64;

    fn device() -> FileDevice {
        let named = tempfile::NamedTempFile::new().unwrap();
        named.as_file().set_len(4 * BLOCK).unwrap();
        FileDevice::new(named.reopen().unwrap(), File::open(named.path()).unwrap()).unwrap()
    }

    #[test]
    fn writes_are_seen_by_both_descriptors() {
        let device = device();
        device.write(BLOCK, &Buffer::padded(b"hello")).unwrap();
        let mut blocks = Buffer::zeroed(2 * BLOCK_BYTES);
        device.read(0, &mut blocks).unwrap();
        assert_eq!(&blocks[BLOCK_BYTES - 1..][..6], b"\0hello");

        let mut unaligned = [0; 4];
        nix::sys::uio::pread(device.descriptor().unwrap(), &mut unaligned, BLOCK as i64 + 1).unwrap();
        assert_eq!(&unaligned, b"ello");
    }

    #[test]
    fn the_file_never_grows() {
        let device = device();
        assert!(device.write(4 * BLOCK, &Buffer::zeroed(BLOCK_BYTES)).is_err());
        assert!(device.allocate(3 * BLOCK, 2 * BLOCK).is_err());
        assert_eq!(device.file.metadata().unwrap().len(), 4 * BLOCK);
    }
}
