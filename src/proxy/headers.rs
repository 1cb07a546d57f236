//! The tags in a response's headers.

use std::collections::HashSet;

use sfv::{BareItem, List, ListEntry, Parser};

/// These hold tags that are separated by commas or white space.
const TAG_HEADERS: [&str; 8] = [
    "surrogate-key",       // Fastly
    "cache-tag",           // Cloudflare
    "xkey",                // Varnish
    "cache-tags",          // Drupal and API Platform
    "purge-cache-tags",    // Drupal
    "x-drupal-cache-tags", // Drupal
    "x-magento-tags",      // Magento
    "x-cache-tags",        // FOSHttpCache
];
/// RFC 9875 makes this a structured list of strings, which may hold commas and spaces.
const GROUPS_HEADER: &str = "cache-groups";

/// The tags of one response.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tags {
    /// Each once, in order of appearance.
    pub found: Vec<Vec<u8>>,
    /// Whether some headers could not be read, so that the response may have any other tag as well.
    pub is_partial: bool,
}

impl Tags {
    pub(super) fn unreadable() -> Self {
        Self { found: Vec::new(), is_partial: true }
    }
}

/// Gathers tags from one header after another.
pub(super) struct Collector<'a> {
    extra_names: &'a [String],
    seen: HashSet<Vec<u8>>,
    tags: Tags,
}

impl<'a> Collector<'a> {
    pub fn new(extra_names: &'a [String]) -> Self {
        Self { extra_names, seen: HashSet::new(), tags: Tags::default() }
    }

    pub fn add_header(&mut self, name: &[u8], value: &[u8]) {
        let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        if is_named(GROUPS_HEADER) {
            self.add_groups(value);
        } else if TAG_HEADERS.into_iter().chain(self.extra_names.iter().map(String::as_str)).any(is_named) {
            value.split(|&byte| byte == b',' || byte.is_ascii_whitespace()).for_each(|tag| self.add_tag(tag));
        }
    }

    fn add_groups(&mut self, value: &[u8]) {
        // A folded line leaves its line break in the value, where a structured field allows only spaces.
        let lines: Vec<&[u8]> = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
        let Ok(members) = Parser::new(&lines.join(&b' ')).parse::<List>() else {
            self.tags.is_partial = true;
            return;
        };
        for member in &members {
            match member {
                ListEntry::Item(item) => match &item.bare_item {
                    BareItem::String(text) => self.add_tag(text.as_str().as_bytes()),
                    // The origin has left out the quotes, but its meaning is plain.
                    BareItem::Token(word) => self.add_tag(word.as_str().as_bytes()),
                    _ => self.tags.is_partial = true,
                },
                ListEntry::InnerList(_) => self.tags.is_partial = true,
            }
        }
    }

    fn add_tag(&mut self, tag: &[u8]) {
        if !tag.is_empty() && self.seen.insert(tag.to_vec()) {
            self.tags.found.push(tag.to_vec());
        }
    }

    pub fn finish(self) -> Tags {
        self.tags
    }
}

/// Reads headers as HTTP/1 writes them. Lines that are not headers, such as the status line, are skipped.
pub(super) fn tags(mut block: &[u8], extra_names: &[String]) -> Tags {
    let mut collector = Collector::new(extra_names);
    while !block.is_empty() {
        // A line that starts with white space continues the one before it.
        let end = block.windows(2).position(|pair| pair[0] == b'\n' && !matches!(pair[1], b' ' | b'\t'));
        let (header, rest) = block.split_at(end.map_or(block.len(), |end| end + 1));
        if let Some(colon) = header.iter().position(|&byte| byte == b':') {
            collector.add_header(header[..colon].trim_ascii_end(), &header[colon + 1..]);
        }
        block = rest;
    }
    collector.finish()
}

/// The value of `--tag-header`, in lower case.
pub(crate) fn parse_header_name(text: &str) -> Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    if text.is_empty() || !text.bytes().all(is_allowed) {
        return Err("give the name of one header, such as X-Tags, with no colon; repeat the flag for more".into());
    }
    Ok(text.to_ascii_lowercase())
}
