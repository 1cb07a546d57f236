//! Timing random reads on the disk that holds a file of a store. The file itself is only read, and never locked.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::unistd::{Whence, lseek};

use super::create::{directory_of, random};
use super::member::failure;
use crate::error::Result;
use crate::policy::advice::ReadTimes;
use crate::store::checksum::Secret;
use crate::store::device::{BLOCK_BYTES, Buffer, Device, FileDevice};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// The largest read that is timed.
const PIECE_BYTES: u64 = 1 << 20;
/// What a store must hold to be measured itself, and the most that a temporary file is given.
const SAMPLE_BYTES: u64 = 64 << 20;
/// The most that a temporary file reserves, to spread its pieces over the disk.
const MAX_SPAN_BYTES: u64 = 64 << 30;
const MAX_EXTENTS: u64 = 4096;
/// A round is one read of each size.
const ROUNDS: Range<usize> = 5..200;
const TIME_LIMIT: Duration = Duration::from_secs(4);

pub(crate) struct Survey {
    pub times: ReadTimes,
    /// The reads were spread over this much of the disk. Seeks across more of it take longer.
    pub span_bytes: u64,
    pub used_temporary_file: bool,
    /// Otherwise the filesystem refused direct I/O, and was asked to drop its cache after each read.
    pub direct: bool,
}

impl Survey {
    /// `file_bytes` is the size that the file has or will have.
    pub(crate) fn take(path: &Path, file_bytes: u64) -> Result<Self> {
        let own = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            opened => Some(opened.and_then(Sample::of_written).map_err(|error| failure("read", path, &error))?),
        };
        let sample = match own {
            Some(own) if own.bytes() >= SAMPLE_BYTES => own,
            own => Sample::beside(path, file_bytes)
                .or_else(|error| own.filter(|own| own.bytes() > 0).ok_or(error))
                .map_err(|error| failure("make a temporary file beside", path, &error))?,
        };
        sample.time(Secret(random()?)).map_err(|error| failure("measure", path, &error))
    }

    /// Files for which this is the same share a disk.
    pub(crate) fn filesystem_of(path: &Path) -> Result<u64> {
        let found = fs::metadata(path).or_else(|_| fs::metadata(directory_of(path)));
        found.map(|found| found.dev()).map_err(|error| failure("measure", path, &error))
    }
}

/// Parts of a file that are really on the disk, each of at least one piece. Reading a hole would time only the kernel.
struct Sample {
    device: FileDevice,
    extents: Vec<Range<u64>>,
    is_temporary: bool,
    direct: bool,
}

impl Sample {
    fn new(file: File, extents: Vec<Range<u64>>, is_temporary: bool) -> io::Result<Self> {
        // Clones share their flags.
        let device = FileDevice::new(file.try_clone()?, file.try_clone()?)?;
        let direct = OFlag::from_bits_retain(fcntl(&file, FcntlArg::F_GETFL)?).contains(OFlag::O_DIRECT);
        Ok(Self { device, extents, is_temporary, direct })
    }

    /// Space that was allocated and never written counts as a hole.
    fn of_written(file: File) -> io::Result<Self> {
        let (len_bytes, mut extents, mut next) = (file.metadata()?.len(), Vec::new(), 0);
        while let Ok(start) = lseek(&file, next as _, Whence::SeekData) {
            let (start, end) = (start as u64, lseek(&file, start, Whence::SeekHole)? as u64);
            let whole = start.next_multiple_of(BLOCK)..end / BLOCK * BLOCK;
            if whole.start + PIECE_BYTES <= whole.end {
                extents.push(whole);
            }
            next = end.max(start + len_bytes / MAX_EXTENTS + 1);
        }
        Self::new(file, extents, false)
    }

