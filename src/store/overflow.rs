//! Nameless files beside the store, for the contents of open files that the store has no room for.
//!
//! Each is written only at its end, through the page cache, and vanishes when it is dropped or the daemon dies. Its
//! checksums stay in RAM, as nothing in it outlives the process.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crc_fast::CrcAlgorithm;
use nix::sys::statvfs::statvfs;

use super::checksum::crc;
use crate::error::{Error, Result};

/// The data under one checksum.
const BLOCK_BYTES: u64 = 64 << 10;
/// One part in so many of the host filesystem is left to others.
const HOST_RESERVE_PARTS: u64 = 20;
/// Closing a larger file frees so many pages that it is left to another thread.
const QUICK_CLOSE_BYTES: u64 = 16 << 20;

/// The host space that overflow files may take.
#[derive(Debug)]
pub(crate) struct OverflowSpace {
    directory: PathBuf,
    limit_bytes: u64,
    used_bytes: AtomicU64,
}

impl OverflowSpace {
    /// Fails if no file can be made in `directory`.
    pub(crate) fn new(directory: PathBuf, limit_bytes: u64) -> Result<Arc<Self>> {
        let space = Arc::new(Self { directory, limit_bytes, used_bytes: AtomicU64::new(0) });
        space.create_file()?;
        Ok(space)
    }

    pub(crate) fn limit_bytes(&self) -> u64 {
        self.limit_bytes
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed)
    }

    /// Whether both the limit and the host allow so many more bytes.
    pub(crate) fn has_room(&self, len_bytes: u64) -> bool {
        let Ok(host) = statvfs(&self.directory) else { return false };
        let spare_blocks = host.blocks_available().saturating_sub(host.blocks() / HOST_RESERVE_PARTS);
        self.used_bytes() + len_bytes <= self.limit_bytes && len_bytes < spare_blocks * host.fragment_size()
    }

    pub(crate) fn create_file(self: &Arc<Self>) -> Result<OverflowFile> {
        let file = tempfile::tempfile_in(&self.directory).map_err(|error| {
            Error::io(format!("cannot make an overflow file in {}", self.directory.display()), &error)
        })?;
        Ok(OverflowFile { space: Arc::clone(self), file: Some(file), len_bytes: 0, checksums: Vec::new() })
    }
}

pub(crate) struct OverflowFile {
    space: Arc<OverflowSpace>,
    /// It is taken only when this is dropped.
    file: Option<File>,
    len_bytes: u64,
    /// There is one for each block. The last covers as much of its block as has been written.
    checksums: Vec<u64>,
}

impl OverflowFile {
    fn file(&self) -> &File {
        self.file.as_ref().expect("the file stays until it is dropped")
    }

    /// Adds `data` at the end, and returns where it starts. The caller has checked that there is room.
    pub(crate) fn append(&mut self, mut data: &[u8]) -> Result<u64> {
        let start = self.len_bytes;
        self.file().write_all_at(data, start).map_err(|error| Error::io("cannot write to the overflow", &error))?;
        self.space.used_bytes.fetch_add(data.len() as u64, Relaxed);
        while !data.is_empty() {
            let filled_bytes = self.len_bytes % BLOCK_BYTES;
            let (part, rest) = data.split_at(data.len().min((BLOCK_BYTES - filled_bytes) as usize));
            match self.checksums.last_mut() {
                Some(last) if filled_bytes > 0 => {
                    *last = crc_fast::checksum_combine(CrcAlgorithm::Crc64Nvme, *last, crc(part), part.len() as u64);
                }
                _ => self.checksums.push(crc(part)),
            }
            self.len_bytes += part.len() as u64;
            data = rest;
        }
        Ok(start)
    }

    /// Fills `out` with verified bytes from `position` on, all of which have been appended.
    pub(crate) fn read(&self, position: u64, out: &mut [u8]) -> Result<()> {
        let start = position - position % BLOCK_BYTES;
        let end = (position + out.len() as u64).next_multiple_of(BLOCK_BYTES).min(self.len_bytes);
        let mut blocks = vec![0; (end - start) as usize];
        let checksums = &self.checksums[(start / BLOCK_BYTES) as usize..];
        let is_sound = self.file().read_exact_at(&mut blocks, start).is_ok()
            && blocks.chunks(BLOCK_BYTES as usize).zip(checksums).all(|(block, &checksum)| crc(block) == checksum);
        if !is_sound {
            return Err(Error::damaged("a part of the overflow is damaged or unreadable; its file is dropped"));
        }
        out.copy_from_slice(&blocks[(position - start) as usize..][..out.len()]);
        Ok(())
    }
}

impl Drop for OverflowFile {
    fn drop(&mut self) {
        self.space.used_bytes.fetch_sub(self.len_bytes, Relaxed);
        let file = self.file.take();
        if self.len_bytes > QUICK_CLOSE_BYTES {
            // If no thread starts, the file is closed here.
            _ = std::thread::Builder::new().name("overflow".into()).spawn(move || drop(file));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(space: &Arc<OverflowSpace>) -> (OverflowFile, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut file, mut all) = (space.create_file().unwrap(), Vec::new());
        for len_bytes in [1, 65_535, 10, 200_000, 4096] {
            let data: Vec<u8> = (0..len_bytes).map(|_| random.u8(..)).collect();
            assert_eq!(file.append(&data).unwrap(), all.len() as u64);
            all.extend(data);
        }
        (file, all)
    }

    #[test]
    fn appended_bytes_read_back_and_count_until_the_file_is_dropped() {
        let space = OverflowSpace::new(std::env::temp_dir(), 300_000).unwrap();
        let (file, all) = filled(&space);
        for range in [0..all.len(), 65_535..65_537, all.len() - 1..all.len()] {
            let mut out = vec![0; range.len()];
            file.read(range.start as u64, &mut out).unwrap();
            assert!(out == all[range]);
        }
        assert_eq!((space.used_bytes(), space.has_room(40_000)), (all.len() as u64, false));
        drop(file);
        assert_eq!(space.used_bytes(), 0);
    }

    #[test]
    fn a_changed_byte_fails_only_the_reads_of_its_block() {
        let (file, all) = filled(&OverflowSpace::new(std::env::temp_dir(), u64::MAX).unwrap());
        file.file().write_all_at(&[!all[70_000]], 70_000).unwrap();
        assert_eq!(file.read(65_536, &mut [0]).unwrap_err().errno(), libc::EIO);
        file.read(65_535, &mut [0]).unwrap();
    }
}
