//! Why a purge has matched nothing.
//!
//! Each question to the mount stops at its first answer, so a hint takes no longer on a large store.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde_json::Value;

use super::Selectors;
use crate::cli::list::Answer;
use crate::cli::output::printable;
use crate::control::words;
use crate::fuse::listing::query_line;
use crate::fuse::session::STATS_FILE;
use crate::tree::{Item, Query};

fn quoted(text: &[u8]) -> String {
    format!("'{}'", printable(text))
}

/// The likely mistakes that show in the selectors themselves.
pub(super) fn slips(selectors: &Selectors) -> Vec<String> {
    let find = |values: &[OsString], is_odd: fn(&[u8]) -> bool| {
        values.iter().map(|value| value.as_bytes()).find(|value| is_odd(value)).map(quoted)
    };
    let is_list = |tag: &[u8]| !tag.starts_with(b"/") && tag.iter().any(|byte| b", \t|".contains(byte));
    let has_inner_star = |url: &[u8]| url.strip_suffix(b"*").unwrap_or(url).contains(&b'*');
    let slips = [
        find(&selectors.tags, is_list).map(|tag| format!("{tag} is taken as one tag; give each tag its own --tag")),
        find(&selectors.tags, |tag| tag.contains(&b'*'))
            .map(|tag| format!("the * in the tag {tag} is no wildcard; give whole tags")),
        find(&selectors.urls, has_inner_star).map(|url| format!("a * is a wildcard only at the end, unlike in {url}")),
    ];
    slips.into_iter().flatten().collect()
}

/// The likely causes, for the first selector of each kind.
pub(super) fn causes(mountpoint: &Path, selectors: &Selectors, is_soft: bool) -> io::Result<Vec<String>> {
    let mut causes = slips(selectors);
    if !causes.is_empty() {
        return Ok(causes);
    }
    let stats: Value = serde_json::from_slice(&std::fs::read(mountpoint.join(STATS_FILE))?)?;
    // The daemon of an earlier release has no such key, and cannot answer all of the questions.
    let Some(proxy) = stats.get("proxy") else { return Ok(causes) };
    if stats["objects"] == 0 {
        return Ok(vec!["the cache is empty".into()]);
    }
    let cache = Cache { mountpoint, has_proxy: !proxy.is_null(), is_soft };
    causes.extend(selectors.tags.first().map(|tag| cache.about_tag(tag.as_bytes())).transpose()?);
    causes.extend(selectors.urls.first().map(|url| cache.about_url(url.as_bytes())).transpose()?);
    let or_stale = if is_soft { ", or stale already" } else { "" };
    if let Some(path) = selectors.paths.first() {
        let path = quoted(path.as_os_str().as_bytes());
        causes.push(format!("the files at or beneath {path} are absent{or_stale}; for a page's address use --url"));
    }
    if selectors.all {
        causes.push(format!("all files are pinned{or_stale}; `--path /` takes pinned ones too"));
    }
    Ok(causes)
}

struct Cache<'a> {
    mountpoint: &'a Path,
    has_proxy: bool,
    is_soft: bool,
}

impl Cache<'_> {
    fn first(&self, query: Query) -> io::Result<Option<Item>> {
        let mut answer = Answer::to(&query_line(&query), self.mountpoint)?;
        while let Some(items) = answer.next()? {
            if let Some(item) = items.into_iter().next() {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    fn about_tag(&self, tag: &[u8]) -> io::Result<String> {
        let with_tag = |tag: &[u8]| self.first(Query { tag: Some(tag.to_vec()), url: None });
        let (id, shown) = (words::id(tag).map_err(io::Error::other)?, quoted(tag));
        if with_tag(&id)?.is_some() {
            let why = if self.is_soft { "are stale already" } else { "are newer, or have not reached their threshold" };
            return Ok(format!("the files with the tag {shown} {why}"));
        }
        let stored = with_tag(Query::ANY_TAG)?.map(|item| item.tags).unwrap_or_default();
        let likeness = |other: &[u8]| id.iter().zip(other).take_while(|(a, b)| a.eq_ignore_ascii_case(b)).count();
        Ok(match stored.iter().max_by_key(|other| likeness(other)) {
            Some(other) => format!("no file has the tag {shown}; compare it with the stored tag {}", quoted(other)),
            None if self.has_proxy => "no stored response has tags at all; check that the origin sends them, that the \
                proxy does not unset their header, and whether that needs --tag-header"
                .into(),
            None => {
                "no stored file has tags at all; a proxy's responses get theirs only on a mount with --proxy".into()
            }
        })
    }

    fn about_url(&self, url: &[u8]) -> io::Result<String> {
        let key_under = |url: &[u8]| -> io::Result<_> {
            Ok(self.first(Query { tag: None, url: Some(url.to_vec()) })?.and_then(|item| item.url))
        };
        let shown = quoted(url);
        if self.is_soft && key_under(url)?.is_some() {
            return Ok(format!("the responses under {shown} are stale already"));
        }
        // A key that only adds a slash or a query is the most telling one.
        let stored = match key_under(&[url, b"*"].concat())? {
            None => key_under(b"*")?,
            longer => longer,
        };
        Ok(match stored {
            Some(key) => format!(
                "no response is stored under {shown}; compare it with the stored key {}, and mount with --proxy-key if \
                that has an unusual form",
                quoted(&key)
            ),
            None => "no stored file is a response that --proxy recognises; check that it names the right proxy".into(),
        })
    }
}
