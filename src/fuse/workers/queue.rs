//! Queues, with threads of their own, for requests that have to wait.
//!
//! Workers never wait for room or for a commit. If they did, nobody would read the FORGETs that making room depends on,
//! and hits would queue behind writes.

use crossbeam_channel::Sender;

use crate::fuse::protocol::requests;

type Job = Box<dyn FnOnce() + Send>;

/// Each job holds a request, so the number of requests that the kernel has under way bounds the queue.
pub(crate) struct WorkQueue(Sender<Job>);

impl WorkQueue {
    /// The threads end when the queue is dropped.
    pub(crate) fn new(name: &str, threads: usize) -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded::<Job>();
        for _ in 0..threads {
            let jobs = receiver.clone();
            let work = move || jobs.into_iter().for_each(|job| job());
            std::thread::Builder::new().name(name.to_owned()).spawn(work).expect("a thread starts");
        }
        Self(sender)
    }

    /// Leaves the reply to `job`, and lets this thread wait for the next request.
    pub(crate) fn send(&self, job: impl FnOnce() + Send + 'static) {
        self.push(job);
        super::pool::await_request();
    }

    /// Queues `job` and returns at once, as a FORGET needs.
    pub(crate) fn push(&self, job: impl FnOnce() + Send + 'static) {
        let clock = requests::take_clock();
        // If the threads have gone, the job is dropped with its reply, and fuser then answers `EIO`.
        _ = self.0.send(Box::new(move || {
            clock.resume();
            job();
        }));
    }
}
