//! Removing mounts, live or dead.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::unistd::geteuid;

use super::attach::{find_helper, one_line};
use super::connection::Connection;
use super::health::{Daemon, Health};
use super::table::{MountEntry, MountTable};
use crate::error::{Error, Result};
use crate::store::volume::Volume;
use crate::waiting::Wait;

/// Time for a passing user of the mount, such as `df`, to leave.
const BUSY_WAIT: Duration = Duration::from_secs(1);
/// Time for a daemon that was just signalled to remove its mount.
const LEAVE_WAIT: Duration = Duration::from_secs(3);
/// Time for a slow disk to take the last files and the checkpoint.
const CLOSE_WAIT: Duration = Duration::from_secs(120);
/// Time for a daemon that has unlocked its store to close its other files.
const EXIT_WAIT: Duration = Duration::from_secs(5);

/// Unmounts the cache at the resolved `mountpoint`, and returns when its store is closed.
pub(crate) fn unmount(mountpoint: &Path) -> Result<()> {
    let table = MountTable::read()?;
    let entry = table.require_cache_at(mountpoint)?;
    if clear_if_dead(entry)? {
        return Ok(());
    }
    let closing = Closing::expect(&table, entry);
    let wait = Wait::new(format_args!("programs to leave {}", mountpoint.display()), BUSY_WAIT);
    retry_while_busy(wait, || remove(mountpoint, MntFlags::empty()))?;
    if let Some(place) = MountTable::read()?.places_of(entry).find(|place| place.mountpoint != mountpoint) {
        let place = place.mountpoint.display();
        return Err(Error::new(libc::EBUSY, format!("the store stays open, as it is also on {place}; unmount that")));
    }
    closing.wait()
}

/// What must be noted before an unmount, in order to wait for the store afterwards.
pub(crate) struct Closing {
    entry: MountEntry,
    /// The count of dead mounts of the same store. One more means that a new daemon has taken the store over.
    other_mounts: usize,
    daemon: Option<Daemon>,
    connection: Option<Connection>,
}

impl Closing {
    pub(crate) fn expect(table: &MountTable, entry: &MountEntry) -> Self {
        Self {
            entry: entry.clone(),
            other_mounts: table.mounts_of_store(entry) - table.places_of(entry).count(),
            daemon: Daemon::serving(entry),
            connection: Connection::open(entry).ok(),
        }
    }

    /// Whether the daemon serves on: for a bind mount, a container, or the users of a detached mount.
    pub(crate) fn is_still_served(&self, is_lazy: bool) -> Result<bool> {
        // Where the kernel does not say, a lazy unmount is taken to have left users behind.
        Ok(self.connection.as_ref().map_or(is_lazy, Connection::exists)
            || MountTable::read()?.places_of(&self.entry).next().is_some())
    }

    /// Returns when the daemon has nothing open on the store's disks.
    pub(crate) fn wait(&self) -> Result<()> {
        let store = self.entry.store();
        retry_while_busy(Wait::new(format_args!("the daemon to close {store}"), CLOSE_WAIT), || self.check_closed())?;
        let mut wait = Wait::new(format_args!("the daemon of {store} to exit"), EXIT_WAIT);
        while self.daemon.as_ref().is_some_and(|daemon| !daemon.has_exited()) && wait.pause() {}
        Ok(())
    }

    fn check_closed(&self) -> Result<()> {
        let store = self.entry.store();
        // A store that was deleted while it was mounted has no lock to wait for.
        let is_locked = Volume::is_in_use(&store).unwrap_or(false);
        if !is_locked || MountTable::read()?.mounts_of_store(&self.entry) > self.other_mounts {
            return Ok(());
        }
        let cure = match &self.connection {
            Some(connection) if !connection.exists() => "its daemon is stopped or its disk is slow, so check those",
            _ => "stop any container that also has it mounted",
        };
        Err(Error::new(libc::EBUSY, format!("{store} is unmounted here but still open; {cure}")))
    }
}

/// Makes way for a new mount at the resolved `mountpoint`: removes dead caches there, and refuses a live one.
pub(crate) fn clear_dead(mountpoint: &Path) -> Result<()> {
    let path = mountpoint.display();
    retry_while_busy(Wait::new(format_args!("the mount on {path} to go"), LEAVE_WAIT), || {
        while let Some(entry) = MountTable::read()?.cache_at(mountpoint) {
            if !clear_if_dead(entry)? {
                let store = entry.store();
                let cause = format!("{path} is already a mount of {store}; unmount it first, or use another directory");
                return Err(Error::new(libc::EBUSY, cause));
            }
        }
        Ok(())
    })
}

/// Removes the mount if its daemon is gone, and returns whether it did.
fn clear_if_dead(entry: &MountEntry) -> Result<bool> {
    // The connection is opened before the health check, so that the abort cannot hit a later mount with its number.
    let connection = Connection::open(entry);
    let health = entry.health()?;
    if health == Health::Serving {
        return Ok(false);
    }
    // Another command may have cleared it meanwhile, and mounted anew.
    if MountTable::read()?.cache_at(&entry.mountpoint) != Some(entry) {
        return Ok(true);
    }
    if health == Health::Hung && connection.and_then(|connection| connection.abort()).is_err() {
        if umount2(&entry.mountpoint, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW).is_ok() {
            return Ok(true);
        }
        log::warn!(
            "programs that wait for the dead mount on {} stay blocked; kill them, or have root mount fusectl on \
             /sys/fs/fuse/connections and write 1 to {}/abort there",
            entry.mountpoint.display(),
            entry.minor().unwrap_or_default()
        );
    }
    detach(&entry.mountpoint).map(|()| true)
}

/// Removes a mount even if it is busy. Those who use it keep it until they let go.
pub(super) fn detach(mountpoint: &Path) -> Result<()> {
    remove(mountpoint, MntFlags::MNT_DETACH)
}

/// The wait has a limit, because the kernel first writes out dirty pages, for which it needs the daemon.
fn remove(mountpoint: &Path, flags: MntFlags) -> Result<()> {
    let wait = Wait::new(format_args!("the kernel to unmount {}", mountpoint.display()), CLOSE_WAIT);
    let mountpoint = mountpoint.to_owned();
    wait.run("check the daemon and its disk", move || remove_blocking(&mountpoint, flags))?
}

fn remove_blocking(mountpoint: &Path, flags: MntFlags) -> Result<()> {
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

fn retry_while_busy(mut wait: Wait, mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
    loop {
        match attempt() {
            Err(error) if error.errno() == libc::EBUSY && wait.pause() => {}
            outcome => return outcome,
        }
    }
}
