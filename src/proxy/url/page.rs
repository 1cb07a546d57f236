//! A URL as it stands in a browser, and the usual cache keys that stand for it.
//!
//! A usual key has three parts. The *site* is all before the path: a scheme, a method and a host, or some of them, after
//! a device class or a cookie, if any. Then come the path and the query, and perhaps a separator and a variant. Where
//! the site is ambiguous it matches, since that costs only a miss. The path and the query must be the same.

use super::spelling::{self, Symbol};

/// What may stand directly before the host in a key, in lower case.
const WORDS_BEFORE_HOST: [&str; 5] = ["http", "https", "get", "head", "post"];
const DEVICE_CLASSES: [&str; 6] = ["mobile", "desktop", "tablet", "phone", "pc", "bot"];
/// The bytes with which a variant may begin.
pub(super) const SEPARATORS: &[u8] = b"\t #:|";

#[derive(Debug)]
pub(super) struct Page {
    /// In lower case. Without one, any host matches.
    pub host: Option<Vec<u8>>,
    /// A default port is left out.
    port: Option<Vec<u8>>,
    /// Whether it is rather a key such as `httpGETexample.com/`, which must not match the keys of other sites.
    may_be_key: bool,
    pub path_and_query: Vec<Symbol>,
    pub query_at: usize,
    pub is_prefix: bool,
}

fn position(text: &[u8], wanted: &[u8]) -> Option<usize> {
    text.windows(wanted.len()).position(|window| window == wanted)
}

fn is_host_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b".-".contains(&byte) || !byte.is_ascii()
}

/// Whether a text ends in the range of one of nginx's slices.
fn is_range(text: &[u8]) -> bool {
    let numbers = text.iter().rev().take_while(|&&byte| byte.is_ascii_digit() || byte == b'-').count();
    text[..text.len() - numbers].ends_with(b"bytes=")
}

/// Parts a host from its port, and leaves a default port out.
fn split_port(authority: &[u8]) -> (&[u8], Option<&[u8]>) {
    let digits = authority.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    match authority.split_at(authority.len() - digits) {
        ([host @ .., b':'], b"" | b"80" | b"443") => (host, None),
        ([host @ .., b':'], port) => (host, Some(port)),
        _ => (authority, None),
    }
}

/// Where the path of a key begins.
pub(super) fn path_start(key: &[u8]) -> Option<usize> {
    let first = position(key, b"/")?;
    if !(key[..first].ends_with(b":") && key[first..].starts_with(b"//")) {
        return Some(first);
    }
    let host_at = first + 2;
    // nginx's default key for an upstream on a Unix socket is `http://unix:/run/app.sock:/path`.
    match key[host_at..].strip_prefix(b"unix:/") {
        Some(socket) => Some(key.len() - socket.len() + position(socket, b":/")? + 1),
        None => Some(host_at + position(&key[host_at..], b"/")?),
    }
}

impl Page {
    /// `None` if the text is no URL, so that it can only be a literal key.
    pub(super) fn parse(text: &[u8], is_prefix: bool) -> Option<Self> {
        let fragment_at = position(text, b"#");
        let (text, is_prefix) = (&text[..fragment_at.unwrap_or(text.len())], is_prefix && fragment_at.is_none());
        let is_scheme = |&end: &usize| end > 0 && text[..end].iter().all(u8::is_ascii_alphabetic);
        let scheme_end = position(text, b"://").filter(is_scheme);
        let rest = scheme_end.map_or(text, |end| &text[end + 3..]);
        let (authority, path) = rest.split_at(rest.iter().position(|byte| b"/?".contains(byte)).unwrap_or(rest.len()));
        // A user's name and password are no part of a key.
        let authority = authority.rsplit(|&byte| byte == b'@').next().unwrap_or_default().to_ascii_lowercase();
        let (host, port) = split_port(&authority);
        let is_host =
            host.starts_with(b"[") || !host.is_empty() && host.iter().all(|&byte| is_host_byte(byte) || byte == b'_');
        let is_plainly_host = scheme_end.is_some() && !is_prefix || host.contains(&b'.') || host == b"localhost";
        let is_url = match path {
            [b'/', ..] => is_host || authority.is_empty(),
            _ => is_host && is_plainly_host,
        };
        let path = if path.starts_with(b"/") { path.to_vec() } else { [b"/", path].concat() };
        let (path_and_query, query_at) = spelling::decode(&path);
        is_url.then(|| Self {
            host: (!host.is_empty()).then(|| host.to_vec()),
            port: port.map(<[u8]>::to_vec),
            may_be_key: scheme_end.is_none() && host.starts_with(b"http"),
            path_and_query,
            query_at,
            is_prefix,
        })
    }

    pub(super) fn matches(&self, key: &[u8]) -> bool {
        let Some((site, rest)) = path_start(key).map(|start| key.split_at(start)) else { return false };
        let Ok(len_bytes) = spelling::consume(rest, &self.path_and_query) else { return false };
        (self.is_prefix || self.is_variant(&rest[len_bytes..])) && self.matches_site(site)
    }

    /// Whether these bytes after the URL cannot be more of it. A browser sends `|` as it is only in a query, and `:`
    /// anywhere.
    fn is_variant(&self, rest: &[u8]) -> bool {
        let is_class = |word: &[u8]| DEVICE_CLASSES.iter().any(|class| word.eq_ignore_ascii_case(class.as_bytes()));
        match rest {
            [] | [b'\t' | b' ' | b'#', ..] | [b'|'] => true,
            [b'|', ..] if self.query_at == self.path_and_query.len() => true,
            [b'|' | b':', word @ ..] => is_class(word),
            _ => false,
        }
    }

    pub(super) fn matches_site(&self, site: &[u8]) -> bool {
        let Some(host) = &self.host else { return true };
        let end = site.iter().rposition(|&byte| is_host_byte(byte) || byte == b']').map_or(0, |last| last + 1);
        let site = site[..end].to_ascii_lowercase();
        let (name, port) = split_port(&site);
        let is_boundary = |before: &[u8]| {
            let mut words = WORDS_BEFORE_HOST.iter().chain(&DEVICE_CLASSES);
            before.last().is_none_or(|&byte| !is_host_byte(byte))
                || is_range(before)
                || words.any(|word| before.ends_with(word.as_bytes()))
        };
        let has_other_port = port.zip(self.port.as_deref()).is_some_and(|(port, wanted)| port != wanted);
        if name.strip_suffix(&host[..]).is_some_and(is_boundary) && !has_other_port {
            return true;
        }
        // A key with an upstream's name or address, or with no host at all, does not say which site it belongs to.
        let last_word = name.rsplit(|&byte| !is_host_byte(byte)).next().unwrap_or_default();
        let is_domain = last_word.contains(&b'.') && last_word.last().is_some_and(|byte| !byte.is_ascii_digit());
        let is_proxy_host = port.is_some() && position(name, b"://").is_none() || position(name, b"//unix:/").is_some();
        !self.may_be_key && (!is_domain || is_proxy_host)
    }
}
