//! Where a request runs: on the worker that read it, or in a queue if it has to wait.

use std::sync::Arc;

use fuser::{ReplyWrite, WriteFlags};

use super::async_reads::AsyncReads;
use super::pool;
use super::queue::WorkQueue;
use crate::engine::Engine;
use crate::error::Result;
use crate::fuse::protocol::{Answer, requests};
use crate::store::ids::Ino;
use crate::tree::{Op, Tree};

/// A read or a write of this size is served while its caller does other work.
pub(crate) const LARGE_BYTES: usize = 128 << 10;

/// A reply that first tells the tree if the write has failed, whatever the cause.
struct WriteReply {
    reply: ReplyWrite,
    engine: Arc<Engine>,
    ino: Ino,
    is_writeback: bool,
}

impl Answer<usize> for WriteReply {
    fn answer(self, outcome: Result<usize>) {
        match &outcome {
            Ok(_) => {}
            Err(_) if self.is_writeback => self.engine.maintain(|tree| tree.note_failed_writeback(self.ino)),
            Err(error) => self.engine.maintain(|tree| tree.note_failed_write(self.ino, error)),
        }
        self.reply.answer(outcome);
    }
}

pub(crate) struct Dispatcher {
    engine: Arc<Engine>,
    async_reads: Arc<AsyncReads>,
    /// For writes that wait for room.
    writing: WorkQueue,
    /// For other changes that wait for room. Most hold a directory's lock, so they must not queue behind writes. It has
    /// two threads, so that a change which finds no room does not hold up a removal.
    changing: WorkQueue,
    /// For requests that wait for a commit, such as `fsync`. Those that wait together share one.
    syncing: WorkQueue,
}

impl Dispatcher {
    pub(crate) fn new(engine: Arc<Engine>, async_reads: Arc<AsyncReads>) -> Self {
        let (writing, changing, syncing) =
            (WorkQueue::new("write", 2), WorkQueue::new("change", 2), WorkQueue::new("sync", 4));
        Self { engine, async_reads, writing, changing, syncing }
    }

    /// Runs an operation that changes nothing, and so waits only for the disk.
    pub(crate) fn read<T>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        self.async_reads.run(Op::default(), reply, operation);
    }

    pub(crate) fn change<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        self.change_in(&self.changing, reply, operation);
    }

    fn change_in<T: Send + 'static>(
        &self,
        queue: &WorkQueue,
        reply: impl Answer<T>,
        mut operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        let mut op = Op::default();
        match self.engine.run_rounds(&mut op, &mut operation) {
            Err(error) if error.must_wait() => {
                let engine = Arc::clone(&self.engine);
                queue.send(move || reply.answer(engine.change(operation)));
            }
            outcome => self.finish(reply, op, outcome),
        }
    }

    /// The data is copied only if the write has to wait.
    pub(crate) fn write(&self, (ino, offset): (Ino, u64), data: &[u8], flags: WriteFlags, reply: ReplyWrite) {
        let Some(reply) = self.append((ino, offset), data, reply) else { return pool::await_request() };
        let write = move |tree: &mut Tree, data: &[u8]| {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                tree.drop_privilege(ino)?;
            }
            tree.write(ino, offset, data).map(|()| data.len())
        };
        let is_writeback = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let reply = WriteReply { reply, engine: Arc::clone(&self.engine), ino, is_writeback };
        let mut op = Op::default();
        match self.engine.run_rounds(&mut op, |tree| write(tree, data)) {
            Err(error) if error.must_wait() => {
                let data = data.to_vec();
                self.change_in(&self.writing, reply, move |tree| write(tree, &data));
            }
            outcome => self.finish(reply, op, outcome),
        }
    }

    /// Answers a large append first, so that its caller prepares the next meanwhile. Returns the reply if it has not.
    fn append(&self, (ino, offset): (Ino, u64), data: &[u8], reply: ReplyWrite) -> Option<ReplyWrite> {
        let mut reply = Some(reply);
        if data.len() >= LARGE_BYTES {
            let mut acknowledge = || {
                requests::stop_clock();
                reply.take().into_iter().for_each(|reply| reply.written(data.len() as u32));
            };
            // An ordinary write meets the same error, and reports it.
            _ = self.engine.read(|tree| tree.append(ino, offset, data, &mut acknowledge));
        }
        reply
    }

    fn finish<T: Send + 'static>(&self, reply: impl Answer<T>, op: Op, outcome: Result<T>) {
        if outcome.is_ok() && op.has_reply_wait() {
            let engine = Arc::clone(&self.engine);
            self.syncing.send(move || reply.answer(engine.await_reply(&op).and(outcome)));
        } else {
            reply.answer(outcome);
        }
    }

    pub(crate) fn sync(&self, ino: Ino, reply: impl Answer<()>) {
        let engine = Arc::clone(&self.engine);
        self.syncing.send(move || reply.answer(engine.fsync(ino)));
    }
}
