//! Putting a blank file in the place of a lost one.
//!
//! 1. The new file is made, with the mark of an unfinished one.
//! 2. The other files get a roster in which its seat has a new holder. The lost file is refused from here on.
//! 3. The engine's first commit records that the disk's objects are gone.
//! 4. `admit` gives the new file its superblocks.
//!
//! After a crash before the last step the file is still blank, so the next mount starts again.

use std::io;
use std::path::Path;

use super::create::{self, Provisional};
use super::member::{Member, failure};
use super::open::{self, Identity};
use super::{StorePaths, Volume, room, successor};
use crate::error::{Error, Result};
use crate::store::device::{BLOCK_BYTES, Buffer};
use crate::store::geometry::Shape;
use crate::store::layout::{DiskId, Layout};
use crate::store::superblock::{FORMAT_VERSION, Seat, Superblock};

/// Which of `found` is the one that is missing or blank, if all others have a superblock.
pub(super) fn lost_member(found: &[Option<Member>]) -> Option<usize> {
    let mut others = (0..found.len()).filter(|&nth| !found[nth].as_ref().is_some_and(Member::is_store));
    let nth = others.next().filter(|_| found.len() > 1 && others.next().is_none())?;
    found[nth].as_ref().is_none_or(|member| member.holds_nothing() || member.has_zeroed_ends()).then_some(nth)
}

/// Opens the store with a blank file at the `nth` of `paths`.
pub(super) fn open(paths: &StorePaths, mut found: Vec<Option<Member>>, nth: usize, shape: &Shape) -> Result<Volume> {
    let path = paths.iter().nth(nth).expect("each member has a path");
    let blank = found.remove(nth);
    let mut members: Vec<_> = found.into_iter().flatten().collect();
    let mut identity = Identity::of(&members, paths.iter().len())?;
    let disk = (0..=members.len()).find(|disk| !identity.disks.contains(disk)).expect("one disk has no member");
    check_intent(path, blank.as_ref(), &identity, disk)?;
    identity.disks.insert(nth, disk);
    identity.check_shape(shape, &members[0].path)?;

    successor::discard(paths)?;
    members.insert(nth, make_blank(path, blank, &Layout::new(identity.geometry.clone()), disk)?);
    identity.roster.replace(disk, Seat::new(u64::from_le_bytes(create::random()?), path));
    log::warn!(
        "{} was missing or blank, so it starts EMPTY: the files that were on that disk are lost, the rest are kept",
        path.display()
    );
    open::assemble(members, identity, vec![disk], FORMAT_VERSION)
}

/// A path that the store has never had is more likely a slip than a new disk, unless an empty file was put there.
fn check_intent(path: &Path, blank: Option<&Member>, identity: &Identity, disk: DiskId) -> Result<()> {
    let is_usual = identity.roster.seats[disk].was_at(path);
    match blank {
        Some(member) if member.holds_nothing() => Ok(()),
        // Zeros at both ends alone could be somebody's disk image.
        Some(member) if is_usual && member.len_bytes == identity.geometry.disk_bytes[disk] => Ok(()),
        Some(member) => member.superblock().map(drop),
        None if is_usual => Ok(()),
        None => {
            let cause = format!("{} does not exist, and the store's missing file had another path", path.display());
            Err(Error::new(libc::ENOENT, format!("{cause}; check it, or `touch` it to replace a lost disk")))
        }
    }
}

fn make_blank(path: &Path, blank: Option<Member>, layout: &Layout, disk: DiskId) -> Result<Member> {
    let mut provisional = Provisional::default();
    let member = match blank {
        Some(member) => member,
        None => {
            let member = create::plant_and_lock(path)?;
            create::check_vacant(&member, super::Existing::Refuse)?;
            provisional.add(&member)?;
            member
        }
    };
    room::check([(disk, &member)], layout)?;
    let prepare = || -> io::Result<()> {
        create::make_private(&member.file)?;
        create::mark(&member.file)?;
        room::allocate(&member.file, layout, disk)?;
        create::sync_name(path)
    };
    prepare().map_err(|error| failure("create", path, &error))?;
    provisional.keep();
    Ok(member)
}

impl Volume {
    /// Makes the blank files full members. The loss of what they stand in for must be durable.
    pub(crate) fn admit_replacements(&self) -> Result<()> {
        let failed = |error| Error::io("cannot finish replacing the lost file of the store", &error);
        for &disk in &self.replaced {
            let mut block = Buffer::zeroed(BLOCK_BYTES);
            self.devices[(disk + 1) % self.devices.len()].read(0, &mut block).map_err(failed)?;
            let model = Superblock::decode(&block).map_err(|_| failed(io::Error::other("a superblock is damaged")))?;
            let superblock = Superblock { disk, ..model };
            for end in [1, 0] {
                create::write_superblock(&*self.devices[disk], &superblock, end).map_err(failed)?;
            }
        }
        Ok(())
    }
}
