//! Pinning by name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::error::{Error, Result};

/// Squid's index and ccache's settings: neither program can do without its own.
const DEFAULT_PATTERNS: [&str; 2] = ["swap.state*", "ccache.conf"];

pub(crate) struct Pins {
    /// Patterns without a slash, which match a name in any directory.
    names: GlobSet,
    /// Patterns of paths from the root.
    paths: GlobSet,
}

impl Pins {
    pub(crate) fn new(patterns: &[String]) -> Result<Self> {
        let bad = |error: globset::Error| {
            let glob = error.glob().unwrap_or_default();
            Error::invalid(format!("--pin {glob:?} is not a glob: {}; use one like '*.idx' or 'dir/**'", error.kind()))
        };
        let (mut names, mut paths) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        for pattern in patterns.iter().map(String::as_str).chain(DEFAULT_PATTERNS) {
            let set = if pattern.contains('/') { &mut paths } else { &mut names };
            let relative = pattern.trim_start_matches("./").trim_start_matches('/');
            let whole = if relative.ends_with('/') { format!("{relative}**") } else { relative.to_owned() };
            set.add(GlobBuilder::new(&whole).literal_separator(true).build().map_err(bad)?);
        }
        Ok(Self { names: names.build().map_err(bad)?, paths: paths.build().map_err(bad)? })
    }

    pub(crate) fn matches(&self, name: &[u8], path: &[u8]) -> bool {
        self.names.is_match(OsStr::from_bytes(name))
            || !self.paths.is_empty() && self.paths.is_match(OsStr::from_bytes(path))
    }

    pub(crate) fn has_paths(&self) -> bool {
        !self.paths.is_empty()
    }
}
