//! Host space for a new store.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::fcntl::posix_fallocate;
use nix::sys::statvfs::statvfs;

use super::member::{Member, failure};
use crate::error::{Error, Result};
use crate::store::layout::{DiskId, Layout};
use crate::units::format_size;

/// The unit of `st_blocks`.
pub(super) const SECTOR_BYTES: u64 = 512;

/// The parts of a file that have host space from the start: all, or the superblocks and checkpoints of a sparse one.
fn preallocated(layout: &Layout, disk: DiskId) -> [Range<u64>; 2] {
    let (regions, file_bytes) = (&layout.disks[disk], layout.geometry.disk_bytes[disk]);
    let last_checkpoint = regions.checkpoint_offsets[1];
    [0..if layout.geometry.sparse { regions.table_offset } else { last_checkpoint }, last_checkpoint..file_bytes]
}

/// Refuses a store that cannot fit, without harming the files that it would replace.
pub(super) fn check<'a>(members: impl IntoIterator<Item = (DiskId, &'a Member)>, layout: &Layout) -> Result<()> {
    // Bytes needed and bytes given back, for each host filesystem.
    let mut hosts = HashMap::<u64, (&Path, u64, u64)>::new();
    for (disk, member) in members {
        let failed = |error| failure("create", &member.path, &error);
        check_length(member, layout.geometry.disk_bytes[disk]).map_err(failed)?;
        let found = fs::metadata(&member.path).map_err(failed)?;
        let (_, needed_bytes, freed_bytes) = hosts.entry(found.dev()).or_insert((&member.path, 0, 0));
        *needed_bytes += preallocated(layout, disk).iter().map(|range| range.end - range.start).sum::<u64>();
        *freed_bytes += found.blocks() * SECTOR_BYTES;
    }
    hosts.into_values().try_for_each(|(path, needed_bytes, freed_bytes)| check_host(path, needed_bytes, freed_bytes))
}

/// The only way to learn the largest file that a filesystem allows is to try.
fn check_length(member: &Member, file_bytes: u64) -> io::Result<()> {
    if file_bytes > member.len_bytes {
        member.file.set_len(file_bytes)?;
        member.file.set_len(member.len_bytes)?;
    }
    Ok(())
}

#[allow(clippy::unnecessary_cast, reason = "the fields are narrower on 32-bit targets")]
pub(super) fn host_free_bytes(path: &Path) -> Option<u64> {
    // Some filesystems report no size at all.
    let host = statvfs(path).ok().filter(|host| host.blocks() > 0)?;
    Some((host.blocks_available() as u64).saturating_mul(host.fragment_size() as u64))
}

fn check_host(path: &Path, needed_bytes: u64, freed_bytes: u64) -> Result<()> {
    let Some(free_bytes) = host_free_bytes(path) else { return Ok(()) };
    if needed_bytes <= free_bytes.saturating_add(freed_bytes) {
        return Ok(());
    }
    let (path, needed, free) = (path.display(), format_size(needed_bytes), format_size(free_bytes + freed_bytes));
    let cause = format!("no space for {path}: it needs {needed} and its disk has {free}");
    Err(Error::new(libc::ENOSPC, format!("{cause}; free some, or use a smaller --size")))
}

/// Gives a file its length and its host space.
pub(super) fn allocate(file: &File, layout: &Layout, disk: DiskId) -> io::Result<()> {
    file.set_len(layout.geometry.disk_bytes[disk])?;
    for range in preallocated(layout, disk) {
        posix_fallocate(file, range.start as _, (range.end - range.start) as _)?;
    }
    Ok(())
}
