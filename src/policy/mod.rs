//! Pure algorithms, with no I/O.

pub(crate) mod advice;
mod retention;

pub(crate) use retention::{Queue, Retention};
