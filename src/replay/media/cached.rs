//! What the paper's cache holds: whole objects, intervals and runs.

use super::workload::Object;
use crate::policy::resource::{Entity, Objective, Resources};

/// Somebody who plays an object from the cache.
#[derive(Clone, Copy)]
pub(super) struct Reader {
    pub start_secs: f64,
    /// What the writer had passed when an interval was formed comes from the origin, until this time.
    pub served_from_secs: f64,
}

#[derive(Clone)]
pub(super) struct Cached {
    pub id: usize,
    pub object: Object,
    /// Whether it is the whole object. Otherwise it is a run, or with one reader an interval.
    pub is_whole: bool,
    pub writer_start_secs: f64,
    /// The earliest first.
    pub readers: Vec<Reader>,
}

impl Cached {
    fn duration_secs(&self) -> f64 {
        self.object.media().map_or(0.0, |media| media.duration_secs())
    }

    fn is_written(&self, now_secs: f64) -> bool {
        now_secs < self.writer_start_secs + self.duration_secs()
    }

    /// Lets go of the readers who have finished, and returns whether anything is left.
    pub(super) fn advance(&mut self, now_secs: f64) -> bool {
        if !self.readers.is_empty() {
            let began_secs = now_secs - self.duration_secs();
            self.readers.retain(|reader| reader.start_secs > began_secs);
        }
        self.is_whole || !self.readers.is_empty()
    }

    pub(super) fn needs(&self, now_secs: f64) -> Resources {
        let Object { size_bytes, bytes_per_sec } = self.object;
        let space_bytes = match self.readers.last().filter(|_| !self.is_whole) {
            Some(last) => {
                (last.start_secs - self.writer_start_secs.max(now_secs - self.duration_secs())) * bytes_per_sec
            }
            None => size_bytes,
        };
        let streams = self.readers.len() + usize::from(self.is_written(now_secs));
        Resources { space_bytes, bytes_per_sec: streams as f64 * bytes_per_sec }
    }

    pub(super) fn entity(&self, objective: Objective, reaccess_secs: f64, now_secs: f64) -> Entity {
        let Some(media) = self.object.media() else {
            return Entity::ordinary(objective, self.object.size_bytes, reaccess_secs);
        };
        let present = self.readers.len() as f64;
        let readers = if self.is_whole { present.max(media.duration_secs() / reaccess_secs) } else { present };
        Entity::media(objective, media, self.needs(now_secs), readers, self.is_written(now_secs))
    }

    /// The share of the object that `reader` has yet to get from the cache.
    pub(super) fn unserved(&self, reader: &Reader, now_secs: f64) -> f64 {
        (1.0 - (now_secs.max(reader.served_from_secs) - reader.start_secs) / self.duration_secs()).max(0.0)
    }
}
