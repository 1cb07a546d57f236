//! The cache of the paper on resource-based caching: a disk with limited space and bandwidth, which turns away a stream
//! that it has no bandwidth for. A stream that it serves in part is that part of a hit.

mod cached;
mod workload;

use cached::{Cached, Reader};
pub(crate) use workload::Workload;

use super::Tally;
use crate::policy::resource::{Entity, Granule, Objective, Reaccess, Resources, media_share, replace, select};

const TICKS_PER_SEC: f64 = 1000.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Policy {
    Resource,
    /// The same without runs.
    Intervals,
    /// Whole objects, by WLRU-n.
    Frequency,
    /// Whole objects, by their last use but one.
    Lru2,
    /// Whole objects: by LRU among those as large as the new one, then those half as large, and so on.
    LruMin,
}

impl Policy {
    pub(crate) const ALL: [(&str, Self); 5] = [
        ("resource", Self::Resource),
        ("resource-no-runs", Self::Intervals),
        ("frequency", Self::Frequency),
        ("lru-2", Self::Lru2),
        ("lru-min", Self::LruMin),
    ];

    fn is_baseline(self) -> bool {
        !matches!(self, Self::Resource | Self::Intervals)
    }
}

#[derive(Clone, Copy, Default)]
struct History {
    reaccess: Option<Reaccess>,
    /// The times of the last use and the one before.
    uses_secs: [Option<f64>; 2],
}

struct Cache {
    policy: Policy,
    objective: Objective,
    capacity: Resources,
    now_secs: f64,
    histories: Vec<History>,
    cached: Vec<Cached>,
    tally: Tally,
}

pub(crate) fn run(
    workload: &Workload,
    policy: Policy,
    objective: Objective,
    size_bytes: u64,
    bytes_per_sec: u64,
) -> Tally {
    let capacity = Resources { space_bytes: size_bytes as f64, bytes_per_sec: media_share(bytes_per_sec) };
    let (histories, tally) = (vec![History::default(); workload.objects.len()], Tally::default());
    let mut cache = Cache { policy, objective, capacity, now_secs: 0.0, histories, cached: Vec::new(), tally };
    for &(now_secs, id) in &workload.requests {
        cache.now_secs = now_secs;
        let object = workload.objects[id];
        cache.request(Cached { id, object, is_whole: true, writer_start_secs: now_secs, readers: Vec::new() });
    }
    cache.tally
}

impl Cache {
    /// `whole` is the object as it would be cached now.
    fn request(&mut self, whole: Cached) {
        self.cached.retain_mut(|cached| cached.advance(self.now_secs));
        self.tally.note_request(whole.object.size_bytes);
        self.note_use(whole.id);
        if let Some(nth) = self.cached.iter().position(|cached| cached.is_whole && cached.id == whole.id) {
            return self.read_whole(nth);
        }
        match self.follower(&whole).filter(|(run, shorter)| self.prefers(run, *shorter)) {
            Some((run, shorter)) => self.follow(run, shorter),
            None if self.make_way(&whole, self.entity(&whole), self.free()) => self.cached.push(whole),
            None => {}
        }
    }

    /// What `run` takes beyond the one that it extends.
    fn added(&self, run: &Cached, shorter: Option<usize>) -> Resources {
        let before = shorter.map(|nth| self.cached[nth].needs(self.now_secs));
        run.needs(self.now_secs).plus(-1.0, before.unwrap_or_default())
    }

    /// The last reader of `run` must earn what it adds, or a long interval would ride on the short ones before it.
    fn follow(&mut self, run: Cached, shorter: Option<usize>) {
        let (Some(media), Some(reader)) = (run.object.media(), run.readers.last()) else { return };
        let entity = Entity::media(self.objective, media, self.added(&run, shorter), 1.0, shorter.is_none());
        let (free, shorter) = (self.free(), shorter.map(|nth| self.cached.swap_remove(nth)));
        if self.make_way(&run, entity, free) {
            self.tally.note_served(run.unserved(reader, self.now_secs), media.size_bytes);
            self.cached.push(run);
        } else {
            self.cached.extend(shorter);
        }
    }

    fn note_use(&mut self, id: usize) {
        let (history, now_tick) = (&mut self.histories[id], (self.now_secs * TICKS_PER_SEC) as u64);
        // All that is known at first is that it was not asked for since the start.
        let first = Reaccess { mean_ticks: now_tick, used_at_tick: now_tick };
        history.reaccess = Some(history.reaccess.map_or(first, |reaccess| reaccess.after(1, now_tick)));
        history.uses_secs = [Some(self.now_secs), history.uses_secs[0]];
    }

