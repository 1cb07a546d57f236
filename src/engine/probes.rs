//! Waiting for the kernel to act on notifications, and to say which files are closed.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Engine;
use super::tasks::Task;
use crate::store::ids::Ino;
use crate::tree::{Awaited, CachedName, Notification};

/// Time for a passing use of a closed file to end, such as the kernel's writing of its mapped pages.
const SYNC_GRACE: Duration = Duration::from_millis(100);
const SHORTEST_PAUSE: Duration = Duration::from_micros(50);
/// The most names that are looked for in one hold of the lock.
const NAMES_AT_ONCE: usize = 32;

/// Gives a model of the kernel its turn, on the thread that waits for the kernel.
#[cfg(test)]
pub(super) type SimulatedKernel = Box<dyn Fn(&Engine) + Send + Sync>;

impl Engine {
    /// Makes every wait for the kernel call `kernel` instead of sleeping, so that a simulation needs no thread.
    #[cfg(test)]
    pub(crate) fn simulate_kernel(&self, kernel: SimulatedKernel) {
        _ = self.simulated_kernel.set(kernel);
    }

    fn await_answer<T>(&self, answer: &Receiver<T>, limit: Duration) -> Result<T, RecvTimeoutError> {
        #[cfg(test)]
        if let Some(kernel) = self.simulated_kernel.get() {
            kernel(self);
            return answer.try_recv().or(Err(RecvTimeoutError::Timeout));
        }
        answer.recv_timeout(limit)
    }

    /// Without a kernel the answer is the default. `None` if it does not come within `limit`.
    fn ask<T: Default>(&self, question: impl FnOnce(Sender<T>) -> Notification, limit: Duration) -> Option<T> {
        let Some(notifications) = self.inspect(|tree| tree.kernel().sender()) else { return Some(T::default()) };
        let (sender, answer) = crossbeam_channel::bounded(1);
        notifications.send(question(sender)).map_or(Some(T::default()), |()| self.await_answer(&answer, limit).ok())
    }

    /// Queues the notifications for the files that the invalidations so far have hit.
    pub(super) fn announce_to_kernel(&self) -> crate::error::Result<()> {
        let last = self.inspect(|tree| tree.store().stamp());
        while self.read(|tree| tree.announce_to_kernel(last))? {}
        Ok(())
    }

    /// Returns whether the kernel has acted on the invalidations and notifications so far.
    pub(crate) fn await_kernel(&self, which: Awaited, limit: Duration) -> bool {
        self.announce_to_kernel().is_ok() && self.ask(|done| Notification::Barrier(which, done), limit).is_some()
    }

    /// The names by which the kernel knows those of these files that it still holds.
    pub(crate) fn cached_names(&self, inos: &[Ino]) -> Vec<CachedName> {
        let mut names = Vec::new();
        for some in inos.chunks(NAMES_AT_ONCE) {
            match self.read(|tree| tree.cached_names(some)) {
                Ok(found) => names.extend(found),
                Err(error) => log::error!("cannot find the names that the kernel is to drop: {error}"),
            }
        }
        names
    }

    /// Runs a probe that has to lock directories.
    ///
    /// A request that changes a name holds its directory's lock, and may be waiting for the very room that this probe is
    /// to free. So such requests may use the reserve meanwhile.
    pub(crate) fn while_locking_directories(&self, probe: impl FnOnce()) {
        self.maintain(|tree| tree.kernel_mut().set_awaits_directory_locks(true));
        self.progress.made();
        probe();
        self.maintain(|tree| tree.kernel_mut().set_awaits_directory_locks(false));
    }

    /// Has the kernel forget those files that are closed. Returns whether it has acted on them all, or false once
    /// `patience` has passed without one being forgotten.
    fn send_probe(&self, notifications: &Sender<Notification>, inos: &[Ino], patience: Duration) -> bool {
        let (done, answer) = crossbeam_channel::bounded(1);
        // The receiver goes only when the mount has.
        _ = notifications.send(Notification::ProbeNow(inos.to_vec(), done));
        let mut count = inos.len();
        while self.await_answer(&answer, patience) == Err(RecvTimeoutError::Timeout) {
            let held_count = self.maintain(|tree| tree.still_held(inos)).len();
            if held_count == count {
                return false;
            }
            count = held_count;
        }
        true
    }

    /// Probes files, and waits until they are forgotten, or are in use when `grace` has passed without one more being
    /// so. Returns whether that was found out before the kernel had been silent for `patience`.
    pub(super) fn probe(&self, inos: &[Ino], grace: Duration, patience: Duration) -> bool {
        let notifications = self.inspect(|tree| tree.kernel().sender());
        let Some(notifications) = notifications.filter(|_| !inos.is_empty()) else { return true };
        // A simulated kernel answers at once or never, so real time must decide nothing.
        #[cfg(test)]
        let (grace, patience) =
            self.simulated_kernel.get().map_or((grace, patience), |_| (Duration::ZERO, Duration::MAX));
        let was_asked = self.send_probe(&notifications, inos, patience);
        let start = Instant::now();
        let (mut count, mut since) = (inos.len(), Instant::now());
        loop {
            let held = self.maintain(|tree| tree.still_held(inos));
            if held.is_empty() {
                return true;
            }
            if held.len() < count {
                (count, since) = (held.len(), Instant::now());
            }
            if since.elapsed() >= grace {
                // Silence does not show that they are open: the thread that has read a FORGET may be stalled.
                let left = patience.checked_sub(start.elapsed()).filter(|_| was_asked);
                match left.and_then(|left| self.ask(|answer| Notification::HasForgotten(held, answer), left)) {
                    Some(true) => since = Instant::now(),
                    Some(false) => {
                        // If their nodes cannot be loaded, only `df` is the less exact for it.
                        _ = self.read(|tree| tree.mark_open(inos));
                        // Ticks go on probing them while they take much of the store.
                        self.workers.wake(Task::Tick);
                        return true;
                    }
                    None => return false,
                }
            }
            #[cfg(test)]
            if self.simulated_kernel.get().is_some() {
                continue;
            }
            std::thread::sleep((since.elapsed() / 2).max(SHORTEST_PAUSE));
        }
    }

    /// Makes the drafts of closed files ready. Returns whether it knows them all.
    pub(super) fn find_closed(&self, patience: Duration) -> bool {
        let unfinished = self.inspect(|tree| tree.unfinished());
        self.probe(&unfinished, SYNC_GRACE, patience)
    }
}