    fn beside(path: &Path, file_bytes: u64) -> io::Result<Self> {
        let file = unnamed_file(directory_of(path))?;
        let host = fstatfs(&file)?;
        let free_bytes = (host.blocks_available() as u64).saturating_mul(host.block_size() as u64);
        // Some filesystems report no size at all, and space in a tmpfs is RAM.
        let spare_bytes = if host.blocks() == 0 { SAMPLE_BYTES } else { free_bytes / 4 };
        let most_bytes = if host.filesystem_type() == TMPFS_MAGIC { SAMPLE_BYTES } else { MAX_SPAN_BYTES };
        let span_bytes = file_bytes.min(spare_bytes).min(most_bytes);
        let pieces = span_bytes.min(SAMPLE_BYTES) / PIECE_BYTES;
        let stride_bytes = (span_bytes / BLOCK).checked_div(pieces).ok_or(nix::Error::ENOSPC)? * BLOCK;
        file.set_len(span_bytes)?;
        let extents = (0..pieces).map(|nth| nth * stride_bytes).map(|start| start..start + PIECE_BYTES).collect();
        let sample = Self::new(file, extents, true)?;
        sample.device.allocate(0, span_bytes)?;
        let mut piece = Buffer::zeroed(PIECE_BYTES as usize);
        for extent in &sample.extents {
            // Bytes that no layer can compress or share.
            getrandom::fill(&mut piece).map_err(|error| io::Error::other(error.to_string()))?;
            sample.device.write(extent.start, &piece)?;
        }
        sample.device.sync().map(|()| sample)
    }

    fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.end - extent.start).sum()
    }

    /// The offset for a read, anywhere in the sample.
    fn offset(&self, chance: u64, len_bytes: u64) -> u64 {
        let mut rest = chance % self.bytes();
        for extent in &self.extents {
            match rest.checked_sub(extent.end - extent.start) {
                Some(beyond) => rest = beyond,
                None => return (extent.start + rest / BLOCK * BLOCK).min(extent.end - len_bytes),
            }
        }
        unreachable!("the offset is within the sum of the extents")
    }

    /// Sizes take turns and each gets its median, so that other work on the disk disturbs all alike, and little.
    fn time(&self, dice: Secret) -> io::Result<Survey> {
        let mut timings: Vec<_> = (BLOCK.ilog2()..=PIECE_BYTES.ilog2()).map(|log| (1u64 << log, Vec::new())).collect();
        let (mut buffer, deadline) = (Buffer::zeroed(PIECE_BYTES as usize), Instant::now() + TIME_LIMIT);
        for round in (0..ROUNDS.end).take_while(|&round| round < ROUNDS.start || Instant::now() < deadline) {
            // A read is slower after a long one, so the order changes.
            timings.sort_by_key(|(bytes, _)| dice.hash(!(round as u64), &bytes.to_le_bytes()));
            for (bytes, times) in &mut timings {
                let offset = self.offset(dice.hash(round as u64, &bytes.to_le_bytes()), *bytes);
                let start = Instant::now();
                self.device.read(offset, &mut buffer[..*bytes as usize])?;
                times.push(start.elapsed().max(Duration::from_nanos(1)));
            }
        }
        timings.sort_by_key(|&(bytes, _)| bytes);
        let median = |(bytes, mut times): (u64, Vec<Duration>)| {
            times.sort_unstable();
            (bytes, times[times.len() / 2].as_secs_f64())
        };
        Ok(Survey {
            times: ReadTimes::new(timings.into_iter().map(median).collect()),
            span_bytes: self.extents[self.extents.len() - 1].end - self.extents[0].start,
            used_temporary_file: self.is_temporary,
            direct: self.direct,
        })
    }
}

/// It is gone when the process ends, however that happens.
fn unnamed_file(directory: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options.clone().custom_flags(libc::O_TMPFILE).open(directory).or_else(|_| {
        let path = directory.join(format!(".hashcachefs-advise-{}", std::process::id()));
        let file = options.create_new(true).open(&path)?;
        fs::remove_file(path).map(|()| file)
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn reads_stay_out_of_holes() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 30).unwrap();
        for (offset, len_bytes) in [(0, BLOCK), (100 << 20, PIECE_BYTES), (900 << 20, 2 * PIECE_BYTES)] {
            file.write_all_at(&vec![1; len_bytes as usize], offset).unwrap();
        }
        let sample = Sample::of_written(file).unwrap();
        assert_eq!(sample.extents, [100 << 20..101 << 20, 900 << 20..902 << 20]);
        for (chance, len_bytes) in (0..999).map(|nth| nth * 77_777).zip([BLOCK, PIECE_BYTES].into_iter().cycle()) {
            let start = sample.offset(chance, len_bytes);
            assert!(sample.extents.iter().any(|extent| extent.start <= start && start + len_bytes <= extent.end));
        }
    }
}
