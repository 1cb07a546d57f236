//! Making the mount: directly as root, through fusermount3 otherwise.

use std::env;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use nix::unistd::{AccessFlags, access, geteuid, getgid, getuid};

use super::table::SUBTYPE;
use crate::error::{Error, Result};
use crate::store::volume::StorePaths;
use crate::sys::DetachedMount;

const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";
/// There are enough workers that a few slow disk reads do not stall other requests.
const THREADS: usize = 8;

/// What to mount where, and for whom.
pub(crate) struct Target {
    pub store: StorePaths,
    /// The path is absolute and has no symbolic links.
    pub mountpoint: PathBuf,
    pub allow_other: bool,
    /// The group whose members may purge and list.
    pub purge_group: Option<u32>,
    pub no_exec: bool,
    /// The minor device numbers to try, best first, before taking whichever the kernel gives.
    pub minors: Vec<u32>,
}

impl Target {
    /// Finds what would stop the mount before the store is touched. The mount point must exist.
    pub(crate) fn check(&self) -> Result<()> {
        // `unmount` finds the store by the name of the mount, which fuser takes as text.
        if let Some(path) = self.store.iter().find(|path| path.to_str().is_none()) {
            return Err(Error::invalid(format!("{path:?} is not UTF-8; give the store another path")));
        }
        let mut needs = AccessFlags::R_OK | AccessFlags::X_OK;
        if !geteuid().is_root() {
            find_helper()?;
            needs |= AccessFlags::W_OK;
        }
        access(&self.mountpoint, needs).map_err(|errno| {
            self.refusal(errno as i32, &format!("{}; use a directory that you own", errno.desc().to_lowercase()))
        })?;
        File::options().read(true).write(true).open(DEVICE).map(drop).map_err(|error| explain_device(&error))
    }

    pub(super) fn attach<F: Filesystem>(&self, filesystem: F) -> Result<Session<F>> {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(self.store.to_string()),
            // fuser would pass its own `Subtype` to fusermount3 only, and not to the kernel.
            MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
            MountOption::DefaultPermissions,
            MountOption::NoDev,
            MountOption::NoSuid,
            MountOption::NoAtime,
        ];
        config.mount_options.extend(self.no_exec.then_some(MountOption::NoExec));
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(THREADS);
        let session = match Numbered::claim(self) {
            Some(Numbered { connection, mount }) => Session::from_fd(filesystem, connection, config.acl, config)
                .and_then(|session| mount.attach(&self.mountpoint).map(|()| session)),
            None => Session::new(filesystem, &self.mountpoint, &config),
        };
        session.map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &io::Error) -> Error {
        let said = one_line(&error.to_string());
        if said.contains("user_allow_other") {
            let why = "--allow-other needs the line user_allow_other in /etc/fuse.conf; add it, or leave out the flag";
            self.refusal(libc::EPERM, why)
        } else if said.contains("not permitted") || said.contains("no FUSE mount helper") {
            let why = "mounting is not permitted here; run as root, and in a container add `--cap-add SYS_ADMIN`";
            self.refusal(libc::EPERM, why)
        } else {
            self.refusal(error.raw_os_error().unwrap_or(libc::EIO), &said)
        }
    }

    fn refusal(&self, errno: i32, why: &str) -> Error {
        Error::new(errno, format!("cannot mount on {}: {why}", self.mountpoint.display()))
    }
}

fn explain_device(error: &io::Error) -> Error {
    let errno = error.raw_os_error().unwrap_or(libc::EIO);
    let why = match errno {
        libc::ENOENT | libc::ENODEV => {
            "is missing; run `modprobe fuse`, or start the container with `--device /dev/fuse`"
        }
        libc::EACCES => "is closed to this user; run as root, or have root run `chmod 666 /dev/fuse`",
        libc::EPERM => "is forbidden here; start the container with `--device /dev/fuse`",
        _ => return Error::io(format!("cannot open {DEVICE}"), error),
    };
    Error::new(errno, format!("{DEVICE} {why}"))
}

/// Finds fusermount3 in the places where fuser looks for it.
pub(super) fn find_helper() -> Result<PathBuf> {
    let search_path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&search_path).chain(["/sbin", "/bin"].map(PathBuf::from));
    let is_program = |path: &Path| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    directories.map(|directory| directory.join(HELPER)).find(|path| is_program(path)).ok_or_else(|| {
        let cause = format!("{HELPER} is missing, and only root can do without it; install the package fuse3");
        Error::new(libc::ENOENT, cause)
    })
}

pub(super) fn one_line(text: &str) -> String {
    text.trim().replace('\n', "; ")
}

/// The last mount may take a moment to let go of the number.
const TRIES: usize = 20;
const MAX_TURN_PAUSES: usize = 300;
const PAUSE: Duration = Duration::from_millis(50);
const MAX_PLACEHOLDERS: usize = 4096;

/// A FUSE filesystem with a chosen device number, not attached yet.
///
/// The kernel gives a new filesystem the lowest free minor number, so empty filesystems take the free numbers below the
/// wanted one for a moment. If a lower one comes free meanwhile, this filesystem is dropped and another is tried.
struct Numbered {
    connection: OwnedFd,
    mount: DetachedMount,
}

impl Numbered {
    /// Creates it with the first of the target's minor numbers that is free. Only root can do so.
    fn claim(target: &Target) -> Option<Self> {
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

/// Takes a lock, because the placeholders of another cache that is being mounted may hold this one's number.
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
