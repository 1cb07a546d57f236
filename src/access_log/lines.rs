//! Lines of text, whatever their encoding and their ends.

use std::io::{self, BufRead, BufReader, Read};

use super::source::peek;

/// Servers refuse far shorter requests.
const MAX_LINE_BYTES: usize = 64 << 10;
const MARK: &[u8] = "\u{feff}".as_bytes();
/// What ends a DOS text file.
const END_OF_TEXT: u8 = 0x1a;

/// Never blank, and without white space around it.
pub(super) struct Line {
    pub number: u64,
    pub text: Vec<u8>,
    /// Whether it was too long to keep.
    pub is_cut: bool,
}

pub(super) struct Lines {
    source: BufReader<Box<dyn Read>>,
    count: u64,
    follows_return: bool,
}

impl Lines {
    pub(super) fn new(source: Box<dyn Read>) -> io::Result<Self> {
        let (start, source) = peek(source, 256)?;
        let source = match Wide::detect(&start) {
            Some(wide) => Box::new(Narrowed { source, wide, undecoded: Vec::new(), decoded: io::Cursor::default() }),
            None => source,
        };
        Ok(Self { source: BufReader::with_capacity(64 << 10, source), count: 0, follows_return: false })
    }

    /// Up to the next CR, LF or CRLF, and at most one byte over the limit.
    fn next_raw(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut text = Vec::new();
        loop {
            let bytes = self.source.fill_buf()?;
            let Some(&first) = bytes.first() else { return Ok((!text.is_empty()).then_some(text)) };
            // A log that was truncated under its writer starts with a hole.
            if std::mem::take(&mut self.follows_return) && first == b'\n' || text.is_empty() && first == 0 {
                self.source.consume(1);
                continue;
            }
            let end = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let len_bytes = end.unwrap_or(bytes.len());
            text.extend_from_slice(&bytes[..len_bytes.min(MAX_LINE_BYTES + 1 - text.len())]);
            self.follows_return = end.is_some_and(|end| bytes[end] == b'\r');
            self.source.consume(len_bytes + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(Some(text));
            }
        }
    }
}

impl Iterator for Lines {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let raw = match self.next_raw().transpose()? {
                Ok(raw) => raw,
                Err(error) => return Some(Err(error)),
            };
            self.count += 1;
            // Files that were joined have a byte-order mark at the start of each.
            let mut text = &raw[..];
            while let Some(rest) = text.strip_prefix(MARK) {
                text = rest;
            }
            let text = text.strip_suffix(&[END_OF_TEXT]).unwrap_or(text).trim_ascii();
            if !text.is_empty() {
                return Some(Ok(Line { number: self.count, text: text.to_vec(), is_cut: raw.len() > MAX_LINE_BYTES }));
            }
        }
    }
}

/// UTF-16 or UTF-32. In any other encoding a log's syntax is ASCII, and its URLs can stay bytes.
#[derive(Clone, Copy)]
struct Wide {
    unit_bytes: usize,
    is_big_endian: bool,
}

impl Wide {
    /// By a byte-order mark, or else by text that is mostly ASCII.
    fn detect(start: &[u8]) -> Option<Self> {
        let all = [(4, false), (4, true), (2, false), (2, true)];
        all.into_iter().map(|(unit_bytes, is_big_endian)| Self { unit_bytes, is_big_endian }).find(|wide| {
            let mut units = start.chunks_exact(wide.unit_bytes).map(|unit| wide.value(unit));
            let ascii = units.clone().filter(|unit| (1..0x80).contains(unit)).count();
            4 * ascii > 3 * units.len() || units.next() == Some(0xfeff)
        })
    }

    fn value(self, unit: &[u8]) -> u32 {
        let shift_in = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
        if self.is_big_endian { unit.iter().fold(0, shift_in) } else { unit.iter().rev().fold(0, shift_in) }
    }

    /// The whole characters at the start of `bytes`, and the bytes that they took.
    fn decode(self, bytes: &[u8]) -> (String, usize) {
        let mut units: Vec<u32> = bytes.chunks_exact(self.unit_bytes).map(|unit| self.value(unit)).collect();
        let text = if self.unit_bytes == 2 {
            units.pop_if(|unit| (0xd800..0xdc00).contains(unit));
            let characters = char::decode_utf16(units.iter().map(|&unit| unit as u16));
            characters.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
        } else {
            units.iter().map(|&unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
        };
        (text, units.len() * self.unit_bytes)
    }
}

/// Wide text as UTF-8.
struct Narrowed {
    source: Box<dyn Read>,
    wide: Wide,
    undecoded: Vec<u8>,
    decoded: io::Cursor<String>,
}

impl Read for Narrowed {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() {
            if self.source.by_ref().take(32 << 10).read_to_end(&mut self.undecoded)? == 0 {
                break;
            }
            let (text, used_bytes) = self.wide.decode(&self.undecoded);
            self.undecoded.drain(..used_bytes);
            self.decoded = io::Cursor::new(text);
        }
        self.decoded.read(out)
    }
}
