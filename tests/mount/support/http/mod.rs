//! Just enough HTTP/1.1 to stand on both sides of a proxy: one request a connection.

mod client;
mod head;
mod origin;

pub use client::{Download, Response, get};
pub use origin::Origin;
