//! Messages: to standard error, or to syslog once the process is a daemon; and to a log file in place of syslog.
//! `RUST_LOG` sets the level.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::process;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use env_logger::{Builder, Env};
use log::{Level, Log, Metadata, Record};

use crate::error::Result;
use crate::fleet::stream::hide_passwords;
use crate::transactions::Destination;

pub(super) const PROGRAM: &str = "hashcachefs";
/// fuser warns of every operation that is answered with `ENOSYS`.
const DEFAULT_FILTER: &str = "warn,fuser=error";
const SYSLOG_SOCKET: &str = "/dev/log";

static IS_DETACHED: AtomicBool = AtomicBool::new(false);
static FILE: OnceLock<Destination> = OnceLock::new();

struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if self.0.matches(record) {
            keep(record.level(), record.args());
        }
        if !IS_DETACHED.load(Ordering::Relaxed) {
            self.0.log(record);
        }
    }

    fn flush(&self) {}
}

pub(super) fn start() {
    let logger = Builder::from_env(Env::new().default_filter_or(DEFAULT_FILTER)).format_target(false).build();
    log::set_max_level(logger.filter());
    let _ = log::set_boxed_logger(Box::new(Logger(logger)));
}

/// Fails if the file cannot be opened now.
pub(super) fn use_file(file: Destination) -> Result<()> {
    file.open()?;
    FILE.get_or_init(|| file);
    Ok(())
}

/// Standard error is about to be closed.
pub(super) fn detach() {
    IS_DETACHED.store(true, Ordering::Relaxed);
}

/// Says in one line why the process ends, whatever the level.
pub(super) fn fatal(cause: impl Display) {
    keep(Level::Error, &cause);
    if !IS_DETACHED.load(Ordering::Relaxed) {
        let _ = io::stderr().write_all(format!("{PROGRAM}: {}\n", one_line(cause)).as_bytes());
    }
}

/// A message that the file does not take goes where it would have gone without one.
fn keep(level: Level, message: impl Display) {
    let is_filed = FILE.get().is_some_and(|file| append(file, level, &message));
    if !is_filed && IS_DETACHED.load(Ordering::Relaxed) {
        let _ = send_to_syslog(level, one_line(message));
    }
}

/// Opens the file for each message, so rotating it takes no signal.
fn append(file: &Destination, level: Level, message: impl Display) -> bool {
    let line = format!("{:.3} {PROGRAM}[{}] {level}: {}\n", jiff::Timestamp::now(), process::id(), one_line(message));
    matches!(file.open(), Ok(Some(file)) if (&file).write_all(line.as_bytes()).is_ok())
}

/// Messages can hold names that came from the network, and arguments.
fn one_line(message: impl Display) -> String {
    hide_passwords(message.to_string().replace(char::is_control, " "))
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
