//! File contents that derive from a seed, so that no test has to keep a copy.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{MIB, assert_same_bytes};

/// Bytes that begin with their seed and length. Every later word depends on both and on its offset, so a cut,
/// shifted, zeroed or mixed file never passes for a whole one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Content {
    pub seed: u64,
    pub len: u64,
}

impl Content {
    pub fn new(seed: u64, len: u64) -> Self {
        Self { seed, len }
    }

    /// The content that `bytes` is the whole of, if any. It must have at least 16 bytes.
    pub fn identify(bytes: &[u8]) -> Option<Self> {
        let claimed = Self::new(u64::from_le_bytes(*bytes.first_chunk()?), bytes.len() as u64);
        (claimed.len >= 16 && claimed.bytes() == bytes).then_some(claimed)
    }

    pub fn bytes(self) -> Vec<u8> {
        self.slice(0..self.len)
    }

    pub fn slice(self, range: Range<u64>) -> Vec<u8> {
        let key = mix(mix(self.seed) ^ self.len);
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize + 16);
        for position in range.start / 8..range.end.div_ceil(8) {
            let word = match position {
                0 => self.seed,
                1 => self.len,
                _ => mix(key.wrapping_add(position)),
            };
            bytes.extend_from_slice(&word.to_le_bytes());
        }
        bytes.drain(..(range.start % 8) as usize);
        bytes.truncate((range.end - range.start) as usize);
        bytes
    }

    /// Creates or overwrites `path`, and returns it still open for reading and writing.
    pub fn try_write(self, path: impl AsRef<Path>) -> io::Result<File> {
        let mut file = File::options().read(true).write(true).create(true).truncate(true).open(path)?;
        self.chunks().try_for_each(|chunk| file.write_all(&self.slice(chunk)))?;
        Ok(file)
    }

    #[track_caller]
    pub fn write(self, path: impl AsRef<Path>) -> File {
        match self.try_write(&path) {
            Ok(file) => file,
            Err(error) => panic!("writing {:?}: {error}", path.as_ref()),
        }
    }

    #[track_caller]
    pub fn assert_at(self, path: impl AsRef<Path>) {
        assert!(self.survives_at(&path), "{:?} is missing", path.as_ref());
    }

    /// True if `path` holds this content and false if it is absent. Anything else fails the test.
    #[track_caller]
    pub fn survives_at(self, path: impl AsRef<Path>) -> bool {
        match fs::read(&path) {
            Ok(bytes) => assert_same_bytes(&bytes, &self.bytes(), path.as_ref()),
            Err(error) if error.kind() == ErrorKind::NotFound => return false,
            Err(error) => panic!("reading {:?}: {error}", path.as_ref()),
        }
        true
    }

    #[track_caller]
    pub fn assert_in(self, file: &File) {
        assert_eq!(file.metadata().unwrap().len(), self.len);
        for chunk in self.chunks() {
            let mut bytes = vec![0; (chunk.end - chunk.start) as usize];
            file.read_exact_at(&mut bytes, chunk.start).unwrap();
            assert_same_bytes(&bytes, &self.slice(chunk.clone()), chunk);
        }
    }

    fn chunks(self) -> impl Iterator<Item = Range<u64>> {
        (0..self.len).step_by(MIB as usize).map(move |start| start..self.len.min(start + MIB))
    }
}

/// The output function of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}
