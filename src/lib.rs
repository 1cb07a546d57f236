//! A cache that you mount.

mod cli;
mod error;
mod store;

#[doc(hidden)]
pub use cli::run as run_command_line;
