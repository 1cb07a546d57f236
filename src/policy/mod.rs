//! Pure algorithms, with no I/O.

mod retention;

pub(crate) use retention::{Queue, Retention};
