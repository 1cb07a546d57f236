//! Putting new files in the place of all of a store's.
//!
//! Each new file is made whole under a hidden name beside the old one, and then they are renamed in turn. The first
//! rename decides. Whoever next locks the store removes the hidden files if it has not happened, and renames the rest
//! if it has.

use std::collections::HashMap;
use std::ffi::{CStr, OsString};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use super::create::{self, directory_of, sync_name};
use super::member::{Member, failure};
use super::open::{self, Identity};
use super::room::{SECTOR_BYTES, host_free_bytes};
use super::{Existing, StorePaths, Volume, lock_all, require_all};
use crate::error::{Error, Result};
use crate::store::geometry::{Geometry, Shape};
use crate::store::superblock::{Roster, Seat, Superblock};
use crate::sys;
use crate::units::format_size;

fn hidden(path: &Path) -> PathBuf {
    let mut name = OsString::from(".");
    name.extend([path.file_name().unwrap_or_default(), ".hashcachefs-resize".as_ref()]);
    path.with_file_name(name)
}

impl Volume {
    /// Replaces a store by one that differs in all that `shape` gives. `fill` gets the old one and the new.
    ///
    /// The secret stays, since the rows of the catalog are keyed by it. The roster tells the new files from the old.
    pub(crate) fn succeed<T>(
        paths: &StorePaths,
        shape: &Shape,
        fill: impl FnOnce(&Volume, &Volume) -> Result<T>,
    ) -> Result<T> {
        let members = require_all(paths, lock_all(paths)?)?;
        let identity = Identity::of(&members, members.len())?;
        let (geometry, roster) = (next_geometry(&identity, shape)?, next_roster(&identity.roster, paths)?);
        let found: Vec<Metadata> = members.iter().map(check_replaceable).collect::<Result<_>>()?;
        check_room(paths, &found, &geometry)?;
        // The old store is only read, so it keeps its format in case this fails.
        let version = identity.format_version;
        let old = open::assemble(members, identity, Vec::new(), version)?;

        let (new_paths, mut filled) = (paths.map(hidden), None);
        let absent = paths.iter().map(|_| None).collect();
        let (new, provisional) = create::create(&new_paths, absent, geometry, Existing::Refuse, |new| {
            paths.iter().zip(&found).try_for_each(|(path, model)| copy_access(path, model))?;
            fill(&old, new).map(|value| filled = Some(value))
        })?;
        for (disk, path) in new_paths.iter().enumerate() {
            let superblock = Superblock { disk, geometry: new.layout.geometry.clone(), roster: roster.clone() };
            let write = |end| create::write_superblock(&*new.devices[disk], &superblock, end);
            write(1).and_then(|()| write(0)).map_err(|error| failure("create", path, &error))?;
        }
        let first = paths.iter().next().expect("a store has a file");
        fs::rename(hidden(first), first).map_err(|error| failure("replace", first, &error))?;
        provisional.keep();
        sync_name(first).map_err(|error| failure("replace", first, &error))?;
        paths.iter().skip(1).try_for_each(promote)?;
        Ok(filled.expect("creating a store fills it"))
    }
}

fn next_geometry(old: &Identity, shape: &Shape) -> Result<Geometry> {
    let Identity { geometry: before, disks, .. } = old;
    let sizes = disks.iter().map(|&disk| before.disk_bytes[disk]).collect();
    let whole = Shape {
        size_bytes: if shape.size_bytes.is_empty() { sizes } else { shape.size_bytes.clone() },
        index: shape.index.or(Some(before.index.kind)),
        index_options: shape.index_options.clone(),
        object_bytes: shape.object_bytes.or(Some(before.object_bytes)),
        sparse: before.sparse,
    };
    let mut geometry = Geometry::new(&whole, disks.len(), before.secret)?;
    if geometry.index.kind == before.index.kind {
        geometry.index = before.index.with(&shape.index_options)?;
    }
    Ok(geometry)
}

fn next_roster(old: &Roster, paths: &StorePaths) -> Result<Roster> {
    let holder = u64::from_le_bytes(create::random()?);
    Ok(Roster { replacements: old.replacements + 1, seats: paths.iter().map(|path| Seat::new(holder, path)).collect() })
}

/// Checks beforehand that the file can be replaced, because the first rename cannot be taken back.
fn check_replaceable(member: &Member) -> Result<Metadata> {
    let (path, new_path) = (member.path.display(), hidden(&member.path));
    if new_path.symlink_metadata().is_ok() {
        return Err(Error::new(libc::EEXIST, format!("{} is in the way; remove it", new_path.display())));
    }
    let around = File::open(directory_of(&member.path)).ok().and_then(|directory| mount_id(&directory));
    if around.zip(mount_id(&member.file)).is_some_and(|(around, own)| around != own) {
        let cause = format!("{path} is a mount of its own, so no file can take its place; resize it where it lies");
        return Err(Error::new(libc::EBUSY, cause));
    }
    member.file.metadata().map_err(|error| failure("read", &member.path, &error))
}

fn mount_id(file: &File) -> Option<String> {
    let facts = fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", file.as_raw_fd())).ok()?;
    facts.lines().find(|line| line.starts_with("mnt_id:")).map(String::from)
}

