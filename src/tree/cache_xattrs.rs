//! The values of the `user.cache.*` attributes.

use serde_bytes::ByteBuf;

use crate::control::words::{self, MAX_IDS_PER_FILE};
use crate::error::{Error, Result};
use crate::store::meta::{Meta, Origin, Pin, Priority, Staleness, Xattrs};
use crate::time::Time;

pub(super) const PREFIX: &[u8] = b"user.cache.";
const MAX_GROUP_BYTES: usize = 1024;
const MAX_BITRATE: f64 = 1e12;
const PRIORITIES: [(&str, Priority); 3] =
    [("low", Priority::Low), ("normal", Priority::Normal), ("high", Priority::High)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CacheXattr {
    Ttl,
    Expires,
    Depends,
    Threshold,
    Pin,
    Priority,
    Group,
    Bitrate,
    Url,
    Location,
}

/// Attributes with their values.
pub(crate) type Texts = [(CacheXattr, Vec<u8>)];

impl CacheXattr {
    pub(crate) const ALL: [(&str, Self); 10] = [
        ("ttl", Self::Ttl),
        ("expires", Self::Expires),
        ("depends", Self::Depends),
        ("threshold", Self::Threshold),
        ("pin", Self::Pin),
        ("priority", Self::Priority),
        ("group", Self::Group),
        ("bitrate", Self::Bitrate),
        ("url", Self::Url),
        ("location", Self::Location),
    ];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        let short = name.strip_prefix(PREFIX)?;
        Self::ALL.into_iter().find(|(known, _)| known.as_bytes() == short).map(|(_, xattr)| xattr)
    }

    /// What a copy should not take over is not listed.
    pub(super) fn is_listed(self, meta: &Meta) -> bool {
        match self {
            Self::Ttl | Self::Url | Self::Location => false,
            Self::Pin => meta.pin == Pin::ByAttribute,
            _ => true,
        }
    }

    /// The location is not in `meta`.
    pub(crate) fn get(self, meta: &Meta, now: Time) -> Option<Vec<u8>> {
        let xattrs = meta.xattrs();
        let text = match self {
            Self::Ttl => xattrs.ttl.or(xattrs.expires.map(|expires| expires.since(now)))?.as_secs().to_string(),
            Self::Expires => xattrs.expires?.secs.to_string(),
            Self::Threshold => words::weight_text(xattrs.staleness.threshold?),
            Self::Bitrate => xattrs.bitrate?.to_string(),
            Self::Pin => meta.is_pinned().then_some("1")?.to_owned(),
            Self::Priority => PRIORITIES.iter().find(|(_, known)| xattrs.priority == Some(*known))?.0.to_owned(),
            Self::Depends => {
                return Some(words::dependencies_text(xattrs.shown_depends())).filter(|text| !text.is_empty());
            }
            Self::Group => return xattrs.group.as_deref().cloned(),
            Self::Url => return xattrs.url.as_deref().cloned(),
            Self::Location => return None,
        };
        Some(text.into_bytes())
    }

    /// With no value, removes it.
    pub(crate) fn set(self, meta: &mut Meta, value: Option<&[u8]>, now: Time) -> Result<()> {
        // Programs in C often count the end of the string.
        let value = value.map(|value| words::trim(value.strip_suffix(b"\0").unwrap_or(value)));
        let is_directory = meta.kind() == libc::S_IFDIR;
        match (self, value) {
            (Self::Pin, Some(b"1")) => meta.pin = Pin::ByAttribute,
            (Self::Pin, None | Some(b"0")) => meta.pin = Pin::No,
            (Self::Pin, _) => return Err(Error::invalid("user.cache.pin takes 1 or 0")),
            (Self::Expires | Self::Threshold, _) if is_directory => {
                return Err(Error::invalid("a directory takes only ttl, depends, pin, priority, group and bitrate"));
            }
            _ => return meta.edit_xattrs(|xattrs| self.set_in(xattrs, value, is_directory, now)),
        }
        Ok(())
    }

    fn set_in(self, xattrs: &mut Xattrs, value: Option<&[u8]>, is_directory: bool, now: Time) -> Result<()> {
        match self {
            Self::Ttl if is_directory => xattrs.ttl = value.map(words::duration).transpose()?,
            Self::Ttl => xattrs.expires = value.map(words::duration).transpose()?.map(|ttl| now.plus(ttl)),
            Self::Expires => xattrs.expires = value.map(words::instant).transpose()?,
            Self::Threshold => xattrs.staleness.threshold = value.map(words::weight).transpose()?,
            Self::Depends => {
                // The proxy's tags stay, so that no attribute lets a response survive their purge.
                xattrs.declare(Origin::Attribute, words::dependencies(value.unwrap_or_default())?);
                xattrs.staleness = Staleness { threshold: xattrs.staleness.threshold, ..Staleness::default() };
            }
            Self::Priority => xattrs.priority = value.map(priority).transpose()?,
            Self::Group if value.is_some_and(|group| !(1..=MAX_GROUP_BYTES).contains(&group.len())) => {
                return Err(Error::invalid(format!("user.cache.group takes 1 to {MAX_GROUP_BYTES} bytes")));
            }
            Self::Group => xattrs.group = value.map(ByteBuf::from),
            Self::Bitrate => xattrs.bitrate = value.map(bitrate).transpose()?,
            Self::Pin | Self::Url | Self::Location => {
                return Err(Error::invalid("that user.cache attribute is read only"));
            }
        }
        Ok(())
    }
}

fn priority(text: &[u8]) -> Result<Priority> {
    let found = PRIORITIES.into_iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
    found.map(|(_, priority)| priority).ok_or(Error::invalid("user.cache.priority takes low, normal or high"))
}

/// Rates of bits count in thousands, as encoders write them.
fn bitrate(text: &[u8]) -> Result<u64> {
    let text = String::from_utf8_lossy(text).to_ascii_lowercase();
    let mut units = [('k', 1e3), ('m', 1e6), ('g', 1e9)].into_iter();
    let (number, scale) =
        units.find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale))).unwrap_or((&text, 1.0));
    let rate = number.parse().map(|number: f64| number * scale).ok().filter(|rate| (1.0..=MAX_BITRATE).contains(rate));
    let refusal = || Error::invalid("user.cache.bitrate takes bits a second from 1 to 1000G, such as 128000 or 4.5M");
    rate.map(|rate| rate.round() as u64).ok_or_else(refusal)
}

/// Gives a new file the defaults of a directory above it. Those of nearer directories come first and win; dependencies
/// add up. A pin needs no trust in the directory's owner, who cannot have set it.
pub(super) fn inherit(meta: &mut Meta, above: &Meta, is_trusted: bool) {
    if above.is_pinned() {
        meta.pin = Pin::ByAttribute;
    }
    let (Some(defaults), now) = (above.xattrs.as_ref().filter(|_| is_trusted), meta.ctime) else { return };
    meta.edit_xattrs(|xattrs| {
        xattrs.expires = xattrs.expires.or(defaults.ttl.map(|ttl| now.plus(ttl)));
        xattrs.priority = xattrs.priority.or(defaults.priority);
        xattrs.bitrate = xattrs.bitrate.or(defaults.bitrate);
        xattrs.group = xattrs.group.take().or_else(|| defaults.group.clone());
        for dependency in &defaults.depends {
            if xattrs.depends.len() <= MAX_IDS_PER_FILE && xattrs.depends.iter().all(|known| known.id != dependency.id)
            {
                xattrs.depends.push(dependency.clone());
            }
        }
    });
}
