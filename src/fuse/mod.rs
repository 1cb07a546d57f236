//! Serving the tree to the kernel over FUSE.
//!
//! - `session` makes the mount, waits for its end, and removes it.
//! - `protocol` turns each request into an operation of the tree and its result into a reply. It also sends the
//!   notifications that make the kernel drop what it has cached.
//! - `workers` decides which thread runs a request, and how idle threads wait for the next one.
//! - `control` serves the files in `.hashcache/`, which are not in the store.

mod control;
mod protocol;
pub(crate) mod session;
mod workers;

pub(crate) use control::{Fleet, listing};
