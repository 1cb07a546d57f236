//! Messages: to standard error, or to syslog once the process is a daemon. `RUST_LOG` sets the level.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::process;
use std::sync::atomic::{AtomicBool, Ordering};

use env_logger::{Builder, Env};
use log::{Level, Log, Metadata, Record};

const PROGRAM: &str = "hashcachefs";
/// fuser warns of every operation that is answered with `ENOSYS`.
const DEFAULT_FILTER: &str = "warn,fuser=error";
const SYSLOG_SOCKET: &str = "/dev/log";

static USE_SYSLOG: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !USE_SYSLOG.load(Ordering::Relaxed) {
            self.0.log(record);
        } else if self.0.matches(record) {
            let _ = send_to_syslog(record.level(), record.args());
        }
    }

    fn flush(&self) {}
}

pub(super) fn start() {
    let logger = Builder::from_env(Env::new().default_filter_or(DEFAULT_FILTER)).format_target(false).build();
    log::set_max_level(logger.filter());
    let _ = log::set_boxed_logger(Box::new(Logger(logger)));
}

pub(super) fn switch_to_syslog() {
    USE_SYSLOG.store(true, Ordering::Relaxed);
}

/// Says in one line why the process ends, whatever the level.
pub(super) fn fatal(cause: impl Display) {
    let line = cause.to_string().replace('\n', " ");
    let _ = if USE_SYSLOG.load(Ordering::Relaxed) {
        send_to_syslog(Level::Error, line)
    } else {
        io::stderr().write_all(format!("{PROGRAM}: {line}\n").as_bytes())
    };
}

/// Unlike `syslog(3)`, drops a line rather than let a stalled log stall the mount.
fn send_to_syslog(level: Level, message: impl Display) -> io::Result<()> {
    let severity = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let line = format!("<{}>{PROGRAM}[{}]: {message}", libc::LOG_DAEMON | severity, process::id());
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to(line.as_bytes(), SYSLOG_SOCKET).map(drop)
}
