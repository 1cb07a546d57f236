//! The tags in a block of response headers.

use std::collections::HashSet;

/// The names used by Fastly, Cloudflare and Varnish.
const TAG_HEADERS: [&[u8]; 3] = [b"surrogate-key", b"cache-tag", b"xkey"];

/// Each tag once, in order of appearance. Lines that are not headers, such as the status line, are skipped.
pub(super) fn tags(block: &[u8]) -> Vec<Vec<u8>> {
    let mut seen = HashSet::new();
    tag_values(block)
        .flat_map(|value| value.split(|&byte| byte == b',' || byte.is_ascii_whitespace()))
        .filter(|tag| !tag.is_empty() && seen.insert(*tag))
        .map(<[u8]>::to_vec)
        .collect()
}

fn tag_values(block: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut in_tag_header = false;
    block.split(|&byte| byte == b'\n').filter_map(move |line| {
        let is_folded = matches!(line.first(), Some(b' ' | b'\t'));
        if is_folded {
            return in_tag_header.then_some(line);
        }
        let value = tag_value(line);
        in_tag_header = value.is_some();
        value
    })
}

fn tag_value(line: &[u8]) -> Option<&[u8]> {
    let colon = line.iter().position(|&byte| byte == b':')?;
    let name = line[..colon].trim_ascii_end();
    TAG_HEADERS.iter().any(|known| name.eq_ignore_ascii_case(known)).then(|| &line[colon + 1..])
}
