//! Threads for requests that have to wait.
//!
//! The threads that read the device never wait for room or for a commit. If they did, nobody would read the FORGETs
//! that making room depends on, and hits would queue behind writes.

use crossbeam_channel::Sender;

use crate::fuse::protocol::latency;

type Job = Box<dyn FnOnce() + Send>;

/// Each job holds a request, so the number of requests that the kernel has under way bounds the queue.
pub(crate) struct Lane(Sender<Job>);

impl Lane {
    /// The threads end when the lane is dropped.
    pub(crate) fn new(name: &str, threads: usize) -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded::<Job>();
        for _ in 0..threads {
            let jobs = receiver.clone();
            let work = move || jobs.into_iter().for_each(|job| job());
            std::thread::Builder::new().name(name.to_owned()).spawn(work).expect("a thread starts");
        }
        Self(sender)
    }

    /// Leaves the answer to the present request to `job`.
    pub(crate) fn send(&self, job: impl FnOnce() + Send + 'static) {
        self.pass(job);
        super::pool::rest();
    }

    /// The same for a request that has no answer.
    pub(crate) fn pass(&self, job: impl FnOnce() + Send + 'static) {
        let clock = latency::take();
        // Without a thread the job is dropped, and its reply with it, which answers `EIO`.
        _ = self.0.send(Box::new(move || {
            clock.resume();
            job();
        }));
    }
}
