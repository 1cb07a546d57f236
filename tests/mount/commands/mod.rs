//! The commands, run as people run them.

mod advise;
mod automount;
mod bad_input;
mod device_number;
mod endings;
mod hangs;
mod helpers;
mod installing;
pub mod list;
mod logs;
pub mod namespace;
pub mod place;
mod reports;
mod resize;
mod resize_interrupted;
mod shapes;
mod simulate;
mod startup;
mod system;
mod users;
mod watching;
