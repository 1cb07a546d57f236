//! The contents of a file that is being changed: ranges in RAM, in the log and in the overflow.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::Result;
use crate::policy::Queue;
use crate::store::Store;
use crate::store::log::Claim;
use crate::store::overflow::OverflowFile;
use crate::store::reader::{Reuse, gather};
use crate::store::record::{Extent, Head};

/// What a range in RAM costs beside its bytes, there and later as a record.
const PIECE_OVERHEAD_BYTES: usize = 96;

enum Piece {
    Dirty(Vec<u8>),
    /// Claimed as held for as long as it is here.
    Logged(Extent),
    /// This range of the body's overflow file.
    Overflowed(Range<u64>),
}

impl Piece {
    fn len_bytes(&self) -> u64 {
        match self {
            Self::Dirty(bytes) => bytes.len() as u64,
            Self::Logged(extent) => extent.len_bytes.into(),
            Self::Overflowed(range) => range.end - range.start,
        }
    }

    fn dirty_bytes(&self) -> usize {
        match self {
            Self::Dirty(bytes) => bytes.len() + PIECE_OVERHEAD_BYTES,
            Self::Logged(_) | Self::Overflowed(_) => 0,
        }
    }

    fn extent(&self) -> Option<&Extent> {
        match self {
            Self::Dirty(_) | Self::Overflowed(_) => None,
            Self::Logged(extent) => Some(extent),
        }
    }
}

#[derive(Default)]
pub(crate) struct Body {
    /// By offset. They do not overlap, and what they leave out is a hole.
    pieces: BTreeMap<u64, Piece>,
    pub dirty_bytes: usize,
    /// All that is not a hole.
    pub data_bytes: u64,
    /// A body that has one can never be stored.
    pub overflow: Option<OverflowFile>,
}

impl Body {
    pub(crate) fn new(store: &mut Store, inline: Vec<u8>, extents: &[Extent]) -> Self {
        let mut body = Self::default();
        body.insert(store, 0, Piece::Dirty(inline));
        extents.iter().for_each(|&extent| body.insert(store, extent.offset, Piece::Logged(extent)));
        body
    }

    pub(crate) fn piece_count(&self) -> usize {
        self.pieces.len()
    }

    pub(crate) fn extents(&self) -> impl Iterator<Item = &Extent> {
        self.pieces.values().filter_map(Piece::extent)
    }

    /// The start of the file, as far as it is in RAM in one piece.
    pub(crate) fn front(&self) -> &[u8] {
        match self.pieces.get(&0) {
            Some(Piece::Dirty(bytes)) => bytes,
            _ => &[],
        }
    }

    fn insert(&mut self, store: &mut Store, offset: u64, piece: Piece) {
        if piece.len_bytes() > 0 {
            store.claim(piece.extent(), Claim::Held);
            self.dirty_bytes += piece.dirty_bytes();
            self.data_bytes += piece.len_bytes();
            self.pieces.insert(offset, piece);
        }
    }

    fn remove(&mut self, store: &mut Store, offset: u64) -> Option<Piece> {
        let piece = self.pieces.remove(&offset)?;
        store.release(piece.extent(), Claim::Held);
        self.dirty_bytes -= piece.dirty_bytes();
        self.data_bytes -= piece.len_bytes();
        Some(piece)
    }

