//! What a request asks for, and the control lines that do it.

use std::collections::BTreeSet;

use crate::control::words::{self, shown};
use crate::error::{Error, Result};

const MAX_TAGS: usize = 10_000;
/// Even if each byte needs an escape, a URL of this length fits a control line.
const MAX_URL_BYTES: usize = 8000;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tag(Vec<u8>);

impl Tag {
    pub(super) fn new(name: &[u8]) -> Result<Self> {
        let refuse = |fault: &str| Err(Error::invalid(format!("the tag {} {fault}", shown(name))));
        if name.iter().any(|byte| byte.is_ascii_control() || b" ,".contains(byte)) {
            return refuse("has a space, a comma or a control character");
        }
        // An id that starts with a slash is normalised like a path, so `/books/1/..` would purge `/books`.
        if name.starts_with(b"/") && name.split(|&byte| byte == b'/').any(|part| part == b"." || part == b"..") {
            return refuse("is a path with . or .. in it");
        }
        words::id(name)?;
        Ok(Self(name.to_vec()))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Whether a URL stands for itself, or for all that start with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Match {
    Exact,
    Prefix,
}

/// An argument of `purge-url`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Url(String);

impl Url {
    /// Without a host, it is for every site. `path` includes the query.
    pub(super) fn new(host: Option<&str>, path: &str, extent: Match) -> Result<Self> {
        let is_name = |host: &str| {
            !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
        };
        let site = match host {
            Some(host) if is_name(host) => format!("http://{host}"),
            Some(host) => return Err(Error::invalid(format!("{} is not a host", shown(host.as_bytes())))),
            // What follows two slashes would be read as a host.
            None if path.starts_with("//") => return Err(Error::invalid("a path that starts with // needs a Host")),
            None => String::new(),
        };
        if !path.starts_with('/') || path.contains(|letter: char| letter.is_ascii_control() || letter == '#') {
            return Err(Error::invalid(format!("{} is not the path of a URL", shown(path.as_bytes()))));
        }
        if site.len() + path.len() > MAX_URL_BYTES {
            return Err(Error::invalid(format!("a URL can have at most {MAX_URL_BYTES} bytes")));
        }
        let ending = match extent {
            Match::Prefix => "*",
            // `purge-url` ignores a fragment, and this one keeps it from taking the URL's own `*` for a wildcard.
            Match::Exact if path.ends_with('*') => "#",
            Match::Exact => "",
        };
        Ok(Self(format!("{site}{path}{ending}")))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Selection {
    Tags(BTreeSet<Tag>),
    Urls(Vec<Url>),
    All,
}

impl Selection {
    pub(super) fn tags(tags: impl IntoIterator<Item = Tag>) -> Result<Self> {
        let tags = BTreeSet::from_iter(tags);
        if !(1..=MAX_TAGS).contains(&tags.len()) {
            return Err(Error::invalid(format!("it names {} tags; give 1 to {MAX_TAGS}", tags.len())));
        }
        Ok(Self::Tags(tags))
    }

    pub(super) fn url(host: Option<&str>, path: &str, extent: Match) -> Result<Self> {
        Ok(Self::Urls(vec![Url::new(host, path, extent)?]))
    }
}

/// The reply that a client expects to a purge that has worked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reply {
    /// A JSON object with a status and an id, as Fastly gives. Varnish's clients read only the status code.
    Status,
    /// A JSON object with an id for each tag, as Fastly gives for a batch.
    IdPerTag,
    /// Like `Status`, but a 404 if nothing was cached, as nginx's purge module gives.
    StatusOrNotFound,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Purge {
    pub selection: Selection,
    pub is_soft: bool,
    pub reply: Reply,
}

impl Purge {
    /// Every argument is quoted, so no request can end a line or add a word.
    pub(super) fn lines(&self, is_for_fleet: bool) -> Vec<u8> {
        let fleet = if is_for_fleet { "fleet " } else { "" };
        let soft = if self.is_soft { "soft " } else { "" };
        let line = |verb: &str, argument: &[u8]| {
            [format!("{fleet}{soft}{verb} ").as_bytes(), &words::quote(argument), b"\n"].concat()
        };
        match &self.selection {
            Selection::Tags(tags) => tags.iter().flat_map(|tag| line("changed", &tag.0)).collect(),
            Selection::Urls(urls) => urls.iter().flat_map(|url| line("purge-url", url.0.as_bytes())).collect(),
            // As at Fastly, a purge of everything is never soft.
            Selection::All => format!("{fleet}clear\n").into_bytes(),
        }
    }
}
