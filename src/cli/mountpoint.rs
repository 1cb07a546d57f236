//! Creating a mount point.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

/// Directories that are removed again when this is dropped, unless they are kept.
#[must_use]
pub(super) struct NewDirectories(Vec<PathBuf>);

impl NewDirectories {
    /// Creates `mountpoint` and its parents, as far as they are missing.
    pub(super) fn create(mountpoint: &Path) -> Result<Self> {
        let missing: Vec<_> = mountpoint.ancestors().take_while(|path| !path.is_dir()).collect();
        let mut created = Self(Vec::new());
        for path in missing.into_iter().rev() {
            match fs::create_dir(path) {
                Ok(()) => created.0.push(path.to_owned()),
                Err(_) if path.is_dir() => {}
                Err(error) => return Err(explain(path, &error)),
            }
        }
        Ok(created)
    }

    pub(super) fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for NewDirectories {
    fn drop(&mut self) {
        for path in self.0.iter().rev() {
            // Fails only if someone else has begun to use it.
            let _ = fs::remove_dir(path);
        }
    }
}

fn explain(path: &Path, error: &io::Error) -> Error {
    let shown = path.display();
    let cause = match error.kind() {
        ErrorKind::AlreadyExists => match fs::symlink_metadata(path) {
            Ok(_) => format!("{shown} is not a directory; give a directory as the mount point"),
            Err(error) => {
                format!("{shown} is another filesystem's mount: {error}; unmount it, or use another directory")
            }
        },
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            format!("cannot create {shown}: {}; use a mount point that you can write to", error.kind())
        }
        _ => return Error::io(format!("cannot create {shown}"), error),
    };
    Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
}
