//! `mount.hashcachefs`.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{ArgAction, FromArgMatches, Parser};

use super::options::{self, Translation};
use crate::cli::mount::Mount;
use crate::cli::{conclude, logging, mistake, output, report_usage};
use crate::error::{Error, Result};

pub(super) const NAME: &str = "mount.hashcachefs";
/// For the type under which the kernel lists a mount.
pub(super) const FUSE_NAME: &str = "mount.fuse.hashcachefs";
const USAGE_FAILURE: u8 = 1;
const MOUNT_FAILURE: u8 = 32;

/// Mount a cache for mount(8) and /etc/fstab
///
/// Every flag of `hashcachefs mount` is an option of the same name. A store that is already mounted there is left as it
/// is. The exit status is that of mount: 0 mounted, 1 bad usage, 32 failed.
#[derive(Parser)]
#[command(name = NAME, version, after_help = options::help() + "
Example:
  mount -t hashcachefs -o size=10G,proxy=nginx /var/cache/web.store /var/cache/web")]
pub(super) struct Arguments {
    /// The store: one file, or one file per disk joined by `:`
    store: OsString,
    /// The directory where the cache appears
    mountpoint: OsString,
    /// Mount options, separated by commas; put a value that has commas in double quotes
    #[arg(short)]
    options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Ignored: no mtab is written
    #[arg(short)]
    no_mtab: bool,
    /// Say what was mounted
    #[arg(short, action = ArgAction::Count)]
    verbose: u8,
    /// Ignored: the type of the filesystem
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<OsString>,
    #[arg(short = 'N', hide = true)]
    namespace: Option<OsString>,
}

pub(super) fn run() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return report_usage(&error, USAGE_FAILURE),
    };
    match arguments.translate() {
        Ok(mount) => conclude(arguments.mount(mount), MOUNT_FAILURE),
        Err(error) => conclude(Err(error), USAGE_FAILURE),
    }
}

impl Arguments {
    fn translate(&self) -> Result<Mount> {
        if self.namespace.is_some() {
            return Err(Error::invalid("-N is not supported; run mount under `nsenter --mount`"));
        }
        let Translation { flags, no_exec } = Translation::of(&self.options, self.sloppy)?;
        let operands = ["--".into(), self.store.clone(), self.mountpoint.clone()];
        let matches = options::definition().try_get_matches_from(flags.into_iter().chain(operands));
        let mut mount = matches.and_then(|matches| Mount::from_arg_matches(&matches)).map_err(|error| {
            Error::invalid(format!("{}; see `man {NAME}`", mistake(&error).replace("'--", "'").replace(" --", " ")))
        })?;
        mount.no_exec = no_exec;
        mount.validate().map(|()| mount)
    }

    fn mount(&self, mount: Mount) -> Result<()> {
        // mount(8) compares names as they are written, and so `mount -a` can ask for the same mount again.
        let is_mounted = mount.is_mounted()?;
        if self.verbose > 0 {
            let (store, mountpoint) = (self.store.display(), self.mountpoint.display());
            let state = if is_mounted { "is already mounted" } else { "is to be mounted" };
            output::print(format!("{}: {store} {state} on {mountpoint}\n", logging::PROGRAM))?;
        }
        if self.fake || is_mounted { Ok(()) } else { mount.run() }
    }
}
