//! The thread that writes the log.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, bounded};

use super::queue::{Next, Queue};
use super::sink::Sink;
use super::{Destination, TransactionLog};
use crate::error::{Error, Result};
use crate::sys;

/// The longest that the start or the end of a mount waits for the log.
const GRACE: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// A log that is known to open.
pub(crate) struct Writer {
    queue: Arc<Queue>,
    destination: Destination,
    /// Held until the thread has its own, as a FIFO's reader would take a gap for the end.
    first: Option<File>,
}

/// Dropping it writes the last records.
#[must_use]
pub(crate) struct Running {
    queue: Arc<Queue>,
    /// Gets a message once the thread has opened the file, and disconnects when it ends.
    progress: Receiver<()>,
}

impl Writer {
    pub(crate) fn open(log: &TransactionLog, destination: Destination) -> Result<Self> {
        let queue = log.queue.clone().ok_or_else(|| Error::invalid("the transaction log is off"))?;
        Ok(Self { queue, first: destination.open()?, destination })
    }

    /// The thread shares no descriptors, so if it is stuck on a dead disk it keeps neither the store locked nor the
    /// mount alive. It does keep the standard three as they are now: call this once a daemon has let go of them.
    pub(crate) fn start(self) -> Result<Running> {
        let Self { queue, destination, first } = self;
        let (report, progress) = bounded(1);
        let mut thread = Thread { queue: Arc::clone(&queue), destination, sink: None, warned_at: None };
        let body = move || {
            thread.open();
            _ = report.send(());
            thread.run();
        };
        sys::spawn_without_descriptors("transactions", body)
            .map_err(|error| Error::io("cannot start the transaction log", &error))?;
        _ = progress.recv_timeout(GRACE);
        drop(first);
        Ok(Running { queue, progress })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.queue.ask_to_close();
        let deadline = Instant::now() + GRACE;
        while self.progress.recv_deadline(deadline).is_ok() {}
    }
}

struct Thread {
    queue: Arc<Queue>,
    destination: Destination,
    sink: Option<Sink>,
    warned_at: Option<Instant>,
}

impl Thread {
    fn run(mut self) {
        let mut batch = Vec::new();
        loop {
            let next = self.queue.take(&mut batch);
            self.flush(&batch, next);
            match next {
                Next::Continue => {}
                Next::Reopen => self.open(),
                Next::Close => return,
            }
        }
    }

    /// After a failure the old file, if there is one, stays in use.
    fn open(&mut self) {
        match self.destination.open() {
            Ok(file) => self.sink = file.map(|file| Sink::new(file, &self.destination.path)),
            Err(error) if self.sink.is_some() => log::warn!("{error}; the old file stays in use"),
            Err(error) => self.warn(&error.to_string()),
        }
    }

    fn flush(&mut self, mut lines: &[u8], next: Next) {
        if self.sink.is_none() && !lines.is_empty() {
            self.open();
        }
        while !lines.is_empty() {
            let (before, gives_up) = (lines, || next != Next::Continue || self.queue.is_interrupted());
            let outcome = match &mut self.sink {
                Some(sink) => sink.append(&mut lines, gives_up).map_err(|error| error.to_string()),
                None => Err("it has no reader".to_owned()),
            };
            self.queue.count(&before[..before.len() - lines.len()], if outcome.is_ok() { &[] } else { lines });
            if let Err(cause) = outcome {
                return self.warn(&cause);
            }
        }
    }

    fn warn(&mut self, cause: &str) {
        if self.warned_at.is_none_or(|then| then.elapsed() >= WARNING_INTERVAL) {
            self.warned_at = Some(Instant::now());
            log::warn!("dropping records of the transaction log {}: {cause}", self.destination.path.display());
        }
    }
}
