//! Waits that have a limit, and that say what they are for once they get long.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};
use std::{panic, thread};

use crossbeam_channel::{RecvTimeoutError, bounded};

use crate::error::{Error, Result};

/// How long a filesystem may take to answer one simple request.
pub(crate) const ANSWER_WAIT: Duration = Duration::from_secs(20);
const TERMINAL_SILENCE: Duration = Duration::from_secs(2);
/// A script or a log should not get a line merely because the machine is busy.
const LOG_SILENCE: Duration = Duration::from_secs(15);
const MIN_PAUSE: Duration = Duration::from_micros(200);
const MAX_PAUSE: Duration = Duration::from_millis(20);
const WORKER_POLL: Duration = Duration::from_millis(200);

pub(crate) struct Wait {
    /// Completes the words "waiting for".
    what: String,
    start: Instant,
    limit: Duration,
    is_announced: bool,
}

impl Wait {
    pub(crate) fn new(what: impl Display, limit: Duration) -> Self {
        Self { what: what.to_string(), start: Instant::now(), limit, is_announced: false }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    /// Starts the limit anew, because the work has been seen to advance.
    pub(crate) fn extend(&mut self, limit: Duration) {
        self.limit = self.elapsed() + limit;
    }

    /// Returns whether there is time left. A wait that has become long is announced, once.
    pub(crate) fn goes_on(&mut self) -> bool {
        if self.elapsed() >= self.limit {
            return false;
        }
        let silence = if io::stderr().is_terminal() { TERMINAL_SILENCE } else { LOG_SILENCE };
        if !self.is_announced && self.elapsed() >= silence {
            log::warn!("waiting for {}", self.what);
            self.is_announced = true;
        }
        true
    }

    /// Like `goes_on`, and sleeps until the next attempt is due.
    pub(crate) fn pause(&mut self) -> bool {
        thread::sleep((self.elapsed() / 4).clamp(MIN_PAUSE, MAX_PAUSE));
        self.goes_on()
    }

    pub(crate) fn failure(&self, cure: &str) -> Error {
        let seconds = self.elapsed().as_secs();
        Error::new(libc::ETIMEDOUT, format!("gave up after {seconds} s of waiting for {}; {cure}", self.what))
    }

    /// Runs `work`, which may block in the kernel, on a thread that is abandoned at the limit.
    pub(crate) fn run<T: Send + 'static>(self, cure: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        self.run_checking(cure, work, |_| Ok(()))
    }

    /// Like `run`. It calls `check` now and then, and also gives up when that fails.
    pub(crate) fn run_checking<T: Send + 'static>(
        mut self,
        cure: &str,
        work: impl FnOnce() -> T + Send + 'static,
        mut check: impl FnMut(&Self) -> Result<()>,
    ) -> Result<T> {
        let (running, finished) = bounded::<()>(0);
        let worker = thread::Builder::new().name("waiting".into()).spawn(move || {
            let _running = running;
            work()
        });
        let worker = worker.map_err(|error| Error::io("cannot start a thread", &error))?;
        while finished.recv_timeout(WORKER_POLL) == Err(RecvTimeoutError::Timeout) {
            if !self.goes_on() {
                return Err(self.failure(cure));
            }
            check(&self)?;
        }
        Ok(worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
    }
}
