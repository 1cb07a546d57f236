//! The commands, run as people run them.

mod advise;
mod bad_input;
mod endings;
mod namespace;
mod place;
mod reports;
mod shapes;
mod users;
