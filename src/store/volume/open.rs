//! Opening the files of an existing store.

use std::path::Path;

use super::Volume;
use super::member::{Member, failure};
use crate::error::{Error, Result};
use crate::store::device::{Buffer, Device};
use crate::store::geometry::{Geometry, Shape};
use crate::store::layout::{DiskId, Layout, superblock_offsets};
use crate::store::superblock::{FORMAT_VERSION, Roster, Seat, Superblock};
use crate::units::format_exact_size;

/// The one store that some files belong to.
pub(super) struct Identity {
    pub geometry: Geometry,
    pub roster: Roster,
    /// Which disk each of the files is.
    pub disks: Vec<DiskId>,
    /// The latest in any of the files. They differ only after a crash during an upgrade.
    pub format_version: u32,
}

/// Writes nothing until every check has passed.
pub(super) fn open(members: Vec<Member>, shape: &Shape) -> Result<Volume> {
    let identity = Identity::of(&members, members.len())?;
    identity.check_shape(shape, &members[0].path)?;
    assemble(members, identity, Vec::new(), FORMAT_VERSION)
}

/// Counts the damaged superblocks instead of mending them.
pub(super) fn open_as_it_is(members: Vec<Member>) -> Result<(Volume, u64)> {
    let Identity { geometry, disks, .. } = Identity::of(&members, members.len())?;
    let damaged = members.iter().flat_map(|member| &member.ends).filter(|end| !is_sound(end)).count() as u64;
    let mut by_disk: Vec<_> = disks.into_iter().zip(members).collect();
    by_disk.sort_by_key(|&(disk, _)| disk);
    let devices = by_disk.iter().map(|(_, member)| member.device()).collect::<Result<_>>()?;
    Ok((Volume { layout: Layout::new(geometry), devices, replaced: Vec::new() }, damaged))
}

/// Also brings the superblocks of all but the `replaced` up to date. They all state `version` durably before
/// anything else can be written, so an older release never opens a store that holds what it does not know.
pub(super) fn assemble(
    members: Vec<Member>,
    identity: Identity,
    replaced: Vec<DiskId>,
    version: u32,
) -> Result<Volume> {
    let Identity { geometry, mut roster, disks, .. } = identity;
    let mut by_disk: Vec<_> = disks.into_iter().zip(members).collect();
    by_disk.sort_by_key(|&(disk, _)| disk);
    for (seat, (_, member)) in roster.seats.iter_mut().zip(&by_disk) {
        *seat = Seat::new(seat.holder, &member.path);
    }
    let mut devices = Vec::new();
    for (disk, member) in by_disk {
        let device = member.device()?;
        if !replaced.contains(&disk) {
            let superblock = Superblock { disk, geometry: geometry.clone(), roster: roster.clone() };
            update_superblocks(&member, &*device, &superblock.encode_as(version))?;
        }
        devices.push(device);
    }
    Ok(Volume { layout: Layout::new(geometry), devices, replaced })
}

impl Identity {
    /// `members` are those that have superblocks, of the `given` files.
    pub(super) fn of(members: &[Member], given: usize) -> Result<Self> {
        let Superblock { geometry, roster, .. } = members[0].superblock()?;
        let (first, mut roster, mut disks) = (members[0].path.display(), roster, Vec::new());
        for member in members {
            let (found, path) = (member.superblock()?, member.path.display());
            if found.geometry != *geometry {
                return Err(Error::invalid(format!(
                    "{path} belongs to another store than {first}; give the files of one"
                )));
            }
            if let Some(twin) = disks.iter().position(|&disk| disk == found.disk) {
                let twin = members[twin].path.display();
                return Err(Error::invalid(format!("{path} is a copy of {twin}; give each file of the store once")));
            }
            disks.push(found.disk);
            roster = std::cmp::max_by_key(roster, &found.roster, |roster| roster.replacements);
        }
        let count = geometry.disk_bytes.len();
        if given != count {
            return Err(Error::invalid(match count {
                1 => format!("{first} is a store of one file; give it alone"),
                _ => format!("{first} is one of {count} files of a store; give exactly those, joined by `:`"),
            }));
        }
        members.iter().try_for_each(|member| check_seat(member, roster))?;
        let format_version = members.iter().filter_map(Member::format_version).max().expect("each has a superblock");
        Ok(Self { geometry: geometry.clone(), roster: roster.clone(), disks, format_version })
    }

    pub(super) fn check_shape(&self, shape: &Shape, path: &Path) -> Result<()> {
        check_shape(shape, &self.geometry, &self.disks)
            .map_err(|difference| Error::invalid(format!("{} {difference}", path.display())))
    }
}

/// A file that was replaced has missed changes, so it may hold what was since removed.
fn check_seat(member: &Member, roster: &Roster) -> Result<()> {
    let found = member.superblock()?;
    if found.roster.seats[found.disk].holder == roster.seats[found.disk].holder {
        return Ok(());
    }
    let cause = format!("{} is out of date: it was replaced while it was missing", member.path.display());
    Err(Error::invalid(format!("{cause}; give its replacement, or empty it with `truncate -s 0` to use it again")))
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
    let wanted = geometry.index.with(&shape.index_options).map_err(|error| format!("cannot be opened so: {error}"))?;
    if let Some((has, wants)) = geometry.index.options().zip(wanted.options()).find(|(has, wants)| has != wants) {
        return differs("--index-option", &has.to_string(), &wants.to_string(), RESIZE);
    }
    if let Some(bytes) = shape.object_bytes.filter(|&bytes| bytes != geometry.object_bytes) {
        return differs("--object-size", &format_exact_size(geometry.object_bytes), &format_exact_size(bytes), RESIZE);
    }
    if shape.sparse && !geometry.sparse {
        return Err(format!("was created without --sparse; leave out --sparse, or {FORMAT}"));
    }
    Ok(())
}

fn is_sound(end: &Option<Vec<u8>>) -> bool {
    end.as_ref().is_some_and(|block| Superblock::decode(block).is_ok())
}

/// One at a time and a damaged one first, so that a crash leaves a good one.
pub(super) fn update_superblocks(member: &Member, device: &dyn Device, good: &Buffer) -> Result<()> {
    let mut ends: Vec<_> = superblock_offsets(member.len_bytes).into_iter().zip(&member.ends).collect();
    ends.sort_by_key(|(_, found)| is_sound(found));
    for (offset, found) in ends.into_iter().filter(|(_, found)| found.as_deref() != Some(&good[..])) {
        if !is_sound(found) {
            log::warn!("{}: rewriting the damaged superblock at {offset} from its twin", member.path.display());
        }
        let written = device.write(offset, good).and_then(|()| device.sync());
        written.map_err(|error| failure("update", &member.path, &error))?;
    }
    Ok(())
}
