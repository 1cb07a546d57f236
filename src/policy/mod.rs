//! Pure algorithms, with no I/O.

pub(crate) mod advice;
mod balance;
pub(crate) mod cleaning;
pub(crate) mod relevance;
pub(crate) mod resource;
mod retention;
pub(crate) mod streams;

pub(crate) use retention::{Queue, Retention};
