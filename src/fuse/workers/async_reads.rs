//! Lookups and small reads that wait for the disk without blocking a thread.
//!
//! A thread for each read would have to be woken twice: to take over the device, and when its read ends. Instead, the
//! worker that polls for requests also polls for completed reads, and finishes their requests. A fallback thread does
//! so when no worker is watching. A read that cannot be submitted, or that fails, is repeated as a blocking one.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::engine::Engine;
use crate::error::Result;
use crate::fuse::protocol::{Answer, requests};
use crate::store::device::Buffer;
use crate::store::reader::{ReadBuffer, ReadRequest};
use crate::sys::{Destination, ReadQueue};
use crate::tree::{Op, Tree};
use crate::wakeup::Wakeup;

const DEPTH: usize = 64;
/// Larger reads are worth a thread, which also checks and copies them beside the others.
const MAX_BYTES: usize = 64 << 10;
/// The longest that a completed read waits before the fallback thread notices that no worker is watching.
const FALLBACK_DELAY_MILLIS: u8 = 2;

struct PendingRead {
    read: ReadRequest,
    buffer: Buffer,
    /// Continues the request. It is given `None` if the read has failed.
    resume: Box<dyn FnOnce(Option<ReadBuffer>) + Send>,
}

impl Destination for PendingRead {
    fn bytes(&mut self) -> &mut [u8] {
        &mut self.buffer
    }
}

pub(crate) struct AsyncReads {
    engine: Arc<Engine>,
    /// The queue is created at the first read, since destroying one delays the daemon's exit.
    queue: OnceLock<Option<ReadQueue<PendingRead>>>,
    ended: Option<EventFd>,
    under_way: AtomicUsize,
    /// Whether a worker has called `watch` since the fallback thread last checked.
    is_watched: AtomicBool,
    is_fallback_asleep: AtomicBool,
    /// Wakes the fallback thread, which is named `keeper`.
    fallback: Wakeup,
}

impl AsyncReads {
    pub(crate) fn new(engine: Arc<Engine>) -> Arc<Self> {
        let ended = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC).ok();
        let (queue, under_way, is_watched, fallback) = Default::default();
        let is_fallback_asleep = AtomicBool::new(true);
        let async_reads = Arc::new(Self { engine, queue, ended, under_way, is_watched, is_fallback_asleep, fallback });
        let this = Arc::clone(&async_reads);
        std::thread::Builder::new().name("keeper".into()).spawn(move || this.run_fallback()).expect("a thread starts");
        async_reads
    }

    /// Runs an operation that changes nothing, and answers now or once its reads have ended.
    pub(crate) fn run<T>(
        self: &Arc<Self>,
        mut op: Op,
        reply: impl Answer<T>,
        mut operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        let read = loop {
            match self.engine.run_round(&mut op, &mut operation) {
                Err(error) if error.needs_read() => {}
                outcome => return reply.answer(outcome),
            }
            match op.reads.only_pending().filter(|read| read.len_bytes <= MAX_BYTES) {
                Some(read) => break read,
                None => self.engine.perform_reads(&mut op),
            }
        };
        let (async_reads, clock) = (Arc::clone(self), requests::take_clock());
        let resume = move |read_buffer: Option<ReadBuffer>| {
            clock.resume();
            match read_buffer {
                Some(read_buffer) => op.reads.add(read_buffer),
                None => async_reads.engine.perform_reads(&mut op),
            }
            async_reads.run(op, reply, operation);
        };
        match self.submit(PendingRead { read, buffer: Buffer::zeroed(read.len_bytes), resume: Box::new(resume) }) {
            Ok(()) => super::pool::await_request(),
            Err(pending) => (pending.resume)(None),
        }
    }

    fn submit(&self, pending: PendingRead) -> std::result::Result<(), PendingRead> {
        let (disks, read) = (self.engine.disks(), pending.read);
        let Some((file, ended)) = disks.devices[read.spot.disk].direct_descriptor().zip(self.ended.as_ref()) else {
            return Err(pending);
        };
        let Some(queue) = self.queue.get_or_init(|| ReadQueue::new(DEPTH).ok()) else { return Err(pending) };
        let has_room = self.under_way.fetch_add(1, SeqCst) < DEPTH;
        let outcome =
            if has_room { queue.submit((file, read.spot.offset), ended.as_fd(), pending) } else { Err(pending) };
        if outcome.is_err() {
            self.under_way.fetch_sub(1, SeqCst);
        } else if self.is_fallback_asleep.swap(false, SeqCst) {
            self.fallback.wake();
        }
        outcome
    }

    /// While reads are in flight, returns a descriptor that signals their completion. The caller must poll it.
    pub(crate) fn watch(&self) -> Option<BorrowedFd<'_>> {
        let ended = self.ended.as_ref().filter(|_| self.under_way.load(SeqCst) > 0)?;
        self.is_watched.store(true, Relaxed);
        Some(ended.as_fd())
    }

    /// Hands the reads in flight to the fallback thread, because this thread is about to block.
    pub(crate) fn stop_watching(&self) {
        if self.under_way.load(SeqCst) > 0 && self.is_watched.swap(false, Relaxed) {
            self.fallback.wake();
        }
    }

    /// Continues the requests whose reads have completed.
    pub(crate) fn finish(&self) {
        let Some((Some(queue), ended)) = self.queue.get().zip(self.ended.as_ref()) else { return };
        _ = ended.read();
        queue.reap(|PendingRead { read, buffer, resume }, is_whole| {
            self.under_way.fetch_sub(1, SeqCst);
            resume(is_whole.then(|| read.complete(self.engine.disks(), buffer)));
        });
    }

    fn run_fallback(&self) {
        loop {
            let was_watched = self.is_watched.swap(false, Relaxed);
            match self.ended.as_ref().filter(|_| self.under_way.load(SeqCst) > 0) {
                _ if was_watched => self.fallback.wait_at_most(Duration::from_millis(FALLBACK_DELAY_MILLIS.into())),
                Some(ended) => {
                    if poll(&mut [PollFd::new(ended.as_fd(), PollFlags::POLLIN)], None::<u8>) == Ok(1) {
                        self.finish();
                    }
                }
                None => {
                    self.is_fallback_asleep.store(true, SeqCst);
                    if self.under_way.load(SeqCst) == 0 {
                        self.fallback.wait();
                    }
                }
            }
        }
    }
}
