//! Reading and writing the bytes of files.

use std::ops::Range;
use std::sync::Arc;

use super::backing::{Backing, HeadRecord};
use super::checksum::CHECKSUM_BYTES;
use super::ids::Address;
use super::layout::Spot;
use super::log::{Claim, Stream};
use super::reader::{ReadRequest, Reuse, gather};
use super::record::{self, Extent, Head};
use super::{Place, Store, Stored};
use crate::error::{Error, Result};
use crate::policy::Queue;

/// The end of a segment is left empty rather than filled with a chunk smaller than this.
const MIN_CHUNK_BYTES: usize = 4096;

fn damage() -> Error {
    Error::damaged("a record of the store is damaged; its file is dropped")
}

impl Store {
    pub(crate) fn claim<'a>(&mut self, extents: impl IntoIterator<Item = &'a Extent>, claim: Claim) {
        for extent in extents {
            self.backing.log.segments.claim(extent.chunk, extent.footprint_bytes(), claim);
        }
    }

    pub(crate) fn release<'a>(&mut self, extents: impl IntoIterator<Item = &'a Extent>, claim: Claim) {
        for extent in extents {
            self.backing.log.segments.release(extent.chunk, extent.footprint_bytes(), claim);
        }
    }

    /// The verified record of a head, for its inline body.
    pub(crate) fn head_record(&mut self, stored: &Stored) -> Result<HeadRecord> {
        let record = match stored.place {
            Place::Unindexed(span) | Place::Orphan(span) => {
                self.backing.read_head(span.address, span.len_bytes as usize)?
            }
            place => self.index.read(&mut self.backing, place)?,
        };
        let is_same =
            |record: &HeadRecord| record.head == stored.head && record.inline.len() == stored.inline_bytes as usize;
        record.filter(is_same).ok_or_else(damage)
    }

    pub(crate) fn read_inline(&mut self, stored: &Stored) -> Result<Vec<u8>> {
        if stored.inline_bytes == 0 {
            return Ok(Vec::new());
        }
        self.head_record(stored).map(|record| record.bytes[record.inline].to_vec())
    }

    /// Appends a range of a file to `out`, which is of no use after an error. Nothing is zeroed beforehand, so a read
    /// that is deferred costs next to nothing.
    pub(crate) fn read_stored(
        &mut self,
        stored: &Stored,
        range: Range<u64>,
        out: &mut Vec<u8>,
        reuse: Reuse,
    ) -> Result<()> {
        let before = out.len();
        let place_of = |offset: u64| before + (offset - range.start) as usize;
        let inline = range.start..range.end.min(stored.inline_bytes.into());
        // The extents are asked for even if the head's read is deferred, so that one round reads both.
        let head = if inline.is_empty() {
            Ok(())
        } else {
            let wanted = inline.start as usize..inline.end as usize;
            self.head_record(stored).map(|record| out.extend_from_slice(&record.bytes[record.inline][wanted]))
        };
        let rest = gather(record::slices(&stored.head.extents, range.clone()), |extent| {
            let mut place = place_of(extent.offset);
            self.each_piece(&extent, reuse, |piece| {
                out.resize(place, 0);
                out.extend_from_slice(piece);
                place = out.len();
            })
        });
        head.and(rest).map(|()| out.resize(place_of(range.end), 0))
    }

    /// Brings the files that were stored beside this one into the read cache, with one read.
    pub(crate) fn prefetch(&mut self, stored: &Stored) -> Result<()> {
        let (Some(cluster), Some(span)) = (stored.head.cluster, stored.place.span()) else { return Ok(()) };
        let start = Address { offset: span.address.offset.saturating_sub(cluster.behind_bytes), ..span.address };
        let len_bytes = (span.address.offset - start.offset).saturating_add(cluster.ahead_bytes) as usize;
        let Backing { log, reader, .. } = &mut self.backing;
        let is_here =
            |request: &ReadRequest| reader.read_cache.holds((request.version, request.spot), request.len_bytes);
        match log.request(start, len_bytes).filter(|request| !is_here(request)) {
            Some(request) => reader.read(request, request.len_bytes, Reuse::Likely).map(drop),
            None => Ok(()),
        }
    }

    /// Where the first byte of an inline body lies.
    pub(crate) fn inline_spot(&mut self, stored: &Stored) -> Result<Spot> {
        let head = match stored.place {
            Place::Bin(slot) => self.layout().bin_spot(slot),
            Place::Log(span) | Place::Unindexed(span) | Place::Orphan(span) => self.backing.disks.spot(span.address),
        };
        Ok(head.plus(self.head_record(stored)?.inline.start as u64))
    }

    /// Where the first byte of an extent lies.
    pub(crate) fn extent_spot(&self, extent: &Extent) -> Spot {
        let piece = extent.pieces().start;
        let start = extent.piece_range(piece).start + CHECKSUM_BYTES + extent.within_piece(piece).start;
        self.backing.disks.spot(extent.chunk.plus(start))
    }

    /// Verifies an extent, and copies it to the start of `out`.
    pub(crate) fn read_extent(&mut self, extent: &Extent, mut out: &mut [u8], reuse: Reuse) -> Result<()> {
        self.each_piece(extent, reuse, |piece| {
            out.split_off_mut(..piece.len()).expect("room for the extent").copy_from_slice(piece);
        })
    }

    /// Gives the bytes of an extent in order, each piece once it is verified.
    fn each_piece(&mut self, extent: &Extent, reuse: Reuse, mut each: impl FnMut(&[u8])) -> Result<()> {
        let Range { start, end } = extent.checksummed_range();
        let bytes = self.backing.read_log(extent.chunk.plus(start), end - start, reuse)?;
        for piece in extent.pieces() {
            let range = extent.piece_range(piece);
            let salt = self.backing.disks.salt(extent.chunk.plus(range.start));
            let data =
                bytes.get(range.start - start..range.end - start).and_then(|checksummed| salt.verify(checksummed));
            each(&data.ok_or_else(damage)?[extent.within_piece(piece)]);
        }
        Ok(())
    }

    /// Appends `data`, which a file has at `offset`. The extents are claimed as held.
    pub(crate) fn write_chunks(&mut self, head: &Head, offset: u64, data: &[u8], queue: Queue) -> Result<Vec<Extent>> {
        let (mut extents, mut done_bytes) = (Vec::new(), 0);
        while done_bytes < data.len() {
            match self.write_chunk(head, offset + done_bytes as u64, &data[done_bytes..], queue) {
                Ok(extent) => {
                    self.claim([&extent], Claim::Held);
                    done_bytes += extent.len_bytes as usize;
                    extents.push(extent);
                }
                Err(error) => {
                    self.release(&extents, Claim::Held);
                    return Err(error);
                }
            }
        }
        Ok(extents)
    }

    /// Appends as much of `data` as makes one chunk.
    fn write_chunk(&mut self, head: &Head, offset: u64, data: &[u8], queue: Queue) -> Result<Extent> {
        let (stream, disks) = (self.stream(head, offset, queue), Arc::clone(&self.backing.disks));
        let log = &mut self.backing.log;
        let [least_bytes, most_bytes] =
            [MIN_CHUNK_BYTES, disks.layout.chunk_bytes()].map(|bytes| bytes.min(data.len()));
        let room_bytes =
            log.reserve(stream, record::chunk_record_bytes(least_bytes), record::chunk_record_bytes(most_bytes))?;
        let len_bytes = most_bytes.min(record::chunk_data_bytes(room_bytes));
        let fill =
            |address, record: &mut [u8]| record::write_chunk(record, &disks, address, head.ino, &data[..len_bytes]);
        let chunk = log.append(stream, record::chunk_record_bytes(len_bytes), fill)?;
        Ok(Extent { offset, len_bytes: len_bytes as u32, chunk, chunk_bytes: len_bytes as u32, skip_bytes: 0 })
    }

    /// All the room in the log that has been used up since the store was opened, padding included.
    pub(crate) fn consumed_bytes(&self) -> u64 {
        self.backing.log.consumed_bytes
    }

    /// Makes the stream's next `len_bytes` lie in one segment, and returns the room that is left in that segment.
    pub(crate) fn reserve(&mut self, stream: Stream, len_bytes: usize) -> Result<usize> {
        self.backing.log.reserve(stream, len_bytes, len_bytes)
    }

    pub(crate) fn room_bytes(&self, stream: Stream) -> usize {
        self.backing.log.room_bytes(stream)
    }

    /// Takes host space for a sparse store until each disk has `count` free segments, or its host is full.
    pub(crate) fn allocate_host_space(&mut self, count: usize) {
        self.backing.log.segments.allocate_host_space(count);
    }

    /// Keeps the segment of a record from being reused. Returns whether the record has reached its device.
    pub(crate) fn anchor(&mut self, address: Address, len_bytes: usize) -> bool {
        self.backing.log.segments.update(address, |segment| segment.anchors += 1);
        self.segments().current(address).is_none_or(|segment| segment.written_bytes >= address.plus(len_bytes).offset)
    }

    pub(crate) fn unanchor(&mut self, address: Address) {
        self.backing.log.segments.update(address, |segment| segment.anchors -= 1);
    }

    /// Notes that a file in this segment is pinned, though its head may not say so yet.
    pub(crate) fn note_pin(&mut self, address: Address) {
        self.backing.log.segments.note_pin(address.segment);
    }

    /// Ends the claims on a segment whose owners cannot be found, because their records are damaged.
    pub(crate) fn abandon(&mut self, start: Address) {
        let usage = self.segments().get(start.segment).usage;
        // No slot leads to a pinned file.
        if usage.stored_bytes > usage.pinned_bytes {
            self.index.sweep(&mut self.backing, start.segment);
        }
        self.backing.log.segments.abandon(start);
        self.backing.note_lost_head();
    }
}
