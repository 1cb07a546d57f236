//! What the tests are built from.

mod check;
mod content;
mod daemon;
mod expect;
pub mod files;
mod host;
pub mod http;
mod index;
pub mod labels;
mod mount;
mod network;
pub mod proxy;
mod redis;
mod stats;
pub mod sys;
mod threads;
mod watchdog;

pub use content::Content;
pub use expect::{assert_errno, assert_same_bytes, eventually, run, run_noting};
pub use host::Host;
pub use index::Index;
pub(crate) use index::{default_index, each_index, each_placement};
pub use mount::{Mount, Options};
pub use network::Network;
pub use redis::Redis;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
