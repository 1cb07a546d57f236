//! Lookups and small reads that wait for the disk without a thread.
//!
//! A thread for each read would have to be woken twice: to take over the device, and when its read ends. Here the thread
//! that polls for requests also polls for the ends of reads, and finishes their requests. A keeper steps in when no such
//! thread is about. Whatever cannot be started without blocking, or fails, is read the ordinary way.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::engine::Engine;
use crate::error::Result;
use crate::fuse::protocol::{Answer, latency};
use crate::store::device::Buffer;
use crate::store::reader::{ReadBuffer, ReadRequest};
use crate::sys::{Destination, ReadQueue};
use crate::tree::{Op, Tree};
use crate::wakeup::Wakeup;

const DEPTH: usize = 64;
/// Larger reads are worth a thread, which also checks and copies them beside the others.
const MAX_BYTES: usize = 64 << 10;
/// How long a read that has ended can wait for the keeper to notice that nobody else looks.
const PATIENCE_MILLIS: u8 = 2;

struct Waiter {
    fetch: ReadRequest,
    buffer: Buffer,
    /// Gets no loan if the read has failed.
    resume: Box<dyn FnOnce(Option<ReadBuffer>) + Send>,
}

impl Destination for Waiter {
    fn bytes(&mut self) -> &mut [u8] {
        &mut self.buffer
    }
}

pub(crate) struct Overlap {
    engine: Arc<Engine>,
    /// Made for the first read, since ending one delays the daemon's exit.
    queue: OnceLock<Option<ReadQueue<Waiter>>>,
    ended: Option<EventFd>,
    under_way: AtomicUsize,
    /// Whether a polling thread has looked since the keeper last did.
    is_attended: AtomicBool,
    is_keeper_asleep: AtomicBool,
    keeper: Wakeup,
}

impl Overlap {
    pub(crate) fn new(engine: Arc<Engine>) -> Arc<Self> {
        let ended = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC).ok();
        let (queue, under_way, is_attended, keeper) = Default::default();
        let is_keeper_asleep = AtomicBool::new(true);
        let overlap = Arc::new(Self { engine, queue, ended, under_way, is_attended, is_keeper_asleep, keeper });
        let kept = Arc::clone(&overlap);
        std::thread::Builder::new().name("keeper".into()).spawn(move || kept.keep()).expect("a thread starts");
        overlap
    }

    /// Runs an operation that changes nothing, and answers now or once its reads have ended.
    pub(crate) fn run<T>(
        self: &Arc<Self>,
        mut op: Op,
        reply: impl Answer<T>,
        mut operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        let fetch = loop {
            match self.engine.run_round(&mut op, &mut operation) {
                Err(error) if error.needs_read() => {}
                outcome => return reply.answer(outcome),
            }
            match op.reads.only_pending().filter(|fetch| fetch.len_bytes <= MAX_BYTES) {
                Some(fetch) => break fetch,
                None => self.engine.perform_reads(&mut op),
            }
        };
        let (overlap, clock) = (Arc::clone(self), latency::take());
        let resume = move |read_buffer: Option<ReadBuffer>| {
            clock.resume();
            match read_buffer {
                Some(read_buffer) => op.reads.add(read_buffer),
                None => overlap.engine.perform_reads(&mut op),
            }
            overlap.run(op, reply, operation);
        };
        match self.submit(Waiter { fetch, buffer: Buffer::zeroed(fetch.len_bytes), resume: Box::new(resume) }) {
            Ok(()) => super::pool::rest(),
            Err(waiter) => (waiter.resume)(None),
        }
    }

    fn submit(&self, waiter: Waiter) -> std::result::Result<(), Waiter> {
        let (disks, fetch) = (self.engine.disks(), waiter.fetch);
        let Some((file, ended)) = disks.devices[fetch.spot.disk].direct_descriptor().zip(self.ended.as_ref()) else {
            return Err(waiter);
        };
        let Some(queue) = self.queue.get_or_init(|| ReadQueue::new(DEPTH).ok()) else { return Err(waiter) };
        let has_room = self.under_way.fetch_add(1, SeqCst) < DEPTH;
        let outcome =
            if has_room { queue.submit((file, fetch.spot.offset), ended.as_fd(), waiter) } else { Err(waiter) };
        if outcome.is_err() {
            self.under_way.fetch_sub(1, SeqCst);
        } else if self.is_keeper_asleep.swap(false, SeqCst) {
            self.keeper.wake();
        }
        outcome
    }

    /// While reads are under way, what becomes readable when one ends. The caller is taken to be watching it.
    pub(crate) fn attend(&self) -> Option<BorrowedFd<'_>> {
        let ended = self.ended.as_ref().filter(|_| self.under_way.load(SeqCst) > 0)?;
        self.is_attended.store(true, Relaxed);
        Some(ended.as_fd())
    }

    /// The caller will not be watching for a while.
    pub(crate) fn leave(&self) {
        if self.under_way.load(SeqCst) > 0 && self.is_attended.swap(false, Relaxed) {
            self.keeper.wake();
        }
    }

    /// Goes on with the requests whose reads have ended.
    pub(crate) fn finish(&self) {
        let Some((Some(queue), ended)) = self.queue.get().zip(self.ended.as_ref()) else { return };
        _ = ended.read();
        queue.reap(|Waiter { fetch, buffer, resume }, is_whole| {
            self.under_way.fetch_sub(1, SeqCst);
            resume(is_whole.then(|| fetch.complete(self.engine.disks(), buffer)));
        });
    }

    fn keep(&self) {
        loop {
            let was_attended = self.is_attended.swap(false, Relaxed);
            match self.ended.as_ref().filter(|_| self.under_way.load(SeqCst) > 0) {
                _ if was_attended => self.keeper.wait_at_most(Duration::from_millis(PATIENCE_MILLIS.into())),
                Some(ended) => {
                    if poll(&mut [PollFd::new(ended.as_fd(), PollFlags::POLLIN)], None::<u8>) == Ok(1) {
                        self.finish();
                    }
                }
                None => {
                    self.is_keeper_asleep.store(true, SeqCst);
                    if self.under_way.load(SeqCst) == 0 {
                        self.keeper.wait();
                    }
                }
            }
        }
    }
}
