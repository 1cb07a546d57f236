//! Recognises the heads that proxies put on their cache files. Pure, and linear in the bytes given.
//!
//! The layouts are those of 64-bit builds, in the byte order of this machine.

mod apache;
mod expiry;
mod front;
mod headers;
mod http2;
mod nginx;
mod squid;
#[cfg(test)]
mod tests;
mod url;

pub(crate) use expiry::TIMES_BYTES;
use front::{Front, Stop};
pub(crate) use headers::{Tags, parse_header_name};
pub(crate) use nginx::whole_url;
pub(crate) use url::{KeyTemplate, Seek, UrlPattern};

/// The most of a head that is read. By default each proxy refuses response headers of half this size.
pub(crate) const MAX_HEADER_BYTES: usize = 128 << 10;

/// The program whose cache directory this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Proxy {
    Nginx,
    Squid,
    Apache,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Recognition {
    /// More bytes could still make this a head.
    Incomplete,
    /// No bytes appended can make this a head.
    Plain,
    Object(Object),
}

/// What a head says about its response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Object {
    /// The proxy's key. Apache's pointer to the variants of a URL has none.
    pub url: Option<Vec<u8>>,
    pub tags: Tags,
    /// When the proxy will want to revalidate, in Unix seconds.
    pub stale_at_secs: Option<i64>,
    /// The inode of the body, where that is a file of its own. Apache stores it before it writes the head.
    pub body_ino: Option<u64>,
    /// Writes at or past this offset cannot change the result.
    pub header_bytes: usize,
}

impl Proxy {
    /// Reads the head from `front`, the start of a file that may still be growing. Tags come from the usual
    /// headers and from `tag_headers`.
    pub(crate) fn recognise(self, front: &[u8], tag_headers: &[String]) -> Recognition {
        let front = Front::new(front);
        let parsed = match self {
            Self::Nginx => nginx::parse(front, tag_headers),
            Self::Squid => squid::parse(front, tag_headers),
            Self::Apache => apache::parse(front, tag_headers),
        };
        match parsed {
            Ok(object) => Recognition::Object(object),
            Err(Stop::Short) => Recognition::Incomplete,
            Err(Stop::Malformed) => Recognition::Plain,
        }
    }

    /// False for the names under which the proxy keeps files without a head.
    pub(crate) fn expects_header(self, name: &[u8]) -> bool {
        match self {
            Self::Nginx => true,
            Self::Squid => !squid::is_journal(name),
            Self::Apache => !apache::is_body(name),
        }
    }

    /// The file in the same directory that holds the body for the head called `name`.
    pub(crate) fn body_name(self, name: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Apache => apache::body_name(name),
            Self::Nginx | Self::Squid => None,
        }
    }

    /// Whether `name` is a temporary file in the cache's root, which the proxy will rename into directories that it
    /// makes as needed.
    pub(crate) fn is_scratch(self, name: &[u8]) -> bool {
        self == Self::Apache && apache::is_scratch(name)
    }
}
