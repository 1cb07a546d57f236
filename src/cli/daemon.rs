//! Turning the process into a daemon.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, panic, process};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::prctl::set_name;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, setsid};

use super::logging;
use crate::error::{Error, Result};
use crate::store::volume::StorePaths;
use crate::sys;
use crate::waiting::Wait;

/// How long the launcher waits for a daemon that neither computes nor does I/O. A large store may take longer to open.
const STALL_WAIT: Duration = Duration::from_secs(300);
const LAUNCH_POLL_MILLIS: u16 = 500;

/// Sets up the process to serve a mount, in the foreground or not. Relative paths are of no use afterwards.
pub(super) fn prepare() {
    // A request whose thread has died is never answered, whereas a dead process fails them all.
    panic::set_hook(Box::new(|panic| {
        logging::fatal(format_args!("internal error: {panic}"));
        let trace = std::backtrace::Backtrace::capture();
        if trace.status() == std::backtrace::BacktraceStatus::Captured {
            trace.to_string().lines().for_each(logging::fatal);
        }
        process::abort();
    }));
    // For `ps`, also when it was started as mount.hashcachefs.
    let _ = set_name(c"hashcachefs");
    sys::tune_allocator();
    // Request buffers are large and barely touched; huge pages would make megabytes of each resident.
    sys::limit_huge_pages();
    // Memory reclaim that waits for this daemon's own mount would deadlock. Threads inherit the setting.
    if let Err(errno) = sys::set_io_flusher() {
        log::info!("cannot guard against a deadlock in memory reclaim, which takes CAP_SYS_RESOURCE: {errno}");
    }
    // The working directory would keep its filesystem busy.
    let _ = env::set_current_dir("/");
}

/// Tells systemd, if it started this process as a service of `Type=notify`, that the mount is ready.
pub(super) fn notify_ready() {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else { return };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&socket),
    };
    if let Err(error) = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &address)) {
        log::warn!("cannot report readiness to NOTIFY_SOCKET {}: {error}", socket.display());
    }
}

/// The process that the user started. It waits for the daemon, which shares its standard error until then.
pub(super) struct Launcher(PipeWriter);

impl Launcher {
    /// Returns in a new background process only. The launcher exits when that is ready, or as it does.
    pub(super) fn fork(store: &StorePaths) -> Result<Self> {
        // A daemon must not hold its caller's pipes and locks.
        sys::close_inherited_descriptors();
        let (reader, writer) = io::pipe().map_err(failure)?;
        if let ForkResult::Parent { child } = sys::fork().map_err(failure)? {
            drop(writer);
            process::exit(await_daemon(child, reader, store));
        }
        Ok(Self(writer))
    }

    /// Lets the launcher exit with success. Fails if it was interrupted, in which case nobody expects a mount.
    pub(super) fn release(mut self) -> Result<()> {
        // This must not come sooner. While an automount is under way, autofs blocks everyone who touches the mount
        // point, except the process group that is mounting.
        setsid().map_err(failure)?;
        let null = File::options().read(true).write(true).open("/dev/null").map_err(failure)?;
        logging::detach();
        dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null)).map_err(failure)?;
        self.0.write_all(&[0]).map_err(failure)
    }
}

/// Returns the launcher's exit status.
fn await_daemon(daemon: Pid, mut ready: PipeReader, store: &StorePaths) -> i32 {
    let mut wait = Wait::new(format_args!("the daemon (process {daemon}) to open and mount {store}"), STALL_WAIT);
    let mut last_activity = None;
    while poll(&mut [PollFd::new(ready.as_fd(), PollFlags::POLLIN)], LAUNCH_POLL_MILLIS) != Ok(1) {
        let activity = activity_of(daemon);
        if activity != last_activity {
            wait.extend(STALL_WAIT);
            last_activity = activity;
        }
        if !wait.goes_on() {
            logging::fatal(wait.failure("it has stalled, so check the store's disk"));
            return 1;
        }
    }
    if ready.read_exact(&mut [0]).is_ok() {
        return 0;
    }
    let mut wait = Wait::new(format_args!("the daemon (process {daemon}) to exit"), STALL_WAIT);
    let mut status = Ok(WaitStatus::StillAlive);
    while status == Ok(WaitStatus::StillAlive) && wait.pause() {
        status = waitpid(daemon, Some(WaitPidFlag::WNOHANG));
    }
    match status {
        Ok(WaitStatus::StillAlive) => logging::fatal(wait.failure("it has failed, so check the store's disk")),
        // A daemon that exits has said why.
        Ok(WaitStatus::Exited(_, status)) => return status.max(1),
        Ok(WaitStatus::Signaled(_, signal, _)) => {
            logging::fatal(format_args!("the daemon was killed by {signal} before the mount was ready"));
        }
        _ => {}
    }
    1
}

/// Text that changes whenever the process's main thread has run.
fn activity_of(process: Pid) -> Option<String> {
    // The status has the counts of context switches, and the other file has the CPU time.
    let read = |name| fs::read_to_string(format!("/proc/{process}/{name}")).ok();
    let status = read("status")?;
    let switches: String = status.lines().filter(|line| line.contains("ctxt_switches")).collect();
    Some(switches + &read("stat")?)
}

fn failure(error: impl Into<io::Error>) -> Error {
    Error::io("cannot run in the background", &error.into())
}
