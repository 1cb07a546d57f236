//! How many threads wait for the kernel's requests, and how.
//!
//! Most of a round trip is the waking of a sleeping thread, and the kernel wakes one for each request if it can. So
//! only as many threads as the load needs wait on the device, and the rest are parked here. After a reply a thread polls
//! for a moment, since the next request of a burst follows within microseconds. It does not if there is a caller for
//! each CPU: then it would only keep one of them from running.

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{Pid, gettid};
use parking_lot::{Condvar, Mutex};

use super::affinity::Escort;
use super::async_reads::Overlap;

/// A caller needs about this long to wake, and to come back with its next request.
const POLL_TIME: Duration = Duration::from_micros(100);
/// The same for a read of a fast disk.
const DISK_POLL_TIME: Duration = Duration::from_micros(250);
/// After a poll in vain, polling pauses for a number of replies that doubles up to this.
const MAX_PAUSE: u32 = 64;
/// Another thread is woken when another caller's request has been waiting after so many replies in a row. A spare one
/// is parked when so many have come from one caller.
const BACKLOG: u32 = 16;
/// No thread is parked for this long after one has waited for the disk.
const DISK_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Crowd {
    /// Threads that have served a request, and are neither parked nor waiting for the disk.
    awake: usize,
    parked: usize,
    /// Parked threads that have been told to go on.
    called: usize,
    disk_until: Option<Instant>,
    has_ended: bool,
}

pub(crate) struct Pacer {
    pub device: OnceLock<OwnedFd>,
    pub escort: Arc<Escort>,
    overlap: Arc<Overlap>,
    callers: Callers,
    crowd: Mutex<Crowd>,
    calls: Condvar,
    /// Threads that are reading the device, or about to. A second one that went for the same request would fall asleep.
    readers: AtomicUsize,
    cpus: usize,
}

/// A thread that reads the device.
struct Worker {
    pacer: Arc<Pacer>,
    thread: Pid,
    is_reader: Cell<bool>,
    /// Requests that it finishes while it rests are answered without resting again.
    is_resting: Cell<bool>,
    caller: Cell<u32>,
    /// Of the requests since it last had to wait for one, those from another caller than the one before.
    backlog: Cell<u32>,
    /// Requests in a row from one caller.
    streak: Cell<u32>,
    /// Replies to go without polling, and how many that will be next time.
    pause: Cell<(u32, u32)>,
}

thread_local! {
    static WORKER: RefCell<Option<Rc<Worker>>> = const { RefCell::new(None) };
}

fn worker() -> Option<Rc<Worker>> {
    WORKER.with_borrow(Clone::clone)
}

impl Pacer {
    pub(crate) fn new(overlap: Arc<Overlap>) -> Arc<Self> {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let (device, callers, crowd, calls, readers) = Default::default();
        Arc::new(Self { device, escort: Escort::new(), overlap, callers, crowd, calls, readers, cpus })
    }

    /// The callers need the other half of the CPUs.
    fn most_awake(&self) -> usize {
        (self.cpus / 2).max(1)
    }

    fn enrolled(self: &Arc<Self>) -> Rc<Worker> {
        let enrol = || {
            self.crowd.lock().awake += 1;
            let (is_reader, is_resting, caller, backlog, streak, pause) = Default::default();
            let (pacer, thread) = (Arc::clone(self), gettid());
            Rc::new(Worker { pacer, thread, is_reader, is_resting, caller, backlog, streak, pause })
        };
        WORKER.with_borrow_mut(|worker| Rc::clone(worker.get_or_insert_with(enrol)))
    }

    /// Called on the thread that has read a request. It must `rest` afterwards.
    pub(crate) fn begin(self: &Arc<Self>, caller: u32) {
        let worker = self.enrolled();
        worker.set_reader(false);
        let is_same = worker.caller.replace(caller) == caller;
        worker.streak.set(if is_same { worker.streak.get().saturating_add(1) } else { 0 });
        worker.backlog.set(worker.backlog.get() + u32::from(!is_same));
        self.callers.note(caller, self.cpus);
        self.escort.note(caller, worker.thread);
    }

    /// The same for a FORGET. More may follow in its message, so the thread goes back to the device without resting.
    pub(crate) fn pass(self: &Arc<Self>) {
        self.enrolled().set_reader(true);
        self.overlap.leave();
    }

    /// Whether a request is waiting. Meanwhile it finishes those whose reads have ended, which restarts `since`.
    fn look(&self, timeout: PollTimeout, since: &mut Option<Instant>) -> bool {
        let Some(device) = self.device.get().map(AsFd::as_fd) else { return true };
        let ended = self.overlap.attend();
        let mut watched =
            [device, ended.unwrap_or(device)].map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN));
        let outcome = poll(&mut watched[..1 + usize::from(ended.is_some())], timeout);
        let [has_request, has_ended] = watched.map(|descriptor| descriptor.any().unwrap_or(true));
        if has_ended {
            self.overlap.finish();
            *since = None;
        }
        has_request || outcome.is_err()
    }

    fn call_one(&self, crowd: &mut Crowd) {
        if crowd.parked > crowd.called {
            crowd.called += 1;
            crowd.awake += 1;
            self.calls.notify_one();
        }
    }
}

