//! Waking threads.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

/// Rings that nobody has heard yet count as one.
pub(crate) struct Wakeup(Sender<()>, Receiver<()>);

impl Default for Wakeup {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self(sender, receiver)
    }
}

impl Wakeup {
    pub(crate) fn wake(&self) {
        if self.0.is_empty() {
            _ = self.0.try_send(());
        }
    }

    pub(crate) fn wait(&self) {
        _ = self.1.recv();
    }

    pub(crate) fn wait_at_most(&self, limit: Duration) {
        _ = self.1.recv_timeout(limit);
    }
}

/// Counts the steps of background work, for those who wait for any.
#[derive(Default)]
pub(crate) struct Progress {
    count: Mutex<u64>,
    changed: Condvar,
}

impl Progress {
    pub(crate) fn count(&self) -> u64 {
        *self.count.lock()
    }

    pub(crate) fn made(&self) {
        *self.count.lock() += 1;
        self.changed.notify_all();
    }

    pub(crate) fn wait(&self, seen: u64, limit: Duration) {
        self.changed.wait_while_for(&mut self.count.lock(), |count| *count == seen, limit);
    }
}
