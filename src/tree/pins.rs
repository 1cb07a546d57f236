//! Pinning by name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::Tree;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::meta::{Meta, Pin};

/// Squid's index and ccache's settings: neither program can do without its own.
const DEFAULT_PATTERNS: [&str; 2] = ["swap.state*", "ccache.conf"];

pub(super) struct Pins {
    /// Patterns without a slash, which match a name in any directory.
    names: GlobSet,
    /// Patterns of paths from the root.
    paths: GlobSet,
    /// The patterns of the mounts are not known, so whatever they pinned stays pinned.
    pub keeps_all: bool,
}

impl Pins {
    pub(super) fn new(patterns: &[String]) -> Result<Self> {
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
        Ok(Self { names: names.build().map_err(bad)?, paths: paths.build().map_err(bad)?, keeps_all: false })
    }

    pub(super) fn matches(&self, name: &[u8], path: &[u8]) -> bool {
        self.names.is_match(OsStr::from_bytes(name))
            || !self.paths.is_empty() && self.paths.is_match(OsStr::from_bytes(path))
    }
}

impl Tree {
    /// The pin of a file that is about to be written. Its head may be from before a pattern came to match it.
    pub(super) fn present_pin(&mut self, ino: Ino) -> Result<Pin> {
        let node = self.nodes.file(ino)?;
        let (meta, is_written) = (&node.head().meta, node.draft.as_ref().is_some_and(|draft| draft.written));
        if meta.is_pinned() || is_written || node.key.is_none() {
            return Ok(meta.pin);
        }
        let meta = meta.clone();
        self.pin_for(&meta)
    }

    /// The same, if a pinned file has the room to reach as far as `end`. With zero, it does not grow.
    pub(super) fn admit_pin(&mut self, ino: Ino, end: u64) -> Result<Pin> {
        let (pin, node) = (self.present_pin(ino)?, self.nodes.file(ino)?);
        if pin == Pin::No || node.key.is_none() || end == 0 {
            return Ok(pin);
        }
        let stored = node.stored.as_ref().map(|stored| &stored.head);
        let counted_bytes = stored.filter(|head| head.meta.is_pinned()).map_or(0, |head| head.size_bytes);
        // A file that only now becomes pinned brings all its bytes.
        let fixed_bytes = if node.head().meta.is_pinned() { end } else { end.max(node.head().size_bytes) };
        if fixed_bytes > counted_bytes {
            self.admit_fixed(fixed_bytes - counted_bytes)?;
        }
        Ok(pin)
    }

    /// The pin that a file with this name and these attributes has on this mount.
    pub(super) fn pin_for(&mut self, meta: &Meta) -> Result<Pin> {
        if meta.pin == Pin::ByAttribute || self.pins.keeps_all && meta.is_pinned() {
            return Ok(meta.pin);
        }
        let path = if self.pins.paths.is_empty() { Ok(Vec::new()) } else { self.path(meta.parent, &meta.name) };
        // A file that lies too deep has no path to match.
        let path = path.or_else(|error| if error.errno() == libc::ELOOP { Ok(Vec::new()) } else { Err(error) })?;
        Ok(if self.pins.matches(&meta.name, &path) { Pin::ByName } else { Pin::No })
    }
}
