//! Caches without contents, for `simulate`.

mod lru;
pub(crate) mod media;
mod segments;
mod slots;
mod store;
#[cfg(test)]
mod tests;

use crate::error::Result;
use crate::policy::Retention;
use crate::policy::resource::Objective;
use crate::store::checksum::Secret;

/// An object, by a hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Id(u64);

impl Id {
    /// A URL that comes with another size has changed, and is another object.
    pub(crate) fn new(url: &[u8], size_bytes: u64) -> Self {
        Self(Secret([0; 16]).hash(size_bytes, url))
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub requests: f64,
    pub bytes: f64,
    pub hits: f64,
    pub hit_bytes: f64,
}

impl Tally {
    fn note_request(&mut self, size_bytes: f64) {
        self.requests += 1.0;
        self.bytes += size_bytes;
    }

    /// The cache serves `share` of an object.
    fn note_served(&mut self, share: f64, size_bytes: f64) {
        self.hits += share;
        self.hit_bytes += share * size_bytes;
    }

    pub(crate) fn hit_ratio(&self) -> f64 {
        self.hits / self.requests.max(1.0)
    }

    pub(crate) fn byte_hit_ratio(&self) -> f64 {
        self.hit_bytes / self.bytes.max(1.0)
    }
}

trait Model {
    /// Returns whether it is a hit. After a miss the object is stored.
    fn request(&mut self, id: Id, size_bytes: u64) -> bool;
}

/// One cache that a log is played to.
pub(crate) struct Replay {
    model: Box<dyn Model>,
    pub tally: Tally,
}

impl Replay {
    /// `object_bytes` is the store's `--object-size`.
    pub(crate) fn new(retention: Retention, objective: Objective, size_bytes: u64, object_bytes: u64) -> Result<Self> {
        let model: Box<dyn Model> = match retention {
            Retention::Lru => Box::new(lru::Lru::new(size_bytes)),
            _ => Box::new(store::StoreModel::new(retention, objective, size_bytes, object_bytes)?),
        };
        Ok(Self { model, tally: Tally::default() })
    }

    pub(crate) fn request(&mut self, id: Id, size_bytes: u64) {
        self.tally.note_request(size_bytes as f64);
        if self.model.request(id, size_bytes) {
            self.tally.note_served(1.0, size_bytes as f64);
        }
    }
}
