//! What `purge-url` and `list --url` match: a literal key, or a URL as it stands in a browser.
//!
//! The catalog lists files by their literal keys, in order. One URL has many keys, spread all over that list, so a
//! search goes through the list and jumps over each stretch in which no key can match.

mod page;
mod spelling;
mod template;
#[cfg(test)]
mod tests;

pub(crate) use template::KeyTemplate;

use self::page::{Page, SEPARATORS, path_start};
use super::whole_url;

#[derive(Debug)]
pub(crate) struct UrlPattern {
    literal: Vec<u8>,
    is_prefix: bool,
    page: Option<Page>,
    template: Option<KeyTemplate>,
}

/// Where a search through the ordered keys goes on. Nearer places are less.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Seek {
    /// This key or the very next may match.
    Next,
    /// No key matches from this one up to these bytes.
    To(Vec<u8>),
    End,
}

/// Jumps over all keys that begin with `prefix`.
fn past(prefix: &[u8]) -> Seek {
    let Some(last) = prefix.iter().rposition(|&byte| byte < u8::MAX) else { return Seek::End };
    Seek::To([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// Jumps to the next key that begins like `key` up to `offset`, and has one of the `wanted` bytes there.
fn to_byte(key: &[u8], offset: usize, wanted: &[u8]) -> Seek {
    let found = key.get(offset);
    match wanted.iter().filter(|&byte| Some(byte) >= found).min() {
        Some(byte) if Some(byte) == found => Seek::Next,
        Some(&byte) => Seek::To([&key[..offset], &[byte]].concat()),
        None => past(&key[..offset]),
    }
}

impl UrlPattern {
    /// With `is_prefix`, `text` stands for every key or URL that begins with it.
    pub(crate) fn new(text: &[u8], is_prefix: bool, template: Option<&KeyTemplate>) -> Self {
        Self { literal: text.to_vec(), is_prefix, page: Page::parse(text, is_prefix), template: template.cloned() }
    }

    pub(crate) fn matches(&self, key: &[u8]) -> bool {
        let whole = whole_url(key);
        let is_literal = if self.is_prefix {
            whole.starts_with(&self.literal)
        } else {
            key.starts_with(&self.literal) && whole == whole_url(&self.literal)
        };
        is_literal || self.matches_page(key) || whole != key && self.matches_page(whole)
    }

    /// The same for a key that has lost its slice's range. It may be true of a key that `matches` is not.
    pub(crate) fn may_match(&self, whole: &[u8]) -> bool {
        // The template may have a place for the range, with or without the separator that went with it.
        let with = |range: &[u8]| self.template.is_some() && self.matches_page(&[whole, range].concat());
        self.matches(whole)
            || whole == whole_url(&self.literal)
            || [b" ", b"#", b"|", b":"].iter().any(|end| with(*end))
    }

    fn matches_page(&self, key: &[u8]) -> bool {
        let Some(page) = &self.page else { return false };
        page.matches(key) || self.template.as_ref().is_some_and(|template| template.matches(page, key))
    }

    /// Where a search that has come to `key` goes on. The list keeps only the first `most_bytes` of each key.
    pub(crate) fn seek(&self, key: &[u8], most_bytes: usize) -> Seek {
        let literal = if self.is_prefix { &self.literal } else { whole_url(&self.literal) };
        let literal = &literal[..literal.len().min(most_bytes)];
        let for_literal = match key {
            _ if key == literal || self.is_prefix && key.starts_with(literal) => Seek::Next,
            _ if key < literal => Seek::To(literal.to_vec()),
            _ => Seek::End,
        };
        let for_page = match &self.page {
            None => Seek::End,
            // A template may put anything first.
            Some(_) if self.template.is_some() => Seek::Next,
            Some(page) => seek_page(page, key, most_bytes),
        };
        for_literal.min(for_page)
    }
}

fn seek_page(page: &Page, key: &[u8], most_bytes: usize) -> Seek {
    // After a colon, the next key may have a second slash, and so another path.
    let Some(start) = path_start(key).filter(|&start| !key[..start].ends_with(b":")) else { return Seek::Next };
    if !page.matches_site(&key[..start]) {
        return past(&key[..=start]);
    }
    // What a bare percent sign means depends on the bytes after it, so no prefix of a key rules a match out.
    if page.path_and_query.iter().any(|symbol| symbol.byte == b'%') {
        return Seek::Next;
    }
    let (offset, wanted) = match spelling::consume(&key[start..], &page.path_and_query) {
        Ok(len_bytes) if page.is_prefix || start + len_bytes == key.len() => return Seek::Next,
        Ok(len_bytes) => (start + len_bytes, None),
        Err(mismatch) => (start + mismatch.offset, Some(mismatch.wanted)),
    };
    match (wanted, spelling::first_byte(&key[offset..])) {
        _ if offset + "%00".len() > most_bytes => Seek::Next,
        (None, _) => to_byte(key, offset, SEPARATORS),
        (Some(_), Some((_, len_bytes @ 2..))) => past(&key[..offset + len_bytes]),
        (Some(byte), _) => to_byte(key, offset, &[byte, b'%']),
    }
}
