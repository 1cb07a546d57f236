//! The files of a store: finding, locking, creating and opening them.

mod copy_on_write;
mod create;
mod member;
mod open;
mod paths;
mod replace;
mod room;
mod successor;
mod survey;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod upgrade_tests;

use std::sync::Arc;

pub(crate) use create::Provisional;
use member::Member;
pub(crate) use paths::StorePaths;
pub(crate) use survey::Survey;

use super::device::Device;
use super::geometry::Shape;
use super::layout::{DiskId, Layout};
use crate::error::{Error, Result};

/// An open store. Nobody else can open it until its devices are dropped.
pub(crate) struct Volume {
    pub layout: Layout,
    /// By `DiskId`.
    pub devices: Vec<Arc<dyn Device>>,
    /// Disks that were lost, and that blank ones stand in for until `admit_replacements`.
    pub replaced: Vec<DiskId>,
}

/// What creating a store does about files that exist.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Existing {
    Refuse,
    Overwrite,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outlook {
    Creation,
    /// Of one lost file.
    Replacement,
    Opening,
}

impl Volume {
    /// Creates a store. `initialise` fills it before the superblocks make it one.
    pub(crate) fn create(
        paths: &StorePaths,
        shape: &Shape,
        existing: Existing,
        initialise: impl FnOnce(&Volume) -> Result<()>,
    ) -> Result<Self> {
        let geometry = create::new_geometry(shape, paths)?;
        let (volume, provisional) = create::create(paths, lock_all(paths)?, geometry, existing, initialise)?;
        provisional.keep();
        Ok(volume)
    }

    /// Opens a store, which must agree with all that `shape` gives.
    pub(crate) fn open(paths: &StorePaths, shape: &Shape) -> Result<Self> {
        open::open(require_all(paths, lock_all(paths)?)?, shape)
    }

    /// Opens a store whose devices refuse every write. Also returns how many of its superblocks are damaged.
    pub(crate) fn open_read_only(paths: &StorePaths) -> Result<(Self, u64)> {
        let members = successor::foresee(paths, |path| Member::lock_to(path, false))?;
        open::open_as_it_is(require_all(paths, members)?)
    }

    /// Opens a store, or creates it if none of its files exist. A new store lasts only if the `Provisional` is kept.
    ///
    /// One lost file of several is replaced by a blank one.
    pub(crate) fn open_or_create(
        paths: &StorePaths,
        shape: &Shape,
        initialise: impl FnOnce(&Volume) -> Result<()>,
    ) -> Result<(Self, Provisional)> {
        let members = lock_all(paths)?;
        let opened = if members.iter().flatten().all(Member::is_unfinished) {
            match create::create(paths, members, create::new_geometry(shape, paths)?, Existing::Refuse, initialise) {
                // Another process created it first.
                Err(error) if error.errno() == libc::EEXIST => Self::open(paths, shape),
                outcome => return outcome.inspect(|_| copy_on_write::warn_if_on(paths)),
            }
        } else if let Some(nth) = replace::lost_member(&members) {
            replace::open(paths, members, nth, shape)
        } else {
            open::open(require_all(paths, members)?, shape)
        };
        let volume = opened?;
        copy_on_write::warn_if_on(paths);
        Ok((volume, Provisional::default()))
    }

    /// The layout of a store, which may be in use.
    pub(crate) fn describe(paths: &StorePaths) -> Result<Layout> {
        Ok(Layout::new(identify(paths)?.geometry))
    }

    /// The format of a store as it is. Opening it for writing raises that to this release's.
    pub(crate) fn format_version(paths: &StorePaths) -> Result<u32> {
        Ok(identify(paths)?.format_version)
    }

    /// What `open_or_create` would do.
    pub(crate) fn outlook(paths: &StorePaths) -> Result<Outlook> {
        let members = successor::foresee(paths, Member::inspect)?;
        if members.iter().flatten().all(Member::is_unfinished) {
            return Ok(Outlook::Creation);
        }
        replace::lost_member(&members)
            .map_or_else(|| Self::describe(paths).map(|_| Outlook::Opening), |_| Ok(Outlook::Replacement))
    }

    /// Whether some process has the store open.
    pub(crate) fn is_in_use(paths: &StorePaths) -> Result<bool> {
        paths.iter().try_fold(false, |in_use, path| Ok(in_use || member::is_locked(path)?))
    }
}

fn identify(paths: &StorePaths) -> Result<open::Identity> {
    let members = successor::foresee(paths, Member::inspect)?;
    open::Identity::of(&require_all(paths, members)?, paths.iter().len())
}

/// Locks the files that exist.
fn lock_all(paths: &StorePaths) -> Result<Vec<Option<Member>>> {
    successor::settle(paths, paths.iter().map(Member::lock).collect::<Result<_>>()?)
}

fn require_all(paths: &StorePaths, members: Vec<Option<Member>>) -> Result<Vec<Member>> {
    let found = members.iter().flatten().filter(|member| member.is_store()).count();
    let cure = match found {
        0 => "check the path, or create a store with `hashcachefs format`",
        _ if found + 1 == members.len() => "check the path, or mount the store to replace a lost disk",
        _ => "a store survives the loss of one file only, so bring one back, or start empty with `format --force`",
    };
    let missing =
        |path: &std::path::Path| Error::new(libc::ENOENT, format!("{} does not exist; {cure}", path.display()));
    paths.iter().zip(members).map(|(path, member)| member.ok_or_else(|| missing(path))).collect()
}
