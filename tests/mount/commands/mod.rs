//! The commands, run as people run them.

mod advise;
mod bad_input;
mod device_number;
mod endings;
mod helpers;
mod installing;
mod logs;
mod namespace;
mod place;
mod reports;
mod shapes;
mod system;
mod users;
