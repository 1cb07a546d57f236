//! Bounds-checked reading of the start of a file.

use super::{MAX_HEADER_BYTES, Tags, headers};

/// Why parsing ended without a head.
#[derive(Clone, Copy, Debug)]
pub(super) enum Stop {
    Short,
    Malformed,
}

pub(super) type Parsed<T> = Result<T, Stop>;

pub(super) fn require(holds: bool) -> Parsed<()> {
    if holds { Ok(()) } else { Err(Stop::Malformed) }
}

/// The bytes written so far. A read past them is `Short`, unless it is also past the longest head.
#[derive(Clone, Copy)]
pub(super) struct Front<'a>(&'a [u8]);

impl<'a> Front<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(&bytes[..bytes.len().min(MAX_HEADER_BYTES)])
    }

    pub fn bytes(self, at: usize, count: usize) -> Parsed<&'a [u8]> {
        let end = at.saturating_add(count);
        require(end <= MAX_HEADER_BYTES)?;
        self.0.get(at..end).ok_or(Stop::Short)
    }

    pub fn array<const N: usize>(self, at: usize) -> Parsed<[u8; N]> {
        self.bytes(at, N)?.try_into().map_err(|_| Stop::Malformed)
    }

    /// Fails as `Malformed` at the first byte that differs, even when the rest is not there yet.
    pub fn expect(self, at: usize, signature: &[u8]) -> Parsed<()> {
        require(self.rest(at).iter().zip(signature).all(|(found, wanted)| found == wanted))?;
        self.bytes(at, signature.len()).map(drop)
    }

    /// The lines from `at` to the first empty one, which they include.
    pub fn paragraph(self, at: usize) -> Parsed<&'a [u8]> {
        let mut count = 0;
        for line in self.rest(at).split_inclusive(|&byte| byte == b'\n') {
            count += line.len();
            if matches!(line, b"\n" | b"\r\n") {
                return self.bytes(at, count);
            }
        }
        require(at.max(self.0.len()) < MAX_HEADER_BYTES)?;
        Err(Stop::Short)
    }

    /// The tags in the response headers at `at`, and where those end or reading them stops.
    pub fn tags(self, at: usize, tag_headers: &[String]) -> Parsed<(Tags, usize)> {
        match self.paragraph(at) {
            Ok(block) => Ok((headers::tags(block, tag_headers), at + block.len())),
            Err(Stop::Malformed) => Ok((Tags::unreadable(), MAX_HEADER_BYTES)),
            Err(Stop::Short) => Err(Stop::Short),
        }
    }

    fn rest(self, at: usize) -> &'a [u8] {
        self.0.get(at..).unwrap_or_default()
    }
}
