//! Paths of the host filesystem.

use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};
use crate::waiting::{ANSWER_WAIT, Wait};

/// The absolute form of `path` without symbolic links. Its end may be missing, or a mount that does not answer.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(|error| Error::io(format!("cannot use {path:?}"), &error))?;
    // Collecting drops a final slash, which would make `canonicalize` ask the filesystem mounted there.
    let absolute: PathBuf = absolute.components().collect();
    let wait = Wait::new(format_args!("the filesystems on the way to {}", path.display()), ANSWER_WAIT);
    let cure = "one of them does not answer, so resume its daemon or unmount it";
    let resolved = wait.run(cure, move || resolve_absolute(&absolute))?;
    if resolved.components().any(|part| part == Component::ParentDir) {
        let path = path.display();
        return Err(Error::invalid(format!("{path} has .. after a directory that cannot be entered; leave both out")));
    }
    Ok(resolved)
}

fn resolve_absolute(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve_absolute(parent).join(name),
        _ => path.to_owned(),
    })
}
