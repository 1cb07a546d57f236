//! Expiry, dependencies and the other attributes of a value.

use std::time::{Duration, SystemTime};

use super::Cache;
use crate::control::words;
use crate::error::Result;
pub use crate::store::meta::Priority;
use crate::time::Time;
use crate::tree::CacheXattr;

/// The attributes to give a value. They mean what `user.cache.*` do on a mount, and those not named stay as they are.
///
/// A bad one, such as a negative weight, fails the call that it is used in with `EINVAL`, and nothing changes.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Attributes {
    /// As a mount would be given them, so that both are read by one piece of code.
    pub(super) texts: Vec<(CacheXattr, Vec<u8>)>,
}

impl Attributes {
    /// No attributes.
    pub fn new() -> Self {
        Self::default()
    }

    fn with(mut self, xattr: CacheXattr, text: impl Into<Vec<u8>>) -> Self {
        self.texts.push((xattr, text.into()));
        self
    }

    /// The value expires this long after the attributes are set.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.with(CacheXattr::Ttl, format!("{}.{:03}", ttl.as_secs(), ttl.subsec_millis()))
    }

    /// The value expires at this instant.
    pub fn expires(self, instant: SystemTime) -> Self {
        let Time { secs, nanos } = Time::from(instant).max(Time::default());
        self.with(CacheXattr::Expires, format!("{secs}.{nanos:09}"))
    }

    /// Adds a dependency with a weight of one. Those of one `Attributes` replace the ones that the value had.
    pub fn depends_on(self, id: impl AsRef<[u8]>) -> Self {
        self.depends_on_weighted(id, 1.0)
    }

    /// The same with another weight.
    pub fn depends_on_weighted(mut self, id: impl AsRef<[u8]>, weight: f64) -> Self {
        let earlier = self.texts.extract_if(.., |(xattr, _)| *xattr == CacheXattr::Depends).next();
        let mut text = earlier.map(|(_, text)| text).unwrap_or_default();
        text.extend(words::quote(id.as_ref()));
        text.extend(format!("={weight},").bytes());
        self.with(CacheXattr::Depends, text)
    }

    /// The value stays valid until the weights of changes add up to this. Without one, any change invalidates it.
    pub fn threshold(self, threshold: f64) -> Self {
        self.with(CacheXattr::Threshold, threshold.to_string())
    }

    /// A pinned value is never evicted. It can still expire or be invalidated.
    pub fn pin(self, is_pinned: bool) -> Self {
        self.with(CacheXattr::Pin, if is_pinned { "1" } else { "0" })
    }

    /// Where the value enters the order of eviction.
    pub fn priority(self, priority: Priority) -> Self {
        self.with(CacheXattr::Priority, format!("{priority:?}"))
    }

    /// Values of one group are stored together, and fetched with one read.
    pub fn group(self, group: impl AsRef<[u8]>) -> Self {
        self.with(CacheXattr::Group, group.as_ref())
    }

    /// Marks the value as continuous media that is played at this rate.
    pub fn bitrate(self, bits_per_second: u64) -> Self {
        self.with(CacheXattr::Bitrate, bits_per_second.to_string())
    }
}

impl Cache {
    /// Changes the attributes of the value of `key`, and returns whether there is one.
    pub fn set_attributes(&self, key: impl AsRef<[u8]>, attributes: &Attributes) -> Result<bool> {
        let name = self.name(key.as_ref());
        self.engine.change(|tree| tree.set_object_xattrs(&name, &attributes.texts))
    }

    /// The whole seconds that the value of `key` has left, if it exists and expires.
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Option<Duration>> {
        let name = self.name(key.as_ref());
        self.engine
            .mutate(|tree| tree.object_xattr(&name, CacheXattr::Ttl))?
            .map(|text| words::duration(&text))
            .transpose()
    }
}
