//! Opening the files of an existing store.

use super::Volume;
use super::member::{Member, failure};
use crate::error::{Error, Result};
use crate::store::device::Device;
use crate::store::geometry::{Geometry, Shape};
use crate::store::layout::{DiskId, Layout, superblock_offsets};
use crate::units::format_exact_size;

/// Writes nothing until every check has passed.
pub(super) fn open(members: Vec<Member>, shape: &Shape) -> Result<Volume> {
    let (geometry, disks) = identify(&members)?;
    check_shape(shape, &geometry, &disks)
        .map_err(|difference| Error::invalid(format!("{} {difference}", members[0].path.display())))?;
    let mut by_disk: Vec<_> = disks.into_iter().zip(members).collect();
    by_disk.sort_by_key(|&(disk, _)| disk);
    let mut devices = Vec::new();
    for (_, member) in by_disk {
        let device = member.device()?;
        mend_superblocks(&member, &*device)?;
        devices.push(device);
    }
    Ok(Volume { layout: Layout::new(geometry), devices, replaced: Vec::new() })
}

/// The geometry of the one store that `members` make up, and which disk each of them is.
pub(super) fn identify(members: &[Member]) -> Result<(Geometry, Vec<DiskId>)> {
    let geometry = &members[0].superblock()?.geometry;
    let first = members[0].path.display();
    let mut disks = Vec::new();
    for member in members {
        let (found, path) = (member.superblock()?, member.path.display());
        if found.geometry != *geometry {
            return Err(Error::invalid(format!("{path} belongs to another store than {first}; give the files of one")));
        }
        if let Some(twin) = disks.iter().position(|&disk| disk == found.disk) {
            let twin = members[twin].path.display();
            return Err(Error::invalid(format!("{path} is a copy of {twin}; give each file of the store once")));
        }
        disks.push(found.disk);
    }
    let count = geometry.disk_bytes.len();
    if disks.len() != count {
        return Err(Error::invalid(format!(
            "{first} is one of {count} files of a store; give them all, joined by `:`"
        )));
    }
    Ok((geometry.clone(), disks))
}

/// Says how the store differs from `shape`, whose sizes are in the order of `disks`.
fn check_shape(shape: &Shape, geometry: &Geometry, disks: &[DiskId]) -> std::result::Result<(), String> {
    const RESIZE: &str = "change it with `hashcachefs resize`, or start empty with `hashcachefs format --force`";
    const FORMAT: &str = "start empty with `hashcachefs format --force`";
    let differs = |flag, has: &str, wants: &str, cure| {
        Err(format!("was created with {flag} {has}, not {wants}; leave out {flag}, or {cure}"))
    };
    let sizes: Vec<u64> = disks.iter().map(|&disk| geometry.disk_bytes[disk]).collect();
    let same_sizes = match shape.size_bytes[..] {
        [] => true,
        [each] => sizes.iter().all(|&bytes| bytes == each),
        _ => shape.size_bytes == sizes,
    };
    if !same_sizes {
        let list = |sizes: &[u64]| sizes.iter().copied().map(format_exact_size).collect::<Vec<_>>().join(":");
        return differs("--size", &list(&sizes), &list(&shape.size_bytes), RESIZE);
    }
    if let Some(kind) = shape.index.filter(|&kind| kind != geometry.index.kind) {
        return differs("--index", geometry.index.kind.name(), kind.name(), RESIZE);
    }
    if let Some(bytes) = shape.object_bytes.filter(|&bytes| bytes != geometry.object_bytes) {
        return differs("--object-size", &format_exact_size(geometry.object_bytes), &format_exact_size(bytes), FORMAT);
    }
    if shape.sparse && !geometry.sparse {
        return Err(format!("was created without --sparse; leave out --sparse, or {FORMAT}"));
    }
    Ok(())
}

fn mend_superblocks(member: &Member, device: &dyn Device) -> Result<()> {
    let good = member.superblock()?.encode();
    for (offset, found) in superblock_offsets(member.len_bytes).into_iter().zip(&member.ends) {
        if found.as_deref() != Some(&good[..]) {
            log::warn!("{}: rewriting the damaged superblock at {offset} from its twin", member.path.display());
            let written = device.write(offset, &good).and_then(|()| device.sync());
            written.map_err(|error| failure("repair", &member.path, &error))?;
        }
    }
    Ok(())
}
