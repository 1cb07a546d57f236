//! The requests of the purge clients that are written for Varnish, Fastly and nginx's purge module.

use hyper::Request;
use hyper::body::Bytes;
use percent_encoding::percent_decode_str;

use super::patterns::{self, ANYTHING};
use super::purge::{Match, Purge, Reply, Selection, Tag, Url};
use crate::error::{Error, Result};

const SOFT_TAG_HEADER: &str = "xkey-softpurge";
/// Headers whose value is a regular expression, which may be `.*`.
const PATTERN_HEADERS: [&str; 3] = ["x-magento-tags-pattern", "x-cache-tags", "apiplatform-ban-regex"];
/// Headers of Drupal and of WordPress's Proxy Cache Purge.
const ALTERNATIVE_HEADERS: [&str; 4] =
    ["cache-tags", "purge-cache-tags", "x-drupal-cache-tags", "x-cache-tags-pattern"];
const LIST_HEADERS: [&str; 4] = ["surrogate-key", "xkey", "xkey-purge", SOFT_TAG_HEADER];
/// FOSHttpCache narrows a ban with these.
const BAN_HEADERS: [&str; 3] = ["x-host", "x-url", "x-content-type"];
const MAX_BANNED_HOSTS: usize = 100;

/// What `request` asks for. It arrived at `own_port`.
pub(super) fn parse(request: &Request<Bytes>, own_port: u16) -> Result<Purge> {
    let client = Client { request, own_port };
    let target = client.target();
    let (selection, reply) = match request.method().as_str() {
        "PURGE" | "BAN" | "PURGEKEYS" => (client.varnish()?, Reply::Status),
        "POST" => client.fastly()?,
        "GET" if target == "/purge" || target.starts_with("/purge/") || target.starts_with("/purge?") => {
            client.nginx(&target["/purge".len()..])?
        }
        _ => return Err(not_a_purge()),
    };
    // If a request asks for both kinds, the stronger one serves for all of its tags.
    let has_only_soft_tags = client.tag_headers().eq([SOFT_TAG_HEADER]);
    let is_soft = has_only_soft_tags || client.header("fastly-soft-purge")? == Some("1");
    Ok(Purge { selection, is_soft, reply })
}

fn not_a_purge() -> Error {
    Error::invalid("it is not a purge; send PURGE, BAN, PURGEKEYS, GET /purge/PATH or POST /service/ID/purge")
}

/// The path of a site's front page may be left out, as in `example.com?p=1`.
fn with_root(path: &str) -> String {
    if path.starts_with('/') { path.to_owned() } else { format!("/{path}") }
}

struct Client<'a> {
    request: &'a Request<Bytes>,
    own_port: u16,
}

