//! Section 2.2 of the resource-based caching paper: what to cache of a stream, given which resource is scarcer.

/// Space and bandwidth count as equally used within this.
const EPSILON: f64 = 0.1;

/// The shares of the cache's resources that are in use, from 0 to 1.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Usage {
    pub space: f64,
    pub bandwidth: f64,
}

impl Usage {
    pub(crate) fn is_bandwidth_ahead(self) -> bool {
        self.bandwidth > self.space + EPSILON
    }

    /// How hard an entity is on the more used resource. `read_share` is the part of its bandwidth that serves readers.
    pub(crate) fn cost(self, space_bytes: f64, read_share: f64) -> f64 {
        if self.is_bandwidth_ahead() {
            1.0 - read_share
        } else if self.space > self.bandwidth + EPSILON {
            space_bytes
        } else {
            space_bytes / read_share
        }
    }
}
