//! The name of a store: the paths of its files, joined by colons.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::paths::resolve;

/// At least one path; all are absolute and distinct.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct StorePaths(Vec<PathBuf>);

impl StorePaths {
    /// Reads `a.store` or `a.store:b.store`.
    pub(crate) fn parse(text: &OsStr) -> Result<Self> {
        let mut paths = Vec::new();
        for part in text.as_bytes().split(|&byte| byte == b':') {
            if part.is_empty() {
                return Err(Error::invalid(format!("{text:?} has an empty path; write FILE or FILE:FILE")));
            }
            let path = resolve(Path::new(OsStr::from_bytes(part)))?;
            if paths.contains(&path) {
                return Err(Error::invalid(format!("{} is given twice; give each file once", path.display())));
            }
            paths.push(path);
        }
        Ok(Self(paths))
    }

    /// The reverse of `to_string`. An absolute path can hold a colon that the user never typed.
    pub(crate) fn from_absolute(text: &str) -> Self {
        Self(text.split(":/").map(|part| Path::new("/").join(part)).collect())
    }

    /// `other` must keep the paths absolute and distinct.
    pub(super) fn map(&self, other: impl Fn(&Path) -> PathBuf) -> Self {
        Self(self.iter().map(other).collect())
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Path> {
        self.0.iter().map(PathBuf::as_path)
    }
}

impl fmt::Display for StorePaths {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.iter().map(Path::to_string_lossy).collect::<Vec<_>>().join(":"))
    }
}
