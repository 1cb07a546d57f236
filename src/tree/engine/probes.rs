//! Waiting for the kernel to act on notices, and to say which files are closed.

use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use super::Engine;
use crate::store::ids::Ino;
use crate::tree::{Notice, Notices};

/// Time for a passing use of a closed file to end, such as the kernel's writing of its mapped pages.
const SYNC_GRACE: Duration = Duration::from_millis(100);
const SHORTEST_PAUSE: Duration = Duration::from_micros(50);

impl Engine {
    /// Without a kernel the answer is the default. `None` if it does not come within `limit`.
    fn ask<T: Default>(&self, question: impl FnOnce(Sender<T>) -> Notice, limit: Duration) -> Option<T> {
        let Some(notices) = self.tree.lock().kernel.notices.clone() else { return Some(T::default()) };
        let (sender, answer) = crossbeam_channel::bounded(1);
        notices.send(question(sender)).map_or(Some(T::default()), |()| answer.recv_timeout(limit).ok())
    }

    /// Returns whether the kernel has acted on the notices so far.
    pub(crate) fn await_kernel(&self, which: Notices, limit: Duration) -> bool {
        self.ask(|done| Notice::Barrier(which, done), limit).is_some()
    }

    /// Probes files, and waits until they are forgotten, or are in use when `grace` has passed without one more being
    /// so. Returns whether that was found out within `patience`.
    pub(super) fn probe(&self, inos: &[Ino], grace: Duration, patience: Duration) -> bool {
        if !self.tree.lock().probe(inos.to_vec()) {
            return true;
        }
        let start = Instant::now();
        let was_asked = self.await_kernel(Notices::Probes, patience);
        let (mut count, mut since) = (inos.len(), Instant::now());
        loop {
            let held = self.tree.lock().still_held(inos);
            if held.is_empty() {
                return true;
            }
            if held.len() < count {
                (count, since) = (held.len(), Instant::now());
            }
            if since.elapsed() >= grace {
                // Silence does not show that they are open: the thread that has read a FORGET may be stalled.
                let left = patience.checked_sub(start.elapsed()).filter(|_| was_asked);
                match left.and_then(|left| self.ask(|answer| Notice::HasForgotten(held, answer), left)) {
                    Some(true) => since = Instant::now(),
                    answer => return answer.is_some(),
                }
            }
            std::thread::sleep((since.elapsed() / 2).max(SHORTEST_PAUSE));
        }
    }

    /// Makes the drafts of closed files due. Returns whether it knows them all.
    pub(super) fn find_closed(&self, patience: Duration) -> bool {
        let unfinished = self.tree.lock().unfinished();
        self.probe(&unfinished, SYNC_GRACE, patience)
    }
}
