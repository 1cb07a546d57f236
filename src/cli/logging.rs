//! Messages: to standard error, or to syslog once the process is a daemon; and to a log file in place of syslog.
//! `RUST_LOG` sets the level.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};
use std::{process, thread};

use env_logger::{Builder, Env};
use log::{Level, Log, Metadata, Record};
use parking_lot::Mutex;

use super::repeats::{Repeats, Verdict};
use crate::error::{Error, Result};
use crate::fleet::stream::hide_passwords;
use crate::transactions::Destination;

pub(super) const PROGRAM: &str = "hashcachefs";
/// fuser warns of every operation that is answered with `ENOSYS`.
const DEFAULT_FILTER: &str = "warn,fuser=error";
const SYSLOG_SOCKET: &str = "/dev/log";
/// How long after a message is first held back its count is reported.
const COUNT_DELAY: Duration = Duration::from_secs(60);

static IS_DETACHED: AtomicBool = AtomicBool::new(false);
static FILE: OnceLock<Destination> = OnceLock::new();
static STDERR: LazyLock<env_logger::Logger> =
    LazyLock::new(|| Builder::from_env(Env::new().default_filter_or(DEFAULT_FILTER)).format_target(false).build());
static REPEATS: LazyLock<Mutex<Repeats>> = LazyLock::new(Mutex::default);
/// The thread that reports counts. Only a daemon has one, and other commands hold nothing back.
static REPORTER: OnceLock<thread::Thread> = OnceLock::new();

struct Logger;

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        STDERR.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !STDERR.matches(record) {
            return;
        }
        let Some(reporter) = REPORTER.get().filter(|_| record.level() <= Level::Warn) else { return write(record) };
        let text = record.args().to_string();
        let site = (record.file_static().unwrap_or_default(), record.line().unwrap_or_default());
        let verdict = REPEATS.lock().judge(site, record.level(), &text, Instant::now());
        match verdict {
            Verdict::Log => write(record),
            Verdict::LogLast => write_text(record.level(), &format!("{text} (more like this will only be counted)")),
            Verdict::Count => reporter.unpark(),
        }
    }

    fn flush(&self) {}
}

pub(super) fn start() {
    log::set_max_level(STDERR.filter());
    let _ = log::set_logger(&Logger);
}

/// Reports the last counts when it is dropped.
#[must_use]
pub(super) struct Counting(());

impl Drop for Counting {
    fn drop(&mut self) {
        report_counts();
    }
}

/// From now on, a warning or an error that keeps coming is counted instead of logged. It starts a thread.
pub(super) fn count_repeats() -> Result<Counting> {
    let reporter = thread::Builder::new().name("log-counts".into()).spawn(|| {
        loop {
            thread::park();
            thread::sleep(COUNT_DELAY);
            report_counts();
        }
    });
    let reporter = reporter.map_err(|error| Error::io("cannot start a thread", &error))?;
    REPORTER.get_or_init(|| reporter.thread().clone());
    Ok(Counting(()))
}

fn report_counts() {
    let reports = REPEATS.lock().take_reports();
    for (level, text) in reports {
        write_text(level, &text);
    }
}

fn write_text(level: Level, text: &str) {
    write(&Record::builder().level(level).target(PROGRAM).args(format_args!("{text}")).build());
}

fn write(record: &Record<'_>) {
    keep(record.level(), record.args());
    if !IS_DETACHED.load(Ordering::Relaxed) {
        STDERR.log(record);
    }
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
