//! `--proxy-key`: a cache key in nginx's notation, for keys that are not among the usual ones.

use super::page::Page;
use super::spelling;

/// A key is compared with every way to divide it among the parts, so they must be few.
const MAX_PARTS: usize = 32;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Part {
    Text(Vec<u8>),
    Host,
    /// `$request_uri`.
    PathAndQuery,
    /// `$uri`, `$is_args` and `$args`.
    Path,
    QuestionMark,
    Query,
    /// A variable that the URL says nothing about, such as a cookie.
    Other,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct KeyTemplate {
    parts: Vec<Part>,
}

fn variable(name: &str) -> Part {
    match name {
        "host" | "http_host" => Part::Host,
        "request_uri" => Part::PathAndQuery,
        "uri" | "document_uri" => Part::Path,
        "is_args" => Part::QuestionMark,
        "args" | "query_string" => Part::Query,
        _ => Part::Other,
    }
}

impl KeyTemplate {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut pieces = text.split('$');
        let mut parts = vec![Part::Text(pieces.next().unwrap_or_default().into())];
        for piece in pieces {
            let is_name = |character: char| character.is_ascii_alphanumeric() || character == '_';
            let (name, after) = match piece.strip_prefix('{') {
                Some(braced) => braced.split_once('}').unwrap_or_default(),
                None => piece.split_at(piece.find(|character| !is_name(character)).unwrap_or(piece.len())),
            };
            if name.is_empty() || !name.chars().all(is_name) {
                return Err("a $ must be followed by the name of a variable, as in $host or ${host}".into());
            }
            parts.extend([variable(&name.to_ascii_lowercase()), Part::Text(after.into())]);
        }
        parts.retain(|part| *part != Part::Text(Vec::new()));
        if !parts.iter().any(|part| matches!(part, Part::PathAndQuery | Part::Path)) {
            return Err(
                "it has neither $request_uri nor $uri; copy proxy_cache_key, in single quotes for the shell".into()
            );
        }
        if parts.len() > MAX_PARTS {
            return Err(format!("it has more than {MAX_PARTS} parts"));
        }
        Ok(Self { parts })
    }

    pub(super) fn matches(&self, page: &Page, key: &[u8]) -> bool {
        let (path, query) = page.path_and_query.split_at(page.query_at);
        // The offsets in the key at which the parts so far can end, in order.
        let mut ends = vec![0];
        for (nth, part) in self.parts.iter().enumerate() {
            let spelled = |symbols| {
                ends.iter().filter_map(|&at| Some(at + spelling::consume(&key[at..], symbols).ok()?)).collect()
            };
            ends = match part {
                Part::Text(text) => {
                    ends.iter().filter(|&&at| key[at..].starts_with(text)).map(|at| at + text.len()).collect()
                }
                Part::Host => match &page.host {
                    Some(host) => ends.iter().flat_map(|&at| host_ends(key, at, host)).collect(),
                    None => any_ends(key, &ends, b"/"),
                },
                Part::PathAndQuery => spelled(&page.path_and_query),
                Part::Path => spelled(path),
                Part::QuestionMark => spelled(query.get(..1).unwrap_or_default()),
                Part::Query => spelled(query.get(1..).unwrap_or_default()),
                // Without text between them, a slash or a question mark belongs to the URL rather than to this.
                Part::Other if self.touches_url(nth) => any_ends(key, &ends, b"/?"),
                Part::Other => any_ends(key, &ends, b""),
            };
            ends.sort_unstable();
            ends.dedup();
            let ends_url = matches!(part, Part::PathAndQuery | Part::Query) || *part == Part::Path && query.is_empty();
            if page.is_prefix && ends_url && !ends.is_empty() {
                return true;
            }
        }
        ends.contains(&key.len())
    }

    /// Whether only variables lie between a part and a part of the URL.
    fn touches_url(&self, nth: usize) -> bool {
        let is_open = |part: &&Part| matches!(part, Part::Other | Part::Host);
        let before = self.parts[..nth].iter().rev().find(|part| !is_open(part));
        let after = self.parts[nth..].iter().find(|part| !is_open(part));
        before.into_iter().chain(after).any(|part| !matches!(part, Part::Text(_)))
    }
}

/// Where `host` ends if it stands at an offset, with and without a port.
fn host_ends(key: &[u8], at: usize, host: &[u8]) -> Vec<usize> {
    let end = at + host.len();
    if !key.get(at..end).is_some_and(|found| found.eq_ignore_ascii_case(host)) {
        return Vec::new();
    }
    let digits = key[end..].strip_prefix(b":").map(|port| port.iter().take_while(|byte| byte.is_ascii_digit()).count());
    [end].into_iter().chain(digits.map(|digits| end + 1 + digits)).collect()
}

/// Where any text can end that begins at one of `starts` and has none of the `excluded` bytes.
fn any_ends(key: &[u8], starts: &[usize], excluded: &[u8]) -> Vec<usize> {
    let (mut ends, mut is_inside) = (Vec::new(), false);
    for at in 0..=key.len() {
        is_inside |= starts.binary_search(&at).is_ok();
        ends.extend(is_inside.then_some(at));
        is_inside &= key.get(at).is_some_and(|byte| !excluded.contains(byte));
    }
    ends
}