impl Worker {
    fn set_reader(&self, is_reader: bool) {
        match (self.is_reader.replace(is_reader), is_reader) {
            (false, true) => _ = self.pacer.readers.fetch_add(1, Relaxed),
            (true, false) => _ = self.pacer.readers.fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    /// Returns when it is this thread's turn to read the device.
    fn rest(&self) {
        self.set_reader(false);
        let (pacer, mut since) = (&*self.pacer, None);
        if pacer.overlap.attend().is_some() {
            pacer.callers.note_disk_wait();
        } else if pacer.callers.are_many() {
            return self.share_cpus();
        }
        let is_spare = self.streak.get() >= BACKLOG && self.park();
        if !is_spare && pacer.look(PollTimeout::ZERO, &mut since) && self.take_turn() {
            return self.call_help();
        }
        self.backlog.set(0);
        if self.poll() {
            return;
        }
        while pacer.overlap.attend().is_some() {
            if pacer.look(PollTimeout::NONE, &mut since) {
                return self.set_reader(true);
            }
        }
        self.park();
        self.set_reader(true);
    }

    /// Goes to sleep on the device, as one of a thread for each CPU.
    fn share_cpus(&self) {
        let mut crowd = self.pacer.crowd.lock();
        if crowd.awake < self.pacer.cpus {
            self.pacer.call_one(&mut crowd);
        } else if crowd.awake > self.pacer.cpus {
            drop(crowd);
            self.park();
        }
        self.set_reader(true);
    }

    fn take_turn(&self) -> bool {
        self.is_reader.set(self.pacer.readers.compare_exchange(0, 1, Relaxed, Relaxed).is_ok());
        self.is_reader.get()
    }

    fn call_help(&self) {
        if self.backlog.get() >= BACKLOG {
            self.backlog.set(0);
            let mut crowd = self.pacer.crowd.lock();
            if crowd.awake < self.pacer.most_awake() {
                self.pacer.call_one(&mut crowd);
            }
        }
    }

    /// Waits to be called, unless the thread is needed. Returns whether it did.
    fn park(&self) -> bool {
        let pacer = &*self.pacer;
        let mut crowd = pacer.crowd.lock();
        if crowd.awake == 1 || crowd.disk_until.is_some_and(|until| until > Instant::now()) {
            return false;
        }
        (crowd.awake, crowd.parked) = (crowd.awake - 1, crowd.parked + 1);
        pacer.overlap.leave();
        pacer.calls.wait_while(&mut crowd, |crowd| crowd.called == 0 && !crowd.has_ended);
        (crowd.called, crowd.parked) = (crowd.called.saturating_sub(1), crowd.parked - 1);
        self.streak.set(0);
        true
    }

    /// Returns whether it has found a request, and has the turn.
    fn poll(&self) -> bool {
        let (pacer, (pause, next_pause)) = (&*self.pacer, self.pause.get());
        // On one CPU the caller could not run meanwhile.
        if pause > 0 || pacer.cpus == 1 || pacer.crowd.lock().awake > pacer.most_awake() {
            self.pause.set((pause.saturating_sub(1), next_pause));
            return false;
        }
        let mut since = None;
        loop {
            let limit = if pacer.overlap.attend().is_some() { DISK_POLL_TIME } else { POLL_TIME };
            if since.get_or_insert_with(Instant::now).elapsed() > limit {
                self.pause.set((next_pause, (2 * next_pause).clamp(1, MAX_PAUSE)));
                return false;
            }
            if pacer.look(PollTimeout::ZERO, &mut since) && self.take_turn() {
                self.pause.set((0, 0));
                return true;
            }
        }
    }
}

/// A worker ends only when the connection has, and then the parked ones must see that too.
impl Drop for Worker {
    fn drop(&mut self) {
        self.pacer.crowd.lock().has_ended = true;
        self.pacer.calls.notify_all();
    }
}

/// Called on any thread once it has replied, or has left the reply to another.
pub(crate) fn rest() {
    if let Some(worker) = worker().filter(|worker| !worker.is_resting.replace(true)) {
        worker.rest();
        worker.is_resting.set(false);
    }
}

/// Called on any thread to wait for the disk. Meanwhile another reads the device.
pub(crate) fn wait_for_disk(wait: &mut dyn FnMut()) {
    let Some(worker) = worker() else { return wait() };
    let pacer = &*worker.pacer;
    let mut crowd = pacer.crowd.lock();
    crowd.awake = crowd.awake.saturating_sub(1);
    crowd.disk_until = Some(Instant::now() + DISK_TIME);
    if crowd.awake == 0 {
        pacer.call_one(&mut crowd);
    }
    drop(crowd);
    pacer.overlap.leave();
    wait();
    pacer.crowd.lock().awake += 1;
}

/// The requests over which callers are counted.
const WINDOW: u64 = 64;

/// Races only blur the estimate.
#[derive(Default)]
struct Callers {
    requests: AtomicU64,
    /// A bit for each caller of this window.
    seen: AtomicU64,
    has_disk_waits: AtomicBool,
    are_many: AtomicBool,
}

impl Callers {
    fn note(&self, caller: u32, cpus: usize) {
        let bit = 1 << (caller % u64::BITS);
        let seen = self.seen.fetch_or(bit, Relaxed) | bit;
        if self.requests.fetch_add(1, Relaxed) % WINDOW == WINDOW - 1 {
            self.seen.store(0, Relaxed);
            let are_running = !self.has_disk_waits.swap(false, Relaxed);
            self.are_many.store(are_running && seen.count_ones() as usize >= cpus.max(2), Relaxed);
        }
    }

    /// A caller that waits for the disk leaves its CPU free.
    fn note_disk_wait(&self) {
        self.has_disk_waits.store(true, Relaxed);
    }

    fn are_many(&self) -> bool {
        self.are_many.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_are_many_while_each_cpu_has_one_that_runs() {
        let callers = Callers::default();
        let after = |count: u32| {
            (0..WINDOW as u32).for_each(|nth| callers.note(1000 + nth % count, 4));
            callers.are_many()
        };
        assert_eq!([3, 4, 1, 9].map(after), [false, true, false, true]);
        callers.note_disk_wait();
        assert_eq!([9, 9].map(after), [false, true]);
    }
}
