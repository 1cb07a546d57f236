//! The threads that serve requests.
//!
//! fuser starts a fixed number of threads that read `/dev/fuse`, the workers. `pool` keeps only as many of them awake
//! as the load needs. A request normally runs to its reply on the worker that read it. `dispatch` handles the
//! exceptions: a small read of the disk goes to `async_reads`, and a wait for room or for a commit goes to a `queue`
//! with threads of its own. `affinity` moves a worker to the CPU of a single busy caller.

mod affinity;
mod async_reads;
mod dispatch;
mod pool;
mod queue;

pub(super) use async_reads::AsyncReads;
pub(super) use dispatch::{Dispatcher, LARGE_BYTES};
pub(super) use pool::{WorkerPool, await_request, wait_for_disk};
pub(super) use queue::WorkQueue;
