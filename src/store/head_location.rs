//! Finding a small file with next to nothing done under the engine's lock.
//!
//! The index says where a name's head probably is. Its checksum binds it to that place and generation, so it can be
//! read and verified afterwards: if it holds and has the name, it was the file at the moment when the index was asked.

use std::ops::Range;

use super::Store;
use super::device::Bytes;
use super::disks::Disks;
use super::ids::{Address, Key};
use super::meta::Meta;
use super::reader::{ReadBuffer, ReadRequest, Reuse};
use super::record::{self, HEADER_BYTES};

enum Source {
    Ram(Bytes),
    Device(ReadRequest),
}

/// Where a head should be. Nothing is verified yet.
pub(crate) struct HeadLocation {
    address: Address,
    source: Source,
}

/// A file that is all in its head.
pub(crate) struct Whole {
    pub meta: Meta,
    pub bytes: Bytes,
    pub body: Range<usize>,
}

impl Store {
    /// `None` unless RAM knows of just one head that can be that of `key`. With `is_use`, it counts as a use.
    pub(crate) fn head_location(&mut self, key: Key, is_use: bool) -> Option<HeadLocation> {
        let (address, guess_bytes) = self.index.head_location(&self.backing, key, is_use)?;
        let (log, reader) = (&self.backing.log, &mut self.backing.reader);
        let source = match log.request(address, guess_bytes) {
            Some(request) => reader.recall(request, HEADER_BYTES).map_or(Source::Device(request), Source::Ram),
            None => Source::Ram(log.read(reader, address, (HEADER_BYTES, guess_bytes), Reuse::Likely).ok()?),
        };
        Some(HeadLocation { address, source })
    }
}

impl HeadLocation {
    /// Reads and verifies the head. Also returns what it has read from a disk, so that nobody reads it twice.
    pub(crate) fn follow(self, disks: &Disks) -> (Option<Whole>, Option<ReadBuffer>) {
        let (bytes, read_buffer) = match self.source {
            Source::Ram(bytes) => (Some(bytes), None),
            Source::Device(request) => match disks.lend(request.spot, request.len_bytes) {
                Some(bytes) => (Some(bytes), None),
                None => {
                    let read_buffer = request.perform(disks);
                    (read_buffer.part(&request), Some(read_buffer))
                }
            },
        };
        let whole = bytes.and_then(|bytes| {
            let (head, body) = record::read_head(&bytes, disks.salt(self.address))?;
            // A member of a cluster takes the ordinary path, which reads the other members with it.
            (head.size_bytes == body.len() as u64 && head.cluster.is_none()).then_some(Whole {
                meta: head.meta,
                bytes,
                body,
            })
        });
        (whole, read_buffer)
    }
}
