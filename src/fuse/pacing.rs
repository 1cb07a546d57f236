//! How many threads wait for the kernel's requests, and how.
//!
//! Most of a round trip is the waking of a sleeping thread, and the kernel wakes one for each request if it can. So
//! only as many threads as the load needs wait on the device, and the rest are parked here. After a reply, the last one
//! awake polls for a moment, since the next request of a burst follows within microseconds.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

/// A caller needs about this long to wake, and to come back with its next request.
const POLL_TIME: Duration = Duration::from_micros(100);
/// After a poll in vain, polling pauses for a number of replies that doubles up to this.
const MAX_PAUSE: u32 = 64;
/// Another thread is woken when a request has been waiting after so many replies in a row.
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

pub(super) struct Pacer {
    pub device: OnceLock<OwnedFd>,
    crowd: Mutex<Crowd>,
    calls: Condvar,
    cpus: usize,
}

/// A thread that reads the device.
struct Worker {
    pacer: Arc<Pacer>,
    /// Replies in a row after which a request was waiting.
    backlog: u32,
    /// Replies to go without polling, and how many that will be next time.
    pause: u32,
    next_pause: u32,
}

thread_local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
}

impl Pacer {
    pub(super) fn new() -> Arc<Self> {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        Arc::new(Self { device: OnceLock::new(), crowd: Mutex::default(), calls: Condvar::new(), cpus })
    }

    /// Called for each request, on the thread that read it.
    pub(super) fn enrol(self: &Arc<Self>) {
        WORKER.with_borrow_mut(|worker| {
            worker.get_or_insert_with(|| {
                self.crowd.lock().awake += 1;
                Worker { pacer: Arc::clone(self), backlog: 0, pause: 0, next_pause: 1 }
            });
        });
    }

    fn has_request(&self) -> bool {
        let is_ready =
            |device: &OwnedFd| poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0);
        self.device.get().is_none_or(is_ready)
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
    fn rest(&mut self) {
        let pacer = &*self.pacer;
        let has_request = pacer.has_request();
        let mut crowd = pacer.crowd.lock();
        self.backlog = if has_request { self.backlog + 1 } else { 0 };
        if has_request {
            // The callers need the other half of the CPUs.
            if self.backlog.is_multiple_of(BACKLOG) && crowd.awake < pacer.cpus / 2 {
                pacer.call_one(&mut crowd);
            }
        } else if crowd.awake == 1 {
            drop(crowd);
            self.poll();
        } else if crowd.disk_until.is_none_or(|until| until < Instant::now()) {
            (crowd.awake, crowd.parked) = (crowd.awake - 1, crowd.parked + 1);
            pacer.calls.wait_while(&mut crowd, |crowd| crowd.called == 0 && !crowd.has_ended);
            (crowd.called, crowd.parked) = (crowd.called.saturating_sub(1), crowd.parked - 1);
        }
    }

    fn poll(&mut self) {
        // On one CPU the caller could not run meanwhile.
        if self.pause > 0 || self.pacer.cpus == 1 {
            self.pause = self.pause.saturating_sub(1);
            return;
        }
        let start = Instant::now();
        while start.elapsed() < POLL_TIME {
            if self.pacer.has_request() {
                self.next_pause = 0;
                return;
            }
        }
        self.pause = self.next_pause;
        self.next_pause = (2 * self.next_pause).clamp(1, MAX_PAUSE);
    }
}

/// A worker ends only when the connection has, and then the parked ones must see that too.
impl Drop for Worker {
    fn drop(&mut self) {
        self.pacer.crowd.lock().has_ended = true;
        self.pacer.calls.notify_all();
    }
}

/// Called on any thread once it has replied.
pub(super) fn rest() {
    WORKER.with_borrow_mut(|worker| worker.as_mut().map(Worker::rest));
}

/// Called on any thread to wait for the disk. Meanwhile another reads the device.
pub(super) fn wait_for_disk(wait: &mut dyn FnMut()) {
    let Some(pacer) = WORKER.with_borrow(|worker| worker.as_ref().map(|worker| Arc::clone(&worker.pacer))) else {
        return wait();
    };
    let mut crowd = pacer.crowd.lock();
    crowd.awake = crowd.awake.saturating_sub(1);
    crowd.disk_until = Some(Instant::now() + DISK_TIME);
    if crowd.awake == 0 {
        pacer.call_one(&mut crowd);
    }
    drop(crowd);
    wait();
    pacer.crowd.lock().awake += 1;
}
