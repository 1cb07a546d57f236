//! Checksums that bind bytes to their store, their place and their segment's generation.

use crc_fast::CrcAlgorithm;
use siphasher::sip::SipHasher13;

pub(crate) const CHECKSUM_BYTES: usize = 8;

#[cfg(test)]
thread_local! {
    /// Makes the checksums of full pieces of files always hold, to show that the simulation notices.
    pub(crate) static TRUSTS_PIECES: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// CRC-64/NVME.
pub(crate) fn crc(bytes: &[u8]) -> u64 {
    crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes)
}

/// The random key of one store. Nobody without the store file can forge a checksum or aim names at one set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Secret(pub [u8; 16]);

impl Secret {
    /// SipHash-1-3 of `scope`, as eight little-endian bytes, and then `bytes`.
    pub(crate) fn hash(&self, scope: u64, bytes: &[u8]) -> u64 {
        use std::hash::Hasher;
        let mut hasher = SipHasher13::new_with_key(&self.0);
        hasher.write(&scope.to_le_bytes());
        hasher.write(bytes);
        hasher.finish()
    }

    /// The salt for bytes that are written at `place` in `generation`.
    pub(crate) fn salt(&self, generation: u64, place: u64) -> ChecksumSalt {
        ChecksumSalt(self.hash(generation, &place.to_le_bytes()))
    }
}

/// What a CRC is masked with, so that it holds in one place only.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ChecksumSalt(u64);

impl ChecksumSalt {
    /// For the superblock, which is read before the secret is known.
    pub(crate) const OPEN: Self = Self(0);

    /// Writes the checksum of the rest of `checksummed` into its first bytes.
    pub(crate) fn apply(self, checksummed: &mut [u8]) {
        let (checksum, rest) = checksummed.split_at_mut(CHECKSUM_BYTES);
        checksum.copy_from_slice(&(crc(rest) ^ self.0).to_le_bytes());
    }

    /// The bytes after the checksum, if it holds.
    pub(crate) fn verify(self, checksummed: &[u8]) -> Option<&[u8]> {
        let (checksum, rest) = checksummed.split_first_chunk::<CHECKSUM_BYTES>()?;
        #[cfg(test)]
        if TRUSTS_PIECES.get() && rest.len() == super::record::PIECE_BYTES {
            return Some(rest);
        }
        (u64::from_le_bytes(*checksum) == crc(rest) ^ self.0).then_some(rest)
    }
}
