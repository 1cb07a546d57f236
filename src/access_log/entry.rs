//! One line of a log.
//!
//! ```text
//! Common:   CLIENT IDENT USER [10/Oct/2000:13:55:36 -0700] "GET URL HTTP/1.1" STATUS SIZE
//! Combined: the same, then "REFERER" "AGENT" and perhaps more
//! Squid:    TIME ELAPSED CLIENT RESULT/STATUS SIZE GET URL USER HIERARCHY/PEER TYPE
//! ```

use std::str::FromStr;

use super::Request;

pub(super) enum Entry {
    Counted(Request),
    /// Another method or status, or no size.
    Other,
}

/// `None` if the line is in none of the formats.
pub(super) fn parse(line: &[u8]) -> Option<Entry> {
    squid(line).or_else(|| common(line))
}

fn squid(line: &[u8]) -> Option<Entry> {
    let (time, rest) = word(line);
    let time_secs = number::<f64>(time).filter(|secs| secs.is_finite())?;
    let (elapsed, rest) = word(rest);
    number::<u64>(elapsed.strip_prefix(b"-").unwrap_or(elapsed))?;
    let (client, rest) = word(rest);
    let (result, rest) = word(rest);
    let (size, rest) = word(rest);
    let (method, rest) = word(rest);
    let (url, rest) = word(rest);
    let status = status(split(result, b'/')?.1)?;
    // Without a field after it, the URL may be cut.
    (!rest.is_empty()).then_some(())?;
    Some(entry((method, url), (status, size_bytes(size)?), Some(time_secs), client))
}

fn common(line: &[u8]) -> Option<Entry> {
    let opening = line.windows(2).enumerate().position(|(nth, pair)| {
        pair[0] == b']' && pair[1].is_ascii_whitespace() && line[nth + 1..].trim_ascii_start().starts_with(b"\"")
    })?;
    let bracket = line[..opening].iter().rposition(|&byte| byte == b'[')?;
    let rest = &line[opening + 1..].trim_ascii_start()[1..];
    // Not every server escapes quotes, so the request ends at the first one that a status and a size follow.
    let (request, outcome) = (0..rest.len()).filter(|&nth| rest[nth] == b'"').find_map(|nth| {
        rest.get(nth + 1).filter(|byte| byte.is_ascii_whitespace())?;
        let (code, after) = word(&rest[nth + 1..]);
        Some((&rest[..nth], (status(code)?, size_bytes(word(after).0)?)))
    })?;
    let (method, target) = word(request);
    let url = match target.iter().rposition(|&byte| byte == b' ') {
        Some(space) if target[space + 1..].starts_with(b"HTTP/") => target[..space].trim_ascii(),
        _ => target,
    };
    Some(entry((method, url), outcome, time_secs(&line[bracket + 1..opening]), client(&line[..bracket])))
}

/// The first field, or the second after the `HOST:PORT` of Apache's `vhost_combined`.
fn client(fields: &[u8]) -> &[u8] {
    let (first, rest) = word(fields);
    let has_port = split(first, b':').is_some_and(|(_, port)| number::<u16>(port).is_some());
    let others = rest.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).count();
    if has_port && others >= 3 { word(rest).0 } else { first }
}

fn entry(
    (method, url): (&[u8], &[u8]),
    (status, size_bytes): (u16, Option<u64>),
    time_secs: Option<f64>,
    client: &[u8],
) -> Entry {
    if method != b"GET" || status != 200 || size_bytes.is_none() || url.is_empty() {
        return Entry::Other;
    }
    let client = (!matches!(client, b"" | b"-")).then(|| client.into());
    Entry::Counted(Request { url: url.to_vec(), size_bytes, time_secs, client })
}

fn time_secs(text: &[u8]) -> Option<f64> {
    let parsed = jiff::fmt::strtime::parse("%d/%b/%Y:%H:%M:%S%.f %z", text).and_then(|time| time.to_timestamp());
    let instant = parsed.ok().or_else(|| str::from_utf8(text).ok()?.parse().ok())?;
    Some(instant.as_millisecond() as f64 / 1000.0)
}

fn status(text: &[u8]) -> Option<u16> {
    if text == b"-" { Some(0) } else { number(text).filter(|_| text.len() <= 3) }
}

/// `-` stands for no size.
fn size_bytes(text: &[u8]) -> Option<Option<u64>> {
    if text == b"-" { Some(None) } else { number(text).map(Some) }
}

fn number<T: FromStr>(text: &[u8]) -> Option<T> {
    text.first().filter(|byte| byte.is_ascii_digit())?;
    str::from_utf8(text).ok()?.parse().ok()
}

/// The first word and the rest.
fn word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii();
    let (word, rest) = text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()));
    (word, rest.trim_ascii_start())
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    text.iter().position(|&byte| byte == separator).map(|nth| (&text[..nth], &text[nth + 1..]))
}