    fn overlapping(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = (u64, &Piece)> {
        let before = self.pieces.range(..range.start).next_back();
        let reaching = before.filter(|&(offset, piece)| offset + piece.len_bytes() > range.start);
        reaching.into_iter().chain(self.pieces.range(range)).map(|(&offset, piece)| (offset, piece))
    }

    /// How many pieces `range` has, and the part of it from the first to the last.
    pub(crate) fn fragments(&self, range: Range<u64>) -> (usize, Range<u64>) {
        let start = self.overlapping(range.clone()).next().map_or(range.end, |(offset, _)| offset.max(range.start));
        let last = self.overlapping(range.clone()).next_back();
        let end = last.map_or(range.end, |(offset, piece)| range.end.min(offset + piece.len_bytes()));
        (self.overlapping(range).count(), start..end)
    }

    /// Makes `range` a hole.
    pub(crate) fn punch(&mut self, store: &mut Store, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let offsets: Vec<u64> = self.overlapping(range.clone()).map(|(offset, _)| offset).collect();
        for offset in offsets {
            match self.remove(store, offset) {
                Some(Piece::Dirty(mut bytes)) => {
                    let after = bytes.split_off(bytes.len().min((range.end - offset) as usize));
                    bytes.truncate(range.start.saturating_sub(offset) as usize);
                    bytes.shrink_to_fit();
                    self.insert(store, offset, Piece::Dirty(bytes));
                    self.insert(store, range.end, Piece::Dirty(after));
                }
                Some(Piece::Logged(extent)) => {
                    for rest in [0..range.start, range.end..u64::MAX].iter().filter_map(|side| extent.slice(side)) {
                        self.insert(store, rest.offset, Piece::Logged(rest));
                    }
                }
                Some(Piece::Overflowed(Range { start, end })) => {
                    let position = |at: u64| end.min(start.saturating_add(at.saturating_sub(offset)));
                    self.insert(store, offset, Piece::Overflowed(start..position(range.start)));
                    self.insert(store, range.end, Piece::Overflowed(position(range.end)..end));
                }
                None => {}
            }
        }
    }

    /// Puts `data` in RAM, and returns the range of the piece that holds it.
    pub(crate) fn write(&mut self, store: &mut Store, offset: u64, data: &[u8]) -> Range<u64> {
        let end = offset + data.len() as u64;
        if let Some((&start, Piece::Dirty(bytes))) = self.pieces.range_mut(..=offset).next_back()
            && let Some(inside) = bytes.get_mut((offset - start) as usize..(end - start) as usize)
        {
            inside.copy_from_slice(data);
            return start..start + bytes.len() as u64;
        }
        self.punch(store, offset..end);
        if let Some((&start, Piece::Dirty(bytes))) = self.pieces.range_mut(..offset).next_back()
            && start + bytes.len() as u64 == offset
        {
            bytes.extend_from_slice(data);
            self.dirty_bytes += data.len();
            self.data_bytes += data.len() as u64;
            return start..end;
        }
        self.insert(store, offset, Piece::Dirty(data.to_vec()));
        offset..end
    }

    /// Puts `data` straight in the log.
    pub(crate) fn write_through(
        &mut self,
        store: &mut Store,
        to: (&Head, Queue),
        offset: u64,
        data: &[u8],
    ) -> Result<()> {
        let extents = store.write_chunks(to.0, offset, data, to.1)?;
        self.adopt(store, offset..offset + data.len() as u64, extents.iter().copied());
        store.release(&extents, Claim::Held);
        Ok(())
    }

    /// Puts `data` in the overflow file, which the body must have.
    pub(crate) fn write_to_overflow(&mut self, store: &mut Store, offset: u64, data: &[u8]) -> Result<()> {
        let position = self.overflow.as_mut().expect("the body has overflowed").append(data)?;
        let len_bytes = data.len() as u64;
        self.punch(store, offset..offset + len_bytes);
        if let Some((&start, Piece::Overflowed(before))) = self.pieces.range_mut(..offset).next_back()
            && (start + (before.end - before.start), before.end) == (offset, position)
        {
            before.end += len_bytes;
            self.data_bytes += len_bytes;
        } else {
            self.insert(store, offset, Piece::Overflowed(position..position + len_bytes));
        }
        Ok(())
    }

    /// The ranges of the file that take room in the store, or are promised some.
    pub(crate) fn ranges_in_store(&self) -> impl Iterator<Item = Range<u64>> {
        let pieces = self.pieces.iter().filter(|(_, piece)| !matches!(piece, Piece::Overflowed(_)));
        pieces.map(|(&offset, piece)| offset..offset + piece.len_bytes())
    }

    /// Makes `extents` the contents of `range`.
    pub(crate) fn adopt(&mut self, store: &mut Store, range: Range<u64>, extents: impl Iterator<Item = Extent>) {
        self.punch(store, range);
        extents.for_each(|extent| self.insert(store, extent.offset, Piece::Logged(extent)));
    }

    /// Moves what `range` has in RAM to the log.
    pub(crate) fn spill(&mut self, store: &mut Store, (head, queue): (&Head, Queue), range: Range<u64>) -> Result<()> {
        let dirty = self.overlapping(range.clone()).filter(|(_, piece)| matches!(piece, Piece::Dirty(_)));
        for offset in dirty.map(|(offset, _)| offset).collect::<Vec<_>>() {
            let Some(Piece::Dirty(bytes)) = self.pieces.get(&offset) else { continue };
            let (start, end) = (offset.max(range.start), offset + bytes.len() as u64);
            let extents = store.write_chunks(head, start, &bytes[(start - offset) as usize..], queue)?;
            self.adopt(store, start..end, extents.iter().copied());
            store.release(&extents, Claim::Held);
        }
        Ok(())
    }

    /// Fills `out`, which stands for the file from `offset` on and holds zeros.
    pub(crate) fn read(&self, store: &mut Store, offset: u64, out: &mut [u8]) -> Result<()> {
        let range = offset..offset + out.len() as u64;
        gather(self.overlapping(range.clone()), |(start, piece)| {
            let out = &mut out[start.saturating_sub(offset) as usize..];
            match piece {
                Piece::Dirty(bytes) => {
                    let bytes = &bytes[offset.saturating_sub(start) as usize..];
                    let len_bytes = bytes.len().min(out.len());
                    out[..len_bytes].copy_from_slice(&bytes[..len_bytes]);
                    Ok(())
                }
                Piece::Logged(extent) => {
                    extent.slice(&range).map_or(Ok(()), |part| store.read_extent(&part, out, Reuse::Unlikely))
                }
                Piece::Overflowed(whole) => {
                    let position = whole.start + offset.saturating_sub(start);
                    let len_bytes = (whole.end - position).min(out.len() as u64) as usize;
                    self.overflow.as_ref().expect("the body has overflowed").read(position, &mut out[..len_bytes])
                }
            }
        })
    }
}
