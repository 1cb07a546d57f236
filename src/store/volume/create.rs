//! Creating the files of a store.
//!
//! Every file starts with a mark from the moment it has a name. The last superblocks of all files are made durable
//! first, and only then do the first ones replace the marks. So after a crash either every file that exists is marked,
//! and the next creation takes them over, or every file has a superblock, and the store opens. The one exception is
//! a copy-on-write file on btrfs that is being overwritten: a crash can leave it empty.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;

use super::member::{Member, UNFINISHED_MARK, failure};
use super::{Existing, StorePaths, Volume, copy_on_write, room};
use crate::error::{Error, Result};
use crate::store::checksum::Secret;
use crate::store::device::Device;
use crate::store::geometry::{Geometry, Shape};
use crate::store::layout::{DiskId, Layout, superblock_offsets};
use crate::store::superblock::{Roster, Seat, Superblock};

/// A store holds the files of every user of its mount.
const PRIVATE_MODE: u32 = 0o600;

/// New files that are removed when this is dropped, unless they are kept. It holds their locks until then.
#[derive(Default)]
#[must_use]
pub(crate) struct Provisional(Vec<(PathBuf, File)>);

impl Provisional {
    pub(crate) fn keep(mut self) {
        self.0.clear();
    }

    pub(super) fn add(&mut self, member: &Member) -> Result<()> {
        let lock = member.file.try_clone().map_err(|error| failure("create", &member.path, &error))?;
        self.0.push((member.path.clone(), lock));
        Ok(())
    }
}

impl Drop for Provisional {
    fn drop(&mut self) {
        for (path, _lock) in &self.0 {
            if let Err(error) = fs::remove_file(path) {
                log::warn!("cannot remove the unused store {}: {error}", path.display());
            }
        }
    }
}

pub(super) fn new_geometry(shape: &Shape, paths: &StorePaths) -> Result<Geometry> {
    Geometry::new(shape, paths.iter().len(), Secret(random()?))
}

pub(super) fn random<const LEN: usize>() -> Result<[u8; LEN]> {
    let mut bytes = [0; LEN];
    getrandom::fill(&mut bytes).map_err(|error| Error::new(libc::EIO, format!("cannot get random bytes: {error}")))?;
    Ok(bytes)
}

/// `found` has the files of `paths` that exist, locked. Fails with `EEXIST` rather than overwrite what it must not.
pub(super) fn create(
    paths: &StorePaths,
    found: Vec<Option<Member>>,
    geometry: Geometry,
    existing: Existing,
    initialise: impl FnOnce(&Volume) -> Result<()>,
) -> Result<(Volume, Provisional)> {
    let layout = Layout::new(geometry);
    let mut provisional = Provisional::default();
    let members = claim(paths, found, existing, &mut provisional)?;
    room::check(members.iter().enumerate(), &layout)?;
    each(&members, |_, member| make_private(&member.file))?;

    // From here on, what the files held is lost.
    members.iter().filter(|member| !member.is_unfinished()).try_for_each(|member| provisional.add(member))?;
    each(&members, |_, member| mark(&member.file))?;
    each(&members, |disk, member| room::allocate(&member.file, &layout, disk))?;
    each(&members, |_, member| sync_name(&member.path))?;
    let devices = members.iter().map(Member::device).collect::<Result<_>>()?;
    let volume = Volume { layout, devices, replaced: Vec::new() };
    initialise(&volume)?;
    each(&members, |disk, _| volume.devices[disk].sync())?;
    let roster = Roster { replacements: 0, seats: paths.iter().map(|path| Seat::new(0, path)).collect() };
    let superblock = |disk| Superblock { disk, geometry: volume.layout.geometry.clone(), roster: roster.clone() };
    for end in [1, 0] {
        each(&members, |disk, _| write_superblock(&*volume.devices[disk], &superblock(disk), end))?;
    }
    Ok((volume, provisional))
}

fn each(members: &[Member], step: impl Fn(DiskId, &Member) -> io::Result<()>) -> Result<()> {
    let run = |(disk, member)| step(disk, member).map_err(|error| failure("create", &member.path, &error));
    members.iter().enumerate().try_for_each(run)
}

/// Makes the missing files and locks them.
fn claim(
    paths: &StorePaths,
    found: Vec<Option<Member>>,
    existing: Existing,
    provisional: &mut Provisional,
) -> Result<Vec<Member>> {
    found.iter().flatten().try_for_each(|member| check_vacant(member, existing))?;
    let mut members = Vec::new();
    for (path, member) in paths.iter().zip(found) {
        let member = member.map_or_else(|| plant_and_lock(path), Ok)?;
        check_vacant(&member, existing)?;
        if member.is_unfinished() {
            provisional.add(&member)?;
        }
        members.push(member);
    }
    Ok(members)
}

pub(super) fn check_vacant(member: &Member, existing: Existing) -> Result<()> {
    if existing == Existing::Overwrite || member.is_unfinished() {
        return Ok(());
    }
    let path = member.path.display();
    Err(Error::new(libc::EEXIST, format!("{path} already exists; use another path, or overwrite it with --force")))
}

/// Of two processes that race, the one that gets the lock creates the store, whichever planted the file.
pub(super) fn plant_and_lock(path: &Path) -> Result<Member> {
    match plant(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(failure("create", path, &error)),
        _ => Member::lock(path)?.ok_or_else(|| {
            Error::new(libc::EAGAIN, format!("another process removed {} just now; try again", path.display()))
        }),
    }
}

/// Makes a marked file at `path`: in one step where the filesystem has unnamed files, otherwise in two.
fn plant(path: &Path) -> io::Result<()> {
    let mut options = File::options();
    options.write(true).mode(PRIVATE_MODE);
    let unnamed = options.clone().custom_flags(libc::O_TMPFILE).open(directory_of(path)).and_then(|file| {
        mark(&file)?;
        let name = format!("/proc/self/fd/{}", file.as_raw_fd());
        Ok(linkat(AT_FDCWD, name.as_str(), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?)
    });
    unnamed.or_else(|_| mark(&options.create_new(true).open(path)?).inspect_err(|_| drop(fs::remove_file(path))))
}

pub(super) fn make_private(file: &File) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(PRIVATE_MODE))
}

/// Leaves the mark and nothing else in a file. Every file of a store begins here.
pub(super) fn mark(file: &File) -> io::Result<()> {
    copy_on_write::turn_off(file)?;
    file.write_all_at(UNFINISHED_MARK, 0)?;
    file.set_len(UNFINISHED_MARK.len() as u64)?;
    file.sync_all()
}

pub(super) fn sync_name(path: &Path) -> io::Result<()> {
    match File::open(directory_of(path)).and_then(|directory| directory.sync_all()) {
        // The directory may be unreadable, or on a filesystem that cannot sync one.
        Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput) => Ok(()),
        outcome => outcome,
    }
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub(super) fn write_superblock(device: &dyn Device, superblock: &Superblock, end: usize) -> io::Result<()> {
    device.write(superblock_offsets(device.len_bytes())[end], &superblock.encode())?;
    device.sync()
}