    fn read_whole(&mut self, nth: usize) {
        let Some(media) = self.cached[nth].object.media() else {
            return self.tally.note_served(1.0, self.cached[nth].object.size_bytes);
        };
        let (free, mut whole) = (self.free(), self.cached.swap_remove(nth));
        let needs = Resources { space_bytes: 0.0, bytes_per_sec: media.bytes_per_sec };
        if self.make_way(&whole, Entity::media(self.objective, media, needs, 1.0, false), free) {
            whole.readers.push(Reader { start_secs: self.now_secs, served_from_secs: self.now_secs });
            self.tally.note_served(1.0, media.size_bytes);
        }
        self.cached.push(whole);
    }

    /// The interval or run in which this request would follow the one before, and the run that it would extend.
    fn follower(&self, whole: &Cached) -> Option<(Cached, Option<usize>)> {
        let before_secs = self.histories[whole.id].uses_secs[1].filter(|_| !self.policy.is_baseline())?;
        let gap_secs = self.now_secs - before_secs;
        whole.object.media().filter(|media| gap_secs < media.duration_secs())?;
        let ends_before =
            |run: &Cached| run.id == whole.id && run.readers.last().is_some_and(|last| last.start_secs == before_secs);
        let shorter = self.cached.iter().position(ends_before).filter(|_| self.policy == Policy::Resource);
        let interval = Cached { is_whole: false, writer_start_secs: before_secs, ..whole.clone() };
        let mut run = shorter.map_or(interval, |nth| self.cached[nth].clone());
        run.readers.push(Reader { start_secs: self.now_secs, served_from_secs: self.now_secs + gap_secs });
        Some((run, shorter))
    }

    fn prefers(&self, run: &Cached, shorter: Option<usize>) -> bool {
        let (free, Some(media)) = (self.free(), run.object.media()) else { return false };
        // Whoever would read the run would read the whole object too, and so would those to come.
        let readers = run.readers.len() as f64;
        let granules = [
            Granule { space_bytes: self.added(run, shorter).space_bytes, readers },
            Granule {
                space_bytes: media.size_bytes,
                readers: readers + media.duration_secs() / self.reaccess_secs(run.id),
            },
        ];
        let space_used = 1.0 - free.space_bytes / self.capacity.space_bytes;
        select(&granules, space_used, 1.0 - free.bytes_per_sec / self.capacity.bytes_per_sec) == Some(0)
    }

    fn free(&self) -> Resources {
        self.cached.iter().fold(self.capacity, |free, cached| free.plus(-1.0, cached.needs(self.now_secs)))
    }

    fn reaccess_secs(&self, id: usize) -> f64 {
        let now_tick = (self.now_secs * TICKS_PER_SEC) as u64;
        self.histories[id].reaccess.map_or(f64::INFINITY, |reaccess| reaccess.estimate_ticks(now_tick) / TICKS_PER_SEC)
    }

    fn entity(&self, cached: &Cached) -> Entity {
        cached.entity(self.objective, self.reaccess_secs(cached.id), self.now_secs)
    }

    /// Evicts what `entity` needs gone, or else nothing. The readers of what goes get the rest from the origin.
    fn make_way(&mut self, new: &Cached, entity: Entity, free: Resources) -> bool {
        let victims = if free.covers(entity.needs) {
            Some(Vec::new())
        } else if self.policy.is_baseline() {
            self.baseline_victims(new, entity.needs, free)
        } else {
            replace(&entity, free, &self.cached.iter().map(|cached| self.entity(cached)).collect::<Vec<_>>())
        };
        let Some(mut victims) = victims else { return false };
        victims.sort_unstable();
        for nth in victims.into_iter().rev() {
            let gone = self.cached.swap_remove(nth);
            let lost: f64 = gone.readers.iter().map(|reader| gone.unserved(reader, self.now_secs)).sum();
            self.tally.note_served(-lost, gone.object.size_bytes);
        }
        true
    }

    /// A baseline goes down its one order, whichever resource is short, but not beyond the newcomer's own place.
    fn baseline_victims(&self, new: &Cached, needs: Resources, mut free: Resources) -> Option<Vec<usize>> {
        let rank = |cached: &Cached| {
            let [last_secs, before_secs] = self.histories[cached.id].uses_secs.map(|secs| secs.unwrap_or(-1.0));
            match self.policy {
                Policy::Lru2 => (before_secs, last_secs),
                Policy::LruMin => {
                    ((new.object.size_bytes / cached.object.size_bytes).log2().ceil().max(0.0), last_secs)
                }
                _ => (-self.reaccess_secs(cached.id), last_secs),
            }
        };
        let limit = if self.policy == Policy::LruMin { (f64::INFINITY, 0.0) } else { rank(new) };
        let mut order: Vec<_> = self.cached.iter().map(rank).zip(0..).filter(|&(rank, _)| rank < limit).collect();
        order.sort_by(|(a, _), (b, _)| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let mut victims = Vec::new();
        for (_, nth) in order {
            free = free.plus(1.0, self.cached[nth].needs(self.now_secs));
            victims.push(nth);
            if free.covers(needs) {
                return Some(victims);
            }
        }
        None
    }
}