/// Checks that the hosts have room for the new files. A sparse one needs about what the old one has.
fn check_room(paths: &StorePaths, found: &[Metadata], geometry: &Geometry) -> Result<()> {
    let mut hosts = HashMap::<u64, (&Path, u64)>::new();
    for ((path, old), &bytes) in paths.iter().zip(found).zip(&geometry.disk_bytes) {
        let needed_bytes = if geometry.sparse { bytes.min(old.blocks() * SECTOR_BYTES) } else { bytes };
        hosts.entry(old.dev()).or_insert((path, 0)).1 += needed_bytes;
    }
    for (path, needed_bytes) in hosts.into_values() {
        let Some(free_bytes) = host_free_bytes(path) else { continue };
        if needed_bytes > free_bytes {
            let (path, needed, free) = (path.display(), format_size(needed_bytes), format_size(free_bytes));
            let cause =
                format!("no space to resize {path}: the new store needs {needed} beside it, and {free} is free");
            return Err(Error::new(libc::ENOSPC, format!("{cause}; free some, or use a smaller --size")));
        }
    }
    Ok(())
}

/// Gives the successor of `path` the owner, mode and ACL that `path` has.
fn copy_access(path: &Path, model: &Metadata) -> Result<()> {
    const ACL: &CStr = c"system.posix_acl_access";
    let copy = || -> io::Result<()> {
        let (new, mut acl) = (File::open(hidden(path))?, vec![0; 1 << 16]);
        fchown(&new, Some(model.uid()), Some(model.gid()))?;
        // With an ACL, the mode's bits for the group are only its mask. An empty one undoes what the directory gave.
        match sys::read_attribute(&File::open(path)?, ACL, &mut acl) {
            Ok(len_bytes) => sys::write_attribute(&new, ACL, &acl[..len_bytes])?,
            Err(_) => _ = sys::write_attribute(&new, ACL, &[]),
        }
        new.set_permissions(model.permissions())?;
        new.sync_all()
    };
    copy().map_err(|error| {
        let cause = format!("cannot give the new store the old one's owner and mode: {error}; run as root");
        Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
    })
}

fn promote(path: &Path) -> Result<()> {
    fs::rename(hidden(path), path).and_then(|()| sync_name(path)).map_err(|error| failure("replace", path, &error))
}

/// Whether the hidden file beside `path` is of a store that one of `members` belongs to already.
fn awaits_rename(path: &Path, members: &[Option<Member>]) -> bool {
    let Ok(Some(waiting)) = Member::inspect(&hidden(path)) else { return false };
    let Some(new) = waiting.superblock().ok().filter(|new| new.roster.replacements > 0) else { return false };
    let mut others = members.iter().flatten().filter(|member| member.path != path);
    others.any(|member| {
        member.superblock().is_ok_and(|found| (&found.geometry, &found.roster) == (&new.geometry, &new.roster))
    })
}

/// The files of the store as they will be once `settle` has run, for those who must change nothing.
pub(super) fn foresee(
    paths: &StorePaths,
    open: impl Fn(&Path) -> Result<Option<Member>>,
) -> Result<Vec<Option<Member>>> {
    let mut members = paths.iter().map(&open).collect::<Result<Vec<_>>>()?;
    for (nth, path) in paths.iter().enumerate() {
        if awaits_rename(path, &members) {
            members[nth] = open(&hidden(path))?;
        }
    }
    Ok(members)
}

/// Takes back a replacement of which nothing shows, before the store goes on without one of its files. That file may
/// have been renamed, and would bring the hidden ones in if it came back.
pub(super) fn discard(paths: &StorePaths) -> Result<()> {
    paths.iter().filter(|path| hidden(path).symlink_metadata().is_ok()).try_for_each(|path| {
        fs::remove_file(hidden(path))
            .and_then(|()| sync_name(path))
            .map_err(|error| failure("remove", &hidden(path), &error))
    })
}

/// Finishes or takes back a replacement that was interrupted. `members` are locked.
pub(super) fn settle(paths: &StorePaths, mut members: Vec<Option<Member>>) -> Result<Vec<Option<Member>>> {
    for (nth, path) in paths.iter().enumerate() {
        if awaits_rename(path, &members) {
            // The rename that decided must not be lost when this one lasts.
            members.iter().flatten().for_each(|member| _ = sync_name(&member.path));
            let new = Member::lock(&hidden(path))?;
            promote(path)?;
            members[nth] = new.map(|member| Member { path: path.to_owned(), ..member });
        }
    }
    // With a file left out, there is no telling whether that one was renamed.
    let superblocks: Vec<_> = members.iter().flatten().filter_map(|member| member.superblock().ok()).collect();
    let is_of_whole = |found: &&Superblock| {
        found.geometry == superblocks[0].geometry
            && found.roster.replacements == superblocks[0].roster.replacements
            && found.geometry.disk_bytes.len() == superblocks.len()
    };
    if superblocks.len() == members.len() && superblocks.iter().all(is_of_whole) {
        paths.iter().for_each(|path| _ = fs::remove_file(hidden(path)));
    }
    Ok(members)
}
