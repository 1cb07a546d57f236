//! Turns a hang into a failure.

use std::io::{self, Write};
use std::process;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::daemon::Daemon;

/// How long a test may go on after its mount was destroyed, before the whole run is ended.
const GRACE: Duration = Duration::from_secs(60);

/// Destroys a mount that outlives its limit, which fails every call that is blocked on it.
pub(super) struct Watchdog {
    cancel: Sender<()>,
    thread: JoinHandle<bool>,
}

impl Watchdog {
    pub fn start(daemon: Arc<Daemon>, limit: Duration) -> Self {
        let test = thread::current().name().unwrap_or("a test").to_owned();
        let (cancel, cancelled) = mpsc::channel();
        let thread = thread::spawn(move || {
            let outlasts = |time| cancelled.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
            if !outlasts(limit) {
                return false;
            }
            eprintln!("{test} hung: killing its daemon after {limit:?}");
            daemon.destroy();
            if outlasts(GRACE) {
                // `eprintln!` would be captured, and lost with the process.
                let _ = writeln!(io::stderr(), "{test} still hangs without its mount; ending the run");
                process::exit(1);
            }
            true
        });
        Self { cancel, thread }
    }

    /// Returns whether the limit was reached.
    pub fn stop(self) -> bool {
        drop(self.cancel);
        self.thread.join().unwrap_or(true)
    }
}
