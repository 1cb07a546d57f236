//! Comparing paths and queries however they are percent-encoded.

/// These mean something else once they are encoded, so the two spellings are different URLs.
const RESERVED_IN_PATH: &[u8] = b"/?#";
const RESERVED_IN_QUERY: &[u8] = b"&=+;#";

/// One decoded byte of a URL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Symbol {
    pub byte: u8,
    /// Whether it must be encoded, or must not be. `None` if that makes no difference.
    is_encoded: Option<bool>,
}

/// The first byte of `text` once decoded, and how many bytes spell it.
pub(super) fn first_byte(text: &[u8]) -> Option<(u8, usize)> {
    let digit = |at: usize| char::from(*text.get(at)?).to_digit(16);
    match (*text.first()?, digit(1), digit(2)) {
        (b'%', Some(high), Some(low)) => Some(((high << 4 | low) as u8, 3)),
        (byte, ..) => Some((byte, 1)),
    }
}

/// Decodes a path with its query. Also returns the position of the `?`, which is the end if there is none.
pub(super) fn decode(mut text: &[u8]) -> (Vec<Symbol>, usize) {
    let (mut symbols, mut query_at) = (Vec::new(), None);
    while let Some((byte, len_bytes)) = first_byte(text) {
        let reserved = if query_at.is_some() { RESERVED_IN_QUERY } else { RESERVED_IN_PATH };
        if query_at.is_none() && text[0] == b'?' {
            query_at = Some(symbols.len());
        }
        symbols.push(Symbol { byte, is_encoded: reserved.contains(&byte).then_some(len_bytes > 1) });
        text = &text[len_bytes..];
    }
    let query_at = query_at.unwrap_or(symbols.len());
    (symbols, query_at)
}

/// Where a text stops spelling the wanted symbols.
pub(super) struct Mismatch {
    pub offset: usize,
    pub wanted: u8,
}

/// How many bytes at the start of `text` spell all of `symbols`.
pub(super) fn consume(text: &[u8], symbols: &[Symbol]) -> Result<usize, Mismatch> {
    let mut offset = 0;
    for symbol in symbols {
        match first_byte(&text[offset..]) {
            Some((byte, len_bytes))
                if byte == symbol.byte && symbol.is_encoded.is_none_or(|is_encoded| is_encoded == (len_bytes > 1)) =>
            {
                offset += len_bytes
            }
            _ => return Err(Mismatch { offset, wanted: symbol.byte }),
        }
    }
    Ok(offset)
}
