//! `umount.fuse.hashcachefs`.
//!
//! The kernel waits for the daemon at an unmount only if the filesystem is on a block device, so a helper has to.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

use clap::Parser;

use crate::cli::{conclude, report_usage};
use crate::error::{Error, Result};
use crate::fuse::session::{Closing, MountTable};
use crate::paths::resolve;
use crate::waiting::Wait;

pub(super) const NAME: &str = "umount.fuse.hashcachefs";
const USAGE_FAILURE: u8 = 1;
const UNMOUNT_FAILURE: u8 = 32;
/// Time for the daemon to take the kernel's dirty pages.
const UNMOUNT_WAIT: Duration = Duration::from_secs(120);
/// umount(8) passes no `PATH` to its helpers.
const SEARCH_PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";

/// Unmount a cache for umount(8), and wait until its store is closed
///
/// It does not wait if the cache stays mounted or in use elsewhere. The exit status is that of umount: 0 unmounted,
/// 1 bad usage, 32 failed.
#[derive(Parser)]
#[command(name = NAME, version, after_help = "Example:\n  umount /var/cache/web")]
pub(super) struct Arguments {
    /// The directory where the cache appears
    mountpoint: PathBuf,
    /// Detach the mount even if it is busy
    #[arg(short)]
    lazy: bool,
    /// Fail all requests; files that are being written are dropped
    #[arg(short)]
    force: bool,
    /// Write no table of mounts
    #[arg(short)]
    no_mtab: bool,
    /// If it is busy, try to make it read-only
    #[arg(short)]
    read_only: bool,
    /// Say what was unmounted
    #[arg(short)]
    verbose: bool,
    /// Ignored: the type of the filesystem
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<OsString>,
    /// Unmount in this mount namespace, without waiting
    #[arg(short = 'N')]
    namespace: Option<OsString>,
}

pub(super) fn run() -> ExitCode {
    match Arguments::try_parse() {
        Ok(arguments) => arguments.unmount().unwrap_or_else(|error| conclude(Err(error), UNMOUNT_FAILURE)),
        Err(error) => report_usage(&error, USAGE_FAILURE),
    }
}

impl Arguments {
    fn unmount(&self) -> Result<ExitCode> {
        let mut closing = None;
        if self.namespace.is_none() {
            let table = MountTable::read()?;
            closing = table.cache_at(&resolve(&self.mountpoint)?).map(|entry| Closing::expect(&table, entry));
        }
        let mut umount = self.plain_umount();
        let wait = Wait::new(format_args!("the kernel to unmount {}", self.mountpoint.display()), UNMOUNT_WAIT);
        let status = wait.run("check the daemon and its disk", move || umount.status())?;
        let status = status.map_err(|error| Error::io("cannot run umount", &error))?;
        if !status.success() {
            return Ok(status.code().map_or(UNMOUNT_FAILURE, |code| code as u8).into());
        }
        if let Some(closing) = closing
            && !closing.is_still_served(self.lazy)?
        {
            closing.wait()?;
        }
        Ok(ExitCode::SUCCESS)
    }

    /// umount(8) itself, without helpers, so that its flags, permissions and messages are what users know.
    fn plain_umount(&self) -> Command {
        let mut umount = Command::new("umount");
        umount.env("PATH", SEARCH_PATH).arg("--internal-only");
        // This keeps umount from asking the daemon, which may be stopped. An ordinary user may not give it.
        if nix::unistd::getuid().is_root() && self.mountpoint.is_absolute() {
            umount.arg("--no-canonicalize");
        }
        let flags =
            [(self.lazy, "-l"), (self.force, "-f"), (self.no_mtab, "-n"), (self.read_only, "-r"), (self.verbose, "-v")];
        umount.args(flags.into_iter().filter(|&(is_given, _)| is_given).map(|(_, flag)| flag));
        if let Some(namespace) = &self.namespace {
            umount.arg("-N").arg(namespace);
        }
        umount.arg("--").arg(&self.mountpoint);
        umount
    }
}
