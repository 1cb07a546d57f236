//! How many workers wait for the kernel's requests, and how.
//!
//! Most of a round trip is spent waking a sleeping thread, and the kernel wakes one for each request if it can. So only
//! as many workers as the load needs wait on the device, and the rest are parked here. After a reply a worker polls for
//! a moment, since the next request of a burst follows within microseconds. It does not poll if there is a caller for
//! each CPU, because it would then keep one of them from running.

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{Pid, gettid};
use parking_lot::{Condvar, Mutex};

use super::affinity::CallerAffinity;
use super::async_reads::AsyncReads;

/// A caller needs about this long to wake, and to come back with its next request.
const POLL_TIME: Duration = Duration::from_micros(100);
/// A fast disk needs about this long for a read.
const DISK_POLL_TIME: Duration = Duration::from_micros(250);
/// After polling has found nothing, a worker skips it for a number of replies that doubles up to this.
const MAX_PAUSE: u32 = 64;
/// A worker unparks another once it has found a different caller's request waiting this many times without a pause. A
/// spare worker parks after this many requests in a row from one caller.
const BACKLOG: u32 = 16;
/// No thread is parked for this long after one has waited for the disk.
const DISK_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
struct PoolState {
    /// Threads that have served a request, and are neither parked nor waiting for the disk.
    awake: usize,
    parked: usize,
    /// Parked threads that have been told to wake, and have not yet done so.
    unparking: usize,
    disk_until: Option<Instant>,
    has_ended: bool,
}

pub(crate) struct WorkerPool {
    pub device: OnceLock<OwnedFd>,
    pub affinity: Arc<CallerAffinity>,
    async_reads: Arc<AsyncReads>,
    callers: Callers,
    state: Mutex<PoolState>,
    unparked: Condvar,
    /// The count of threads that read the device. A second one that went for the same request would fall asleep.
    readers: AtomicUsize,
    cpus: usize,
}

/// A thread that reads the device.
struct Worker {
    pool: Arc<WorkerPool>,
    thread: Pid,
    is_reader: Cell<bool>,
    /// Set during `await_request`. The replies that the worker sends from there must not enter it again.
    is_waiting: Cell<bool>,
    caller: Cell<u32>,
    /// How often the caller has changed since this worker last had to wait for a request.
    backlog: Cell<u32>,
    /// Requests in a row from one caller.
    streak: Cell<u32>,
    /// How many more replies skip polling, and how many will after the next poll that finds nothing.
    pause: Cell<(u32, u32)>,
}

thread_local! {
    static WORKER: RefCell<Option<Rc<Worker>>> = const { RefCell::new(None) };
}

fn worker() -> Option<Rc<Worker>> {
    WORKER.with_borrow(Clone::clone)
}

impl WorkerPool {
    pub(crate) fn new(async_reads: Arc<AsyncReads>) -> Arc<Self> {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let (device, callers, state, unparked, readers) = Default::default();
        Arc::new(Self { device, affinity: CallerAffinity::new(), async_reads, callers, state, unparked, readers, cpus })
    }

    /// The callers need the other half of the CPUs.
    fn max_awake(&self) -> usize {
        (self.cpus / 2).max(1)
    }

    fn this_worker(self: &Arc<Self>) -> Rc<Worker> {
        let register = || {
            self.state.lock().awake += 1;
            let (is_reader, is_waiting, caller, backlog, streak, pause) = Default::default();
            let (pool, thread) = (Arc::clone(self), gettid());
            Rc::new(Worker { pool, thread, is_reader, is_waiting, caller, backlog, streak, pause })
        };
        WORKER.with_borrow_mut(|worker| Rc::clone(worker.get_or_insert_with(register)))
    }

    /// Notes that this thread has read a request. The thread must call `await_request` when it is done with it.
    pub(crate) fn begin(self: &Arc<Self>, caller: u32) {
        let worker = self.this_worker();
        worker.set_reader(false);
        let is_same = worker.caller.replace(caller) == caller;
        worker.streak.set(if is_same { worker.streak.get().saturating_add(1) } else { 0 });
        worker.backlog.set(worker.backlog.get() + u32::from(!is_same));
        self.callers.note(caller, self.cpus);
        self.affinity.note(caller, worker.thread);
    }

    /// Notes a FORGET. More may follow in the same message, so the thread does not call `await_request` afterwards.
    pub(crate) fn begin_forget(self: &Arc<Self>) {
        self.this_worker().set_reader(true);
        self.async_reads.stop_watching();
    }

    /// Returns whether a request is waiting. If disk reads have ended, it finishes their requests and clears `since`.
    fn poll_once(&self, timeout: PollTimeout, since: &mut Option<Instant>) -> bool {
        let Some(device) = self.device.get().map(AsFd::as_fd) else { return true };
        let ended = self.async_reads.watch();
        let mut watched =
            [device, ended.unwrap_or(device)].map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN));
        let outcome = poll(&mut watched[..1 + usize::from(ended.is_some())], timeout);
        let [has_request, has_ended] = watched.map(|descriptor| descriptor.any().unwrap_or(true));
        if has_ended {
            self.async_reads.finish();
            *since = None;
        }
        has_request || outcome.is_err()
    }

    fn unpark_one(&self, state: &mut PoolState) {
        if state.parked > state.unparking {
            state.unparking += 1;
            state.awake += 1;
            self.unparked.notify_one();
        }
    }
}

