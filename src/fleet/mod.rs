//! Several machines as one cache.

pub(crate) mod placement;
pub(crate) mod stream;
