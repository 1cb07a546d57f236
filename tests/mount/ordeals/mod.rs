//! Real mounts under hard use.

mod kills;
mod memory;
mod panic;
mod stress;
