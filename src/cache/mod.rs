//! What stays in the store.

pub(crate) mod space;
pub(crate) mod victim;
