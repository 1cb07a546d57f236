//! The recent readers of large files, and the popularity of those files.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use foldhash::HashMap;

use super::window::Window;
use super::{Block, Request, WANTED};

/// A reader takes under 1 KiB, and there are no more of them than of slots, within these bounds.
const MIN_READERS: usize = 64;
pub(super) const MAX_READERS: usize = 512;
/// A window counts for less and less over this time without a request, and then closes.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// The thesis found that the access pattern should weigh more than the count of windows.
const PATTERN_WEIGHT: f64 = 4.0;
/// Keeps a popular file's unwanted blocks below all wanted ones.
const POPULARITY_WEIGHT: f64 = 0.9;

/// A file, and who reads it.
type Id = (u64, u32);

struct Reader {
    window: Window,
    requests: u64,
    last: Duration,
}

pub(super) struct Readers {
    slot_count: usize,
    all: BTreeMap<Id, Reader>,
    /// How many windows expect anything. They share the slots equally, so that none pushes out another's blocks.
    open_count: usize,
    /// The readers whose windows may have blocks to fetch. They take turns.
    news: VecDeque<Id>,
    popularity: HashMap<u64, f64>,
}

impl Readers {
    pub(super) fn new(slot_count: usize) -> Self {
        Self { slot_count, all: BTreeMap::new(), open_count: 0, news: VecDeque::new(), popularity: HashMap::default() }
    }

    pub(super) fn note(&mut self, request: &Request, max_depth: u64) {
        let id = (request.file, request.reader);
        let Some(reader) = self.all.get_mut(&id) else { return self.add(id, request) };
        (reader.requests, reader.last) = (reader.requests + 1, request.now);
        self.open_count -= usize::from(!reader.window.expected.is_empty());
        reader.window.note(request.bytes.clone());
        reader.window.predict(request.size_bytes, max_depth, (self.slot_count / (self.open_count + 1)) as u64);
        if !reader.window.expected.is_empty() {
            self.open_count += 1;
            if !self.news.contains(&id) {
                self.news.push_back(id);
            }
        }
    }

    fn add(&mut self, id: Id, request: &Request) {
        if self.all.len() >= self.slot_count.clamp(MIN_READERS, MAX_READERS) {
            let rank = |reader: &Reader| (!reader.window.expected.is_empty(), reader.last);
            if let Some(((is_open, _), idlest)) = self.all.iter().map(|(&id, reader)| (rank(reader), id)).min() {
                self.all.remove(&idlest);
                self.news.retain(|&id| id != idlest);
                self.open_count -= usize::from(is_open);
            }
        }
        self.all.insert(id, Reader { window: Window::new(request.bytes.clone()), requests: 1, last: request.now });
    }

    pub(super) fn relevance(&self, block: Block, now: Duration) -> f64 {
        let popularity = POPULARITY_WEIGHT * self.popularity.get(&block.file).unwrap_or(&0.0);
        let of_reader = |reader: &Reader| {
            let pattern = PATTERN_WEIGHT * reader.window.chance(block.number)?;
            let liveness = 1.0 - now.abs_diff(reader.last).div_duration_f64(TIMEOUT);
            (liveness > 0.0).then_some((1.0 + pattern + popularity) * liveness)
        };
        let readers = self.all.range((block.file, 0)..=(block.file, u32::MAX));
        let demand = readers.filter_map(|(_, reader)| of_reader(reader)).reduce(|a, b| a + b);
        demand.map_or(popularity, |demand| WANTED + demand)
    }

    pub(super) fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// The file and the expected blocks of the reader whose turn it is.
    pub(super) fn first_with_news(&self) -> Option<(u64, Vec<Range<u64>>)> {
        let id = self.news.front()?;
        Some((id.0, self.all[id].window.expected.iter().map(|expected| expected.blocks.clone()).collect()))
    }

    pub(super) fn end_turn(&mut self, may_have_more: bool) {
        let id = self.news.pop_front();
        self.news.extend(id.filter(|_| may_have_more));
    }

    pub(super) fn review(&mut self, now: Duration) {
        let mut files = HashMap::<u64, (u64, Duration)>::default();
        for (&(file, _), reader) in &mut self.all {
            if now.abs_diff(reader.last) >= TIMEOUT {
                self.open_count -= usize::from(!reader.window.expected.is_empty());
                reader.window.close();
            }
            let (requests, last) = files.entry(file).or_default();
            (*requests, *last) = (*requests + reader.requests, reader.last.max(*last));
        }
        let mut ranked: Vec<_> = files.into_iter().collect();
        ranked.sort_by_key(|&(file, use_made)| (Reverse(use_made), file));
        let shares = (1..=ranked.len()).map(|rank| 1.0 / rank as f64);
        let total: f64 = shares.clone().sum();
        self.popularity = ranked.into_iter().zip(shares).map(|((file, _), share)| (file, share / total)).collect();
    }

    #[cfg(test)]
    pub(super) fn count(&self) -> usize {
        self.all.len().max(self.news.len()).max(self.popularity.len())
    }
}
