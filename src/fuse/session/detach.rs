//! Removing mounts, live or dead.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::unistd::geteuid;

use super::attach::{find_helper, one_line};
use super::table::{MountEntry, MountTable};
use crate::error::{Error, Result};
use crate::store::volume::Volume;

/// Time for a passing user of the mount, such as `df`, to leave.
const BUSY_WAIT: Duration = Duration::from_secs(1);
/// Time for a daemon that was just signalled to remove its mount.
const LEAVE_WAIT: Duration = Duration::from_secs(3);
/// Time for a slow disk to take the last files and the checkpoint.
const CLOSE_WAIT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(10);

/// Unmounts the cache at the resolved `mountpoint`, and returns when its store is closed.
pub(crate) fn unmount(mountpoint: &Path) -> Result<()> {
    let table = MountTable::read()?;
    let entry = table.require_cache_at(mountpoint)?;
    if entry.is_dead() {
        return detach(mountpoint);
    }
    let others = table.mounts_of_store(entry) - table.places_of(entry).count();
    retry_while_busy(BUSY_WAIT, || remove(mountpoint, MntFlags::empty()))?;
    if let Some(place) = MountTable::read()?.places_of(entry).find(|place| place.mountpoint != mountpoint) {
        let place = place.mountpoint.display();
        return Err(Error::new(libc::EBUSY, format!("the store stays open, as it is also on {place}; unmount that")));
    }
    retry_while_busy(CLOSE_WAIT, || check_closed(entry, others))
}

/// `others` counts the dead mounts of the same store. One more means that a new daemon has taken the store over.
fn check_closed(entry: &MountEntry, others: usize) -> Result<()> {
    let store = entry.store();
    // A store that was deleted while it was mounted has no lock to wait for.
    if !Volume::is_in_use(&store).unwrap_or(false) || MountTable::read()?.mounts_of_store(entry) > others {
        return Ok(());
    }
    let cause = format!("{store} is unmounted here but still open; stop any container that also has it mounted");
    Err(Error::new(libc::EBUSY, cause))
}

/// Makes way for a new mount at the resolved `mountpoint`: removes dead caches there, and refuses a live one.
pub(crate) fn clear_dead(mountpoint: &Path) -> Result<()> {
    retry_while_busy(LEAVE_WAIT, || {
        while let Some(entry) = MountTable::read()?.cache_at(mountpoint) {
            if !entry.is_dead() {
                let (store, path) = (entry.store(), mountpoint.display());
                let cause = format!("{path} is already a mount of {store}; unmount it first, or use another directory");
                return Err(Error::new(libc::EBUSY, cause));
            }
            detach(mountpoint)?;
        }
        Ok(())
    })
}

/// Removes a mount even if it is busy. Those who use it keep it until they let go.
pub(super) fn detach(mountpoint: &Path) -> Result<()> {
    remove(mountpoint, MntFlags::MNT_DETACH)
}

fn remove(mountpoint: &Path, flags: MntFlags) -> Result<()> {
    let path = mountpoint.display();
    let (errno, said) = match umount2(mountpoint, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Ok(()) => return Ok(()),
        Err(Errno::EPERM) if !geteuid().is_root() => match run_helper(mountpoint, flags)? {
            None => return Ok(()),
            Some(said) if said.contains("busy") => (Errno::EBUSY, said),
            Some(said) => (Errno::EPERM, said),
        },
        Err(errno) => (errno, errno.desc().to_lowercase()),
    };
    let cause = match errno {
        Errno::EBUSY => format!("{path} is busy; stop the programs that use it (`fuser -vm {path}` lists them)"),
        Errno::EPERM => format!("cannot unmount {path}: {said}; run as root, or as the user who mounted it"),
        _ => format!("cannot unmount {path}: {said}"),
    };
    Err(Error::new(errno as i32, cause))
}

/// Returns the helper's complaint, if it fails.
fn run_helper(mountpoint: &Path, flags: MntFlags) -> Result<Option<String>> {
    let helper = find_helper()?;
    let options = if flags.contains(MntFlags::MNT_DETACH) { "-uz" } else { "-u" };
    let output = Command::new(&helper).args([options, "--"]).arg(mountpoint).env("LC_ALL", "C").output();
    let output = output.map_err(|error| Error::io(format!("cannot run {}", helper.display()), &error))?;
    Ok((!output.status.success()).then(|| one_line(&String::from_utf8_lossy(&output.stderr))))
}

fn retry_while_busy(limit: Duration, mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
    let deadline = Instant::now() + limit;
    loop {
        match attempt() {
            Err(error) if error.errno() == libc::EBUSY && Instant::now() < deadline => sleep(POLL),
            outcome => return outcome,
        }
    }
}
