//! A logged URL as a dispatcher sees it in a request.

use crate::fleet::placement::workload::split_url;

/// nginx reads no longer word in its configuration than 4096 bytes.
pub(super) const MAX_KEY_BYTES: usize = 4000;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Target {
    /// The path and query, after the host if the log gave one: in lower case and without its port.
    pub key: Vec<u8>,
}

impl Target {
    /// `None` if it is too long, or no client could ask for it.
    pub(super) fn new(url: &str) -> Option<Self> {
        let (authority, rest) = split_url(url);
        let port = authority.rsplit_once(':').filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
        let mut key = port.map_or(authority, |(host, _)| host).to_ascii_lowercase().into_bytes();
        if !rest.starts_with('/') {
            key.first()?;
            key.push(b'/');
        }
        key.extend(unescape(rest));
        (key.len() <= MAX_KEY_BYTES && key.iter().all(|&byte| can_send(byte))).then_some(Self { key })
    }

    pub(super) fn has_host(&self) -> bool {
        self.key[0] != b'/'
    }
}

pub(super) fn can_send(byte: u8) -> bool {
    byte != b' ' && !byte.is_ascii_control()
}

/// Undoes what nginx and Apache do to a request as they log it: `\xHH`, `\"` and `\\`.
pub(super) fn unescape(url: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).unwrap_or(0) as u8;
    let (mut bytes, mut rest) = (Vec::with_capacity(url.len()), url.as_bytes());
    loop {
        let (byte, after) = match rest {
            [b'\\', b'x', high, low, after @ ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (digit(high) << 4 | digit(low), after)
            }
            [b'\\', byte @ (b'"' | b'\\'), after @ ..] | [byte, after @ ..] => (*byte, after),
            [] => return bytes,
        };
        bytes.push(byte);
        rest = after;
    }
}
