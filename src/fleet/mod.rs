//! Several machines as one cache.

pub(crate) mod placement;
