//! What the control command `set` changes. The values stay with the store.

use serde::{Deserialize, Serialize};

use super::words::{self, shown};
use crate::error::{Error, Result};
use crate::store::layout::Layout;
use crate::units::parse_size;

const MAX_GROUP_WIDTH_SECS: u64 = 7 * 24 * 3600;

/// `None` stands for the default.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Tunables {
    max_object_bytes: Option<u64>,
    group_width_secs: Option<u64>,
    pass_limit: Option<u64>,
    prefetch_depth: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tunable {
    MaxObjectSize,
    ExpiryGroupWidth,
    ExpiryPassLimit,
    PrefetchDepth,
}

impl Tunable {
    pub(crate) const ALL: [(&str, Self); 4] = [
        ("max-object-size", Self::MaxObjectSize),
        ("expiry-group-width", Self::ExpiryGroupWidth),
        ("expiry-pass-limit", Self::ExpiryPassLimit),
        ("prefetch-depth", Self::PrefetchDepth),
    ];

    pub(crate) fn parse(name: &[u8], value: &[u8], layout: &Layout) -> Result<(Self, Option<u64>)> {
        let (name, tunable) = Self::ALL.into_iter().find(|(known, _)| known.as_bytes() == name).ok_or_else(|| {
            Error::invalid(format!(
                "{} is not a tunable; use {}",
                shown(name),
                Self::ALL.map(|(name, _)| name).join(", ")
            ))
        })?;
        if value == b"default" {
            return Ok((tunable, None));
        }
        let text = String::from_utf8_lossy(value);
        let (number, most, unit) = match tunable {
            Self::MaxObjectSize => (parse_size(&text)?, layout.max_object_bytes(), "bytes"),
            Self::ExpiryGroupWidth => (words::duration(value)?.as_secs(), MAX_GROUP_WIDTH_SECS, "seconds"),
            Self::ExpiryPassLimit => (text.parse().unwrap_or(0), 1_000_000, "files"),
            Self::PrefetchDepth => (text.parse().unwrap_or(u64::MAX), 32, "jumps"),
        };
        let least = u64::from(tunable != Self::PrefetchDepth);
        let outside = || Error::invalid(format!("{name} takes {least} to {most} {unit}, or `default`"));
        (least..=most).contains(&number).then_some((tunable, Some(number))).ok_or_else(outside)
    }
}

impl Tunables {
    pub(crate) fn set(&mut self, tunable: Tunable, value: Option<u64>) {
        match tunable {
            Tunable::MaxObjectSize => self.max_object_bytes = value,
            Tunable::ExpiryGroupWidth => self.group_width_secs = value,
            Tunable::ExpiryPassLimit => self.pass_limit = value,
            Tunable::PrefetchDepth => self.prefetch_depth = value,
        }
    }

    pub(crate) fn get(&self, tunable: Tunable, layout: &Layout) -> u64 {
        match tunable {
            Tunable::MaxObjectSize => self.max_object_bytes.unwrap_or(u64::MAX).min(layout.max_object_bytes()),
            // A group costs nothing but its members' rows, so the narrowest gives room back soonest.
            Tunable::ExpiryGroupWidth => self.group_width_secs.unwrap_or(1).clamp(1, MAX_GROUP_WIDTH_SECS),
            // At two passes a second and one read a file, this is about what a fast disk can spare.
            Tunable::ExpiryPassLimit => self.pass_limit.unwrap_or(4096),
            // Enough to keep the prefetching threads busy for one reader.
            Tunable::PrefetchDepth => self.prefetch_depth.unwrap_or(8).min(32),
        }
    }
}
