//! Text files as editors and shells save them.

use std::fs;
use std::path::Path;

use crate::error::{Error, Result};

/// UTF-8, or UTF-16 with a byte-order mark.
pub(super) fn read(path: &Path) -> Result<String> {
    let bytes = fs::read(path).map_err(|error| Error::io(format_args!("cannot read {}", path.display()), &error))?;
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let mut text = text
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| Error::invalid(format!("{} is not UTF-8 text; save it as UTF-8", path.display())))?;
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}
