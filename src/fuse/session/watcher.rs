//! A small process that aborts the connection when the daemon dies.
//!
//! The kernel does that by itself only once every thread of the daemon has ended. A thread that is dropping a name may
//! be waiting for a program that waits for the daemon, and then neither would ever end.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::thread;

use nix::sys::prctl::set_name;
use nix::sys::signal::SigSet;

use super::connection::Connection;
use super::probe;
use super::table::MountEntry;
use crate::sys;

/// It does not contain the program's name, so that `pkill -9 hashcachefs` spares it.
pub(crate) const NAME: &str = "fuse-watcher";

/// Starts the watcher of the mount `entry`, which is served through `device`.
pub(super) fn start(entry: &MountEntry, device: &File) -> io::Result<()> {
    let connection = Connection::open(entry)?;
    // If the mount has gone already, its number may have led to the connection of another.
    if probe::has_ended(device) {
        return Ok(());
    }
    let (reader, writer) = io::pipe()?;
    // The pipe closes when this thread is killed, whichever other threads are stuck.
    sys::spawn_with_only("lifeline", writer.into(), |_writer| {
        loop {
            thread::park();
        }
    })?;
    let mut watcher = Command::new("/proc/self/exe");
    watcher.arg0(NAME).process_group(0).stdin(reader).stdout(connection.abort_file).stderr(Stdio::null());
    watcher.spawn().map(drop)
}

/// The watcher's whole life. Its input is a pipe from the daemon, and its output is the file that aborts.
pub(crate) fn run() -> ExitCode {
    _ = set_name(c"fuse-watcher");
    // A service manager signals every process of a service, but this one has to outlast the daemon.
    _ = SigSet::all().thread_block();
    let aborted = io::copy(&mut io::stdin(), &mut io::sink()).and_then(|_| io::stdout().write_all(b"1\n"));
    if aborted.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
