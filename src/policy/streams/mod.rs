//! Continuous media: who follows whom through a file, and which stretches between them stay in RAM.
//!
//! An **interval** is the stretch between two viewers: the first writes it, and the second reads it. Adjacent intervals
//! form a **run**, with one writer for all. A file may also be kept **whole**.

mod film;
mod plan;
#[cfg(test)]
mod tests;
pub(crate) mod workload;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use film::Film;

use super::relevance::Request;

const MAX_FILMS: usize = 256;
const MAX_VIEWERS: usize = 1024;

/// What the cache has for streams.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub space_bytes: u64,
    /// The bandwidth for its reads and writes together.
    pub bytes_per_sec: f64,
    /// Whether adjacent intervals share a writer. The paper's baseline gives each its own.
    pub forms_runs: bool,
}

/// How many entities of each kind are chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Entities {
    pub intervals: u64,
    pub runs: u64,
    pub wholes: u64,
}

pub(crate) struct Streams {
    limits: Limits,
    films: BTreeMap<u64, Film>,
}

impl Streams {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, films: BTreeMap::new() }
    }

    pub(crate) fn note(&mut self, request: &Request) {
        let Some(bitrate) = request.bitrate else {
            self.films.remove(&request.file);
            return;
        };
        if self.films.len() >= MAX_FILMS && !self.films.contains_key(&request.file) {
            let idlest = self.films.iter().map(|(&file, film)| (film.last, file)).min();
            idlest.inspect(|(_, file)| _ = self.films.remove(file));
        }
        let has_room = self.films.values().map(|film| film.viewers.len()).sum::<usize>() < MAX_VIEWERS;
        if self.films.entry(request.file).or_default().note(request, bitrate, has_room) {
            self.review(request.now);
        }
    }

    /// Drops the viewers who have left, and chooses the entities anew.
    pub(crate) fn review(&mut self, now: Duration) {
        self.films.retain(|_, film| film.age(now));
        plan::choose(self.films.values_mut().collect(), self.limits, now);
    }

    /// Whether any of `bytes` lie in a chosen entity.
    pub(crate) fn keeps(&self, file: u64, bytes: &Range<u64>) -> bool {
        self.films.get(&file).is_some_and(|film| film.keeps(bytes))
    }

    /// Whether a viewer is likely to ask for any of `bytes` a second time.
    pub(crate) fn may_repeat(&self, file: u64, bytes: &Range<u64>) -> bool {
        self.films.get(&file).is_some_and(|film| film.may_repeat(bytes))
    }

    pub(crate) fn is_watched(&self, file: u64) -> bool {
        self.films.get(&file).is_some_and(|film| film.watching() > 0)
    }

    pub(crate) fn entities(&self) -> Entities {
        let mut entities = Entities::default();
        for film in self.films.values() {
            entities.wholes += u64::from(film.is_whole);
            let chains = film.viewers.split(|viewer| !viewer.is_served).filter(|_| !film.is_whole);
            for readers in chains.map(<[_]>::len) {
                entities.intervals += u64::from(readers == 1);
                entities.runs += u64::from(readers > 1);
            }
        }
        entities
    }
}
