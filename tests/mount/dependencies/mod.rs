//! Invalidation through the graph of ids and files.

mod ids;
mod limits;
mod sources;
