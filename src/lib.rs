//! A cache that you mount, and [`Cache`], the same store for programs that need no mount.
//!
//! ```
//! use hashcachefs::Cache;
//!
//! let cache = Cache::options().size_bytes(64 << 20).open_in_memory()?;
//! cache.put("https://example.com/", "hello")?;
//! assert_eq!(cache.get("https://example.com/")?.as_deref(), Some(&b"hello"[..]));
//! # Ok::<(), hashcachefs::Error>(())
//! ```

mod access_log;
mod cli;
mod control;
mod engine;
mod error;
mod fleet;
mod fuse;
mod library;
mod paths;
mod policy;
mod proxy;
mod replay;
mod serve;
#[cfg(test)]
mod simulation;
mod store;
mod sys;
mod time;
mod transactions;
mod tree;
mod units;
mod waiting;
mod wakeup;

#[doc(hidden)]
pub use cli::run as run_command_line;
pub use error::Error;
pub use library::{Attributes, Cache, Extent, Guard, Location, Options, Priority, Reader, Writer};
pub use store::geometry::IndexKind;
