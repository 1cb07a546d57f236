//! Hands purges to a mount, through its control file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};
use serde_json::{Map, Value};

use super::purge::{Purge, Reply};
use crate::error::{Error, Result};
use crate::fuse::session::{CONTROL_FILE, STATS_FILE};
use crate::sys;

/// Several clients never send a purge again, so one that arrives during a remount waits this long for the mount.
const REMOUNT_WAIT: Duration = Duration::from_secs(10);
const REMOUNT_POLL: Duration = Duration::from_millis(50);

/// No file is kept open between purges, so the cache can be unmounted and mounted again at any time.
pub(super) struct Mount(pub PathBuf);

impl Mount {
    /// Fails if this process could not purge now.
    pub(super) fn check(&self) -> Result<()> {
        self.open().map(drop).map_err(|error| self.explain(&error))
    }

    /// Returns when the purge holds. It says how many files went, if the reply needs that and it can be known.
    pub(super) fn purge(&self, purge: &Purge, asked_at: Instant) -> Result<Option<u64>> {
        loop {
            match self.send(purge) {
                Err(error) if is_unmounted(&error) && asked_at.elapsed() < REMOUNT_WAIT => thread::sleep(REMOUNT_POLL),
                outcome => return outcome.map_err(|error| self.explain(&error)),
            }
        }
    }

    fn open(&self) -> io::Result<File> {
        let control = File::options().write(true).open(self.0.join(CONTROL_FILE))?;
        // A plain file of this name beneath the mount point would accept every purge, and do none.
        if fstatfs(&control)?.filesystem_type() != FUSE_SUPER_MAGIC {
            return Err(io::Error::from_raw_os_error(libc::ENOENT));
        }
        Ok(control)
    }

    fn send(&self, purge: &Purge) -> io::Result<Option<u64>> {
        // The control file is opened first. If the stats then come from a later mount, the write fails.
        let mut control = self.open()?;
        let is_in_fleet = self.is_in_fleet()?;
        control.write_all(&purge.lines(is_in_fleet))?;
        // Counting waits for the sweep, and would leave out the other nodes of a fleet.
        let wants_count = purge.reply == Reply::StatusOrNotFound && !is_in_fleet;
        Ok(if wants_count { removed(&control) } else { None })
    }

    fn is_in_fleet(&self) -> io::Result<bool> {
        let stats: Map<String, Value> = serde_json::from_slice(&fs::read(self.0.join(STATS_FILE))?)?;
        Ok(stats.contains_key("fleet_connected"))
    }

    fn explain(&self, error: &io::Error) -> Error {
        let path = self.0.display();
        let errno = error.raw_os_error().unwrap_or(libc::EIO);
        let cause = match errno {
            _ if is_unmounted(error) => "no cache is being served there; run `hashcachefs mount`",
            libc::EACCES | libc::EPERM => "permission denied; mount it with --purge-group and a group of this user",
            libc::EOPNOTSUPP => "it cannot find pages by URL; mount it with --proxy",
            libc::EHOSTUNREACH => "the fleet's Redis cannot be reached",
            libc::EINVAL => "its daemon refused; the daemon's log says why",
            _ => return Error::io(format!("cannot purge {path}"), error),
        };
        Error::new(errno, format!("cannot purge {path}: {cause}"))
    }
}

fn is_unmounted(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTCONN | libc::ECONNABORTED))
}

fn removed(control: &File) -> Option<u64> {
    let mut count = [0; 32];
    let len_bytes = sys::read_attribute(control, c"user.cache.removed", &mut count).ok()?;
    str::from_utf8(&count[..len_bytes]).ok()?.trim().parse().ok()
}
