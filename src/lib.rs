//! A cache that you mount.

mod cli;
mod error;
mod paths;
mod store;
mod sys;
mod units;

#[doc(hidden)]
pub use cli::run as run_command_line;
