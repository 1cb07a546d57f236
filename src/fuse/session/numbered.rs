//! Making a mount that has a chosen device number.
//!
//! The kernel gives a new filesystem the lowest free minor number. Empty filesystems that are attached nowhere take
//! the free ones below the wanted one for a moment. The real one is attached only once its number is known to be right,
//! so a lower number that comes free meanwhile costs only another try.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::thread::sleep;
use std::time::Duration;

use nix::unistd::{geteuid, getgid, getuid};

use super::attach::{DEVICE, Target};
use super::table::SUBTYPE;
use crate::sys::DetachedMount;

/// The last mount may take a moment to let go of the number.
const TRIES: usize = 20;
const MAX_TURN_PAUSES: usize = 300;
const PAUSE: Duration = Duration::from_millis(50);
const MAX_PLACEHOLDERS: usize = 4096;

/// A FUSE filesystem that is not attached yet.
pub(super) struct Numbered {
    pub connection: OwnedFd,
    pub mount: DetachedMount,
}

impl Numbered {
    /// With the first of the target's minor numbers that can be had. It takes root.
    pub(super) fn claim(target: &Target) -> Option<Self> {
        if target.minors.is_empty() || !geteuid().is_root() {
            return None;
        }
        let _turn = await_turn();
        target.minors.iter().find_map(|&minor| {
            Self::with_minor(target, minor).inspect_err(|error| log::info!("cannot be device 0:{minor}: {error}")).ok()
        })
    }

    fn with_minor(target: &Target, minor: u32) -> io::Result<Self> {
        let mut placeholders = Vec::new();
        for _ in 0..TRIES {
            if fill_below(minor, &mut placeholders)? {
                let candidate = Self::create(target)?;
                if candidate.mount.minor()? == minor {
                    return Ok(candidate);
                }
            } else {
                sleep(PAUSE);
            }
        }
        Err(ErrorKind::ResourceBusy.into())
    }

    /// The same filesystem as `Target::attach` has fuser make.
    fn create(target: &Target) -> io::Result<Self> {
        let connection = OwnedFd::from(File::options().read(true).write(true).open(DEVICE)?);
        let values = [
            ("source", target.store.to_string()),
            ("subtype", SUBTYPE.to_owned()),
            ("fd", connection.as_raw_fd().to_string()),
            ("rootmode", format!("{:o}", libc::S_IFDIR)),
            ("user_id", getuid().to_string()),
            ("group_id", getgid().to_string()),
        ];
        let flags: Vec<_> =
            ["default_permissions"].into_iter().chain(target.allow_other.then_some("allow_other")).collect();
        let attributes = libc::MOUNT_ATTR_NODEV | libc::MOUNT_ATTR_NOSUID | libc::MOUNT_ATTR_NOATIME;
        let attributes = attributes | if target.no_exec { libc::MOUNT_ATTR_NOEXEC } else { 0 };
        Ok(Self { mount: DetachedMount::new(c"fuse", &values, &flags, attributes)?, connection })
    }
}

/// Another cache that is being mounted may hold this one's number on the way to its own, so they take turns.
fn await_turn() -> Option<File> {
    let device = File::open(DEVICE).ok()?;
    (0..MAX_TURN_PAUSES).any(|_| device.try_lock().inspect_err(|_| sleep(PAUSE)).is_ok()).then_some(device)
}

/// Takes every free number below `minor`, and returns whether that one was free.
fn fill_below(minor: u32, placeholders: &mut Vec<DetachedMount>) -> io::Result<bool> {
    while placeholders.len() < MAX_PLACEHOLDERS {
        let placeholder = DetachedMount::new(c"ramfs", &[], &[], 0)?;
        let lowest = placeholder.minor()?;
        if lowest >= minor {
            return Ok(lowest == minor);
        }
        placeholders.push(placeholder);
    }
    Err(ErrorKind::QuotaExceeded.into())
}
