//! Turning the process into a daemon.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, panic, process};

use nix::sys::prctl::set_name;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, setsid};

use super::logging;
use crate::error::{Error, Result};
use crate::sys;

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
    pub(super) fn fork() -> Result<Self> {
        // A daemon must not hold its caller's pipes and locks.
        sys::close_inherited_descriptors();
        let (reader, writer) = io::pipe().map_err(failure)?;
        if let ForkResult::Parent { child } = sys::fork().map_err(failure)? {
            drop(writer);
            process::exit(await_daemon(child, reader));
        }
        setsid().map_err(failure)?;
        Ok(Self(writer))
    }

    /// Lets the launcher exit with success. Fails if it was interrupted, in which case nobody expects a mount.
    pub(super) fn release(mut self) -> Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null").map_err(failure)?;
        logging::detach();
        dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null)).map_err(failure)?;
        self.0.write_all(&[0]).map_err(failure)
    }
}

/// Returns the launcher's exit status.
fn await_daemon(daemon: Pid, mut ready: PipeReader) -> i32 {
    if ready.read_exact(&mut [0]).is_ok() {
        return 0;
    }
    match waitpid(daemon, None) {
        // A daemon that exits has said why.
        Ok(WaitStatus::Exited(_, status)) => return status.max(1),
        Ok(WaitStatus::Signaled(_, signal, _)) => {
            logging::fatal(format_args!("the daemon was killed by {signal} before the mount was ready"));
        }
        _ => {}
    }
    1
}

fn failure(error: impl Into<io::Error>) -> Error {
    Error::io("cannot run in the background", &error.into())
}
