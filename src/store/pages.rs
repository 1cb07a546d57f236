//! Memory that the kernel may take back under pressure, and that notices when it has.

use std::ops::Range;

use memmap2::MmapMut;

use super::device::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::sys;

const WORD_BYTES: usize = 8;

pub(super) struct Pages {
    pub map: MmapMut,
    /// For each block, a word that is not zero, if it has one. A page that the kernel took back reads as zeros.
    witnesses: Vec<Option<u16>>,
}

impl Pages {
    pub(super) fn new(blocks: usize) -> Result<Self> {
        let map = MmapMut::map_anon(blocks * BLOCK_BYTES)
            .map_err(|error| Error::io("cannot map the memory tier; use a smaller --memory", &error))?;
        Ok(Self { map, witnesses: vec![None; blocks] })
    }

    pub(super) fn blocks(&self) -> usize {
        self.witnesses.len()
    }

    pub(super) fn write(&mut self, first_block: usize, bytes: &[u8]) {
        self.map[first_block * BLOCK_BYTES..][..bytes.len()].copy_from_slice(bytes);
        let is_set = |word: &[u8]| word != &[0; WORD_BYTES][..word.len()];
        for (witness, block) in self.witnesses[first_block..].iter_mut().zip(bytes.chunks(BLOCK_BYTES)) {
            *witness = block.chunks(WORD_BYTES).position(is_set).map(|nth| nth as u16);
        }
    }

    /// `None` if the kernel has taken any of it. Otherwise it stays until it is offered again.
    pub(super) fn read(&mut self, range: Range<usize>) -> Option<&[u8]> {
        for block in range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES) {
            // Touching a page also keeps the kernel from taking it during the copy.
            if let Some(word) = self.witnesses[block]
                && sys::touch_page(&mut self.map, block * BLOCK_BYTES + usize::from(word) * WORD_BYTES) == 0
            {
                return None;
            }
        }
        Some(&self.map[range])
    }

    pub(super) fn offer(&mut self, blocks: Range<usize>) {
        sys::advise_free(&mut self.map, blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES);
    }
}
