//! What the program does under the names by which mount(8), umount(8), mkfs(8) and fsck(8) look for it.

mod fsck;
mod mkfs;
mod mount;
mod options;
mod umount;

use std::env;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::CommandFactory;

use crate::fuse::session::watcher;

/// Runs the helper that the process is named after, if there is one.
pub(super) fn run() -> Option<ExitCode> {
    let program = PathBuf::from(env::args_os().next()?);
    match program.file_name()?.to_str()? {
        mount::NAME | mount::FUSE_NAME => Some(mount::run()),
        mkfs::NAME => Some(mkfs::run()),
        fsck::NAME => Some(fsck::run()),
        umount::NAME => Some(umount::run()),
        watcher::NAME => Some(watcher::run()),
        _ => None,
    }
}

pub(super) fn definitions() -> [clap::Command; 4] {
    [mount::Arguments::command(), umount::Arguments::command(), mkfs::Arguments::command(), fsck::Arguments::command()]
}
