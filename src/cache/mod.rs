//! What stays in the store.

pub(crate) mod changes;
pub(crate) mod command;
pub(crate) mod graph;
pub(crate) mod space;
pub(crate) mod tunables;
pub(crate) mod victim;
pub(crate) mod words;