impl<'a> Client<'a> {
    /// The path and the query.
    fn target(&self) -> &'a str {
        self.request.uri().path_and_query().map_or("/", |target| target.as_str())
    }

    fn values(&self, name: &str) -> Result<Vec<&'a str>> {
        let values = self.request.headers().get_all(name).iter().map(|value| str::from_utf8(value.as_bytes()));
        values.map(|value| value.map_err(|_| Error::invalid(format!("its {name} is not UTF-8")))).collect()
    }

    fn header(&self, name: &str) -> Result<Option<&'a str>> {
        match self.values(name)?[..] {
            [] => Ok(None),
            [value] => Ok(Some(value)),
            _ => Err(Error::invalid(format!("it has more than one {name}"))),
        }
    }

    /// The site that a URL belongs to. A `Host` with this server's own port names no site, and so means every one.
    fn site(&self) -> Result<Option<&'a str>> {
        let host = match self.request.uri().authority() {
            Some(authority) => Some(authority.as_str()),
            None => self.header("host")?,
        };
        Ok(host.filter(|host| !host.ends_with(&format!(":{}", self.own_port))))
    }

    fn tag_headers(&self) -> impl Iterator<Item = &'static str> {
        let names = PATTERN_HEADERS.into_iter().chain(ALTERNATIVE_HEADERS).chain(LIST_HEADERS);
        names.filter(|name| self.request.headers().contains_key(*name))
    }

    /// What the headers with tags select, if there are any.
    fn tagged(&self) -> Result<Option<Selection>> {
        if self.tag_headers().next().is_none() {
            return Ok(None);
        }
        let mut tags = Vec::new();
        for name in self.tag_headers() {
            for value in self.values(name)? {
                tags.extend(match value {
                    ANYTHING if !LIST_HEADERS.contains(&name) => return Ok(Some(Selection::All)),
                    _ if PATTERN_HEADERS.contains(&name) => patterns::tags(value)?,
                    _ if ALTERNATIVE_HEADERS.contains(&name) => patterns::alternative_tags(value)?,
                    _ => patterns::listed_tags(value)?,
                });
            }
        }
        Selection::tags(tags).map(Some)
    }

    fn varnish(&self) -> Result<Selection> {
        let is_ban = self.request.method() == "BAN";
        if let Some(selection) = self.tagged()? {
            if is_ban {
                BAN_HEADERS.into_iter().try_for_each(|name| self.require_anything(name))?;
            }
            return Ok(selection);
        }
        self.refuse_unknown_tag_headers()?;
        if self.request.method() == "PURGEKEYS" {
            return Err(Error::invalid("PURGEKEYS needs xkey-purge or xkey-softpurge"));
        }
        if is_ban && let Some(pattern) = self.header("x-url")? {
            return self.banned_paths(pattern);
        }
        let (site, target) = (self.site()?, self.target());
        let method = if is_ban { Some("regex") } else { self.header("x-purge-method")? };
        match method.map(str::to_ascii_lowercase).as_deref() {
            Some("regex") => Selection::url(site, patterns::prefix(target)?, Match::Prefix),
            // Caches disagree on whether this is a wildcard, and a wrong guess would purge too much or nothing.
            None if target.ends_with('*') && !target.contains('?') => {
                Err(Error::invalid("PURGE takes one URL; send BAN for a prefix, or %2A for a * in the path"))
            }
            None | Some("default" | "exact") => Selection::url(site, target, Match::Exact),
            Some(_) => Err(Error::invalid("without tags, X-Purge-Method must be default, exact or regex")),
        }
    }

    /// Otherwise `PURGE /` with tags under another name would purge the front page, and pass for a success.
    fn refuse_unknown_tag_headers(&self) -> Result<()> {
        let marks = ["cache-tag", "purge-tag", "-pattern", "-regex"];
        match self.request.headers().keys().find(|name| marks.iter().any(|mark| name.as_str().contains(mark))) {
            Some(name) => Err(Error::invalid(format!("the header {name} is not known; send tags in Surrogate-Key"))),
            None => Ok(()),
        }
    }

    /// Ignoring a condition of a ban would purge more than was asked.
    fn require_anything(&self, name: &str) -> Result<()> {
        match self.header(name)? {
            None | Some(ANYTHING) => Ok(()),
            Some(_) => Err(Error::invalid(format!("this ban cannot be narrowed by {name}; send .* there"))),
        }
    }

    /// FOSHttpCache's `banPath`.
    fn banned_paths(&self, pattern: &str) -> Result<Selection> {
        self.require_anything("x-content-type")?;
        let (path, extent) = patterns::path(pattern)?;
        let hosts = match self.header("x-host")? {
            None | Some(ANYTHING) => return Selection::url(None, &path, extent),
            Some(pattern) => patterns::hosts(pattern)?,
        };
        if hosts.len() > MAX_BANNED_HOSTS {
            return Err(Error::invalid(format!("a ban can name at most {MAX_BANNED_HOSTS} hosts")));
        }
        hosts.iter().map(|host| Url::new(Some(host), &path, extent)).collect::<Result<_>>().map(Selection::Urls)
    }

    /// `rest` is what follows `/purge`.
    fn nginx(&self, rest: &str) -> Result<(Selection, Reply)> {
        let (site, path) = (self.site()?, with_root(rest));
        Ok(match path.strip_suffix('*') {
            Some(prefix) => (Selection::url(site, prefix, Match::Prefix)?, Reply::Status),
            None => (Selection::url(site, &path, Match::Exact)?, Reply::StatusOrNotFound),
        })
    }

    /// Fastly's API. A mount is one service, so the service's id is ignored.
    fn fastly(&self) -> Result<(Selection, Reply)> {
        if let Some(url) = self.target().strip_prefix("/purge/") {
            let url = ["http://", "https://"].iter().find_map(|scheme| url.strip_prefix(scheme)).unwrap_or(url);
            let (host, path) = url.split_at(url.find(['/', '?']).unwrap_or(url.len()));
            return Ok((Selection::url(Some(host), &with_root(path), Match::Exact)?, Reply::Status));
        }
        match self.request.uri().path().splitn(5, '/').collect::<Vec<_>>()[..] {
            ["", "service", _, "purge_all"] => Ok((Selection::All, Reply::Status)),
            ["", "service", _, "purge"] => Ok((self.fastly_batch()?, Reply::IdPerTag)),
            ["", "service", _, "purge", key] => {
                let key: Vec<u8> = percent_decode_str(key).collect();
                Ok((Selection::tags([Tag::new(&key)?])?, Reply::Status))
            }
            _ => Err(not_a_purge()),
        }
    }

    /// The keys come in a header, or in a JSON body.
    fn fastly_batch(&self) -> Result<Selection> {
        #[derive(serde::Deserialize)]
        struct Batch {
            #[serde(default)]
            surrogate_keys: Vec<String>,
        }

        let mut tags = patterns::listed_tags(&self.values("surrogate-key")?.join(" "))?;
        if !self.request.body().is_empty() {
            let batch: Batch = serde_json::from_slice(self.request.body())
                .map_err(|_| Error::invalid(r#"its body is not like {"surrogate_keys": ["a", "b"]}"#))?;
            for key in batch.surrogate_keys {
                tags.push(Tag::new(key.as_bytes())?);
            }
        }
        Selection::tags(tags)
    }
}