impl Worker {
    fn set_reader(&self, is_reader: bool) {
        match (self.is_reader.replace(is_reader), is_reader) {
            (false, true) => _ = self.pool.readers.fetch_add(1, Relaxed),
            (true, false) => _ = self.pool.readers.fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    /// Returns when it is this thread's turn to read the device.
    fn await_request(&self) {
        self.set_reader(false);
        let (pool, mut since) = (&*self.pool, None);
        if pool.async_reads.watch().is_some() {
            pool.callers.note_disk_wait();
        } else if pool.callers.are_many() {
            return self.share_cpus();
        }
        let is_spare = self.streak.get() >= BACKLOG && self.park();
        if !is_spare && pool.poll_once(PollTimeout::ZERO, &mut since) && self.take_turn() {
            return self.unpark_if_backlogged();
        }
        self.backlog.set(0);
        if self.poll() {
            return;
        }
        while pool.async_reads.watch().is_some() {
            if pool.poll_once(PollTimeout::NONE, &mut since) {
                return self.set_reader(true);
            }
        }
        self.park();
        self.set_reader(true);
    }

    /// Keeps one worker awake for each CPU, and lets this one block on the device without polling.
    fn share_cpus(&self) {
        let mut state = self.pool.state.lock();
        if state.awake < self.pool.cpus {
            self.pool.unpark_one(&mut state);
        } else if state.awake > self.pool.cpus {
            drop(state);
            self.park();
        }
        self.set_reader(true);
    }

    fn take_turn(&self) -> bool {
        self.is_reader.set(self.pool.readers.compare_exchange(0, 1, Relaxed, Relaxed).is_ok());
        self.is_reader.get()
    }

    fn unpark_if_backlogged(&self) {
        if self.backlog.get() >= BACKLOG {
            self.backlog.set(0);
            let mut state = self.pool.state.lock();
            if state.awake < self.pool.max_awake() {
                self.pool.unpark_one(&mut state);
            }
        }
    }

    /// Sleeps until another worker unparks this one, unless it is needed now. Returns whether it slept.
    fn park(&self) -> bool {
        let pool = &*self.pool;
        let mut state = pool.state.lock();
        if state.awake == 1 || state.disk_until.is_some_and(|until| until > Instant::now()) {
            return false;
        }
        (state.awake, state.parked) = (state.awake - 1, state.parked + 1);
        pool.async_reads.stop_watching();
        pool.unparked.wait_while(&mut state, |state| state.unparking == 0 && !state.has_ended);
        (state.unparking, state.parked) = (state.unparking.saturating_sub(1), state.parked - 1);
        self.streak.set(0);
        true
    }

    /// Polls for a short time. Returns whether a request has come that this thread is to read.
    fn poll(&self) -> bool {
        let (pool, (pause, next_pause)) = (&*self.pool, self.pause.get());
        // On one CPU the caller could not run meanwhile.
        if pause > 0 || pool.cpus == 1 || pool.state.lock().awake > pool.max_awake() {
            self.pause.set((pause.saturating_sub(1), next_pause));
            return false;
        }
        let mut since = None;
        loop {
            let limit = if pool.async_reads.watch().is_some() { DISK_POLL_TIME } else { POLL_TIME };
            if since.get_or_insert_with(Instant::now).elapsed() > limit {
                self.pause.set((next_pause, (2 * next_pause).clamp(1, MAX_PAUSE)));
                return false;
            }
            if pool.poll_once(PollTimeout::ZERO, &mut since) && self.take_turn() {
                self.pause.set((0, 0));
                return true;
            }
        }
    }
}

/// A worker ends only when the connection has, and then the parked ones must see that too.
impl Drop for Worker {
    fn drop(&mut self) {
        self.pool.state.lock().has_ended = true;
        self.pool.unparked.notify_all();
    }
}

/// Any thread calls this once it has replied or handed the reply on. A worker returns when it should read the device.
pub(crate) fn await_request() {
    if let Some(worker) = worker().filter(|worker| !worker.is_waiting.replace(true)) {
        worker.await_request();
        worker.is_waiting.set(false);
    }
}

/// Runs `wait`, which blocks on the disk. If this thread is a worker, another reads the device meanwhile.
pub(crate) fn wait_for_disk(wait: &mut dyn FnMut()) {
    let Some(worker) = worker() else { return wait() };
    let pool = &*worker.pool;
    let mut state = pool.state.lock();
    state.awake = state.awake.saturating_sub(1);
    state.disk_until = Some(Instant::now() + DISK_TIME);
    if state.awake == 0 {
        pool.unpark_one(&mut state);
    }
    drop(state);
    pool.async_reads.stop_watching();
    wait();
    pool.state.lock().awake += 1;
}

/// The requests over which callers are counted.
const WINDOW: u64 = 64;

/// Estimates whether the callers alone keep every CPU busy. Races between threads only blur the estimate.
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
