//! A cache that you mount.

mod cache;
mod cli;
mod error;
mod fuse;
mod paths;
mod policy;
mod proxy;
mod store;
mod sys;
mod time;
mod tree;
mod units;

#[doc(hidden)]
pub use cli::run as run_command_line;
