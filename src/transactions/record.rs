//! What a line of the log says.

use std::io::Write;

use crate::time::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Hit,
    Miss,
    Store,
    Remove,
    Rename,
    Evict,
    Expire,
    Invalidate,
    Damage,
    Control,
    Fail,
    Overflow,
}

impl Operation {
    pub(crate) const ALL: [Self; 12] = [
        Self::Hit,
        Self::Miss,
        Self::Store,
        Self::Remove,
        Self::Rename,
        Self::Evict,
        Self::Expire,
        Self::Invalidate,
        Self::Damage,
        Self::Control,
        Self::Fail,
        Self::Overflow,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Store => "store",
            Self::Remove => "remove",
            Self::Rename => "rename",
            Self::Evict => "evict",
            Self::Expire => "expire",
            Self::Invalidate => "invalidate",
            Self::Damage => "damage",
            Self::Control => "control",
            Self::Fail => "fail",
            Self::Overflow => "overflow",
        }
    }

    pub(super) fn bit(self) -> u16 {
        1 << self as u16
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Record<'a> {
    pub time: Time,
    pub operation: Operation,
    /// Fields such as `path`, whose values may be any bytes.
    pub texts: &'a [(&'static str, &'a [u8])],
    pub size_bytes: Option<u64>,
}

impl Record<'_> {
    /// Appends one line. Writing to a `Vec` cannot fail.
    pub(super) fn encode(&self, line: &mut Vec<u8>) {
        let Time { secs, nanos } = self.time;
        _ = write!(line, r#"{{"time":{secs}.{:06},"op":"{}""#, nanos / 1000, self.operation.name());
        for &(field, value) in self.texts {
            encode_text(field, value, line);
        }
        if let Some(size_bytes) = self.size_bytes {
            _ = write!(line, r#","bytes":{size_bytes}"#);
        }
        line.extend_from_slice(b"}\n");
    }
}

/// JSON holds only Unicode, so a value that is not UTF-8 is given a second time, exactly, in `FIELD_hex`.
fn encode_text(field: &str, value: &[u8], line: &mut Vec<u8>) {
    _ = write!(line, r#","{field}":""#);
    for character in String::from_utf8_lossy(value).chars() {
        match character {
            '"' | '\\' => line.extend_from_slice(&[b'\\', character as u8]),
            // More than JSON asks for: some readers end a line at these, and terminals obey them.
            _ if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') => {
                _ = write!(line, r"\u{:04x}", u32::from(character));
            }
            _ => line.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    line.push(b'"');
    if str::from_utf8(value).is_err() {
        _ = write!(line, r#","{field}_hex":""#);
        value.iter().for_each(|byte| _ = write!(line, "{byte:02x}"));
        line.push(b'"');
    }
}
