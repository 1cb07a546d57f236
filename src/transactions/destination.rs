//! Where the log may go.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::paths::resolve;

/// As in the kernel.
const MAX_LINKS: usize = 40;

pub(crate) struct Destination {
    /// What messages call it.
    role: &'static str,
    /// Its symbolic links are followed anew at each open.
    pub(super) path: PathBuf,
    mountpoint: PathBuf,
    store: Vec<PathBuf>,
}

impl Destination {
    /// `mountpoint` and the files of the `store` are resolved paths.
    pub(crate) fn new(path: &Path, mountpoint: &Path, store: Vec<PathBuf>) -> Result<Self> {
        Self::named("transaction log", path, mountpoint, store)
    }

    pub(crate) fn named(role: &'static str, path: &Path, mountpoint: &Path, store: Vec<PathBuf>) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|error| Error::io(format!("cannot use {path:?}"), &error))?;
        let destination = Self { role, path, mountpoint: mountpoint.to_owned(), store };
        destination.check().map(|()| destination)
    }

    fn check(&self) -> Result<()> {
        let refuse = |place| {
            let (role, path) = (self.role, self.path.display());
            Err(Error::invalid(format!("the {role} {path} is {place}; put it elsewhere")))
        };
        let mut path = resolve(&self.path)?;
        // A link to a missing file is left unresolved, yet the open would follow it.
        for _ in 0..MAX_LINKS {
            let Ok(target) = fs::read_link(&path) else { break };
            path = resolve(&path.with_file_name("").join(target))?;
        }
        if path.starts_with(&self.mountpoint) {
            return refuse(format!("inside the mount point {}", self.mountpoint.display()));
        }
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        let log = identity(&path);
        if self.store.iter().any(|store| *store == path || log.is_some() && identity(store) == log) {
            return refuse("the store itself".to_owned());
        }
        Ok(())
    }

    /// Gives nothing for a FIFO that has no reader yet.
    pub(crate) fn open(&self) -> Result<Option<File>> {
        self.check()?;
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        match File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(&self.path) {
            Ok(file) => Ok(Some(file)),
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) && self.is_fifo() => Ok(None),
            Err(error) => Err(self.explain(&error)),
        }
    }

    fn is_fifo(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|file| file.file_type().is_fifo())
    }

    fn explain(&self, error: &io::Error) -> Error {
        let (role, path) = (self.role, self.path.display());
        let cause = format!("cannot open the {role} {path}: {error}; name a file that you can write to");
        Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
    }
}
