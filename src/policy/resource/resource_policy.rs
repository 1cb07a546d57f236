//! Resource-based caching in a log: which queue a file enters, and whether it is copied forward.
//!
//! Time is counted in generations, the segments that the log has begun. That clock stands still while the cache is idle
//! or unmounted, and makes a replay's outcome independent of its speed.

use super::bar::Bar;
use super::ledger::{Ledger, Stream};
use super::{Entity, Media, Objective, Reaccess, Resources, media_share, replace};
use crate::policy::Queue;

/// The time to reaccess of a file without a history, in laps of the log. Most are never used again.
const UNKNOWN_LAPS: u64 = 8;
/// The same for one that was evicted lately, or has a high priority.
const PROMISING_LAPS: u64 = 2;
/// About what a head takes beside the contents.
const HEAD_BYTES: f64 = 128.0;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub generation: u64,
    pub secs: f64,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct File {
    pub id: u64,
    pub size_bytes: u64,
    pub bits_per_sec: Option<u64>,
    pub reaccess: Reaccess,
}

impl File {
    fn space_bytes(&self) -> f64 {
        self.size_bytes as f64 + HEAD_BYTES
    }

    fn media(&self) -> Option<Media> {
        let bytes_per_sec = self.bits_per_sec.filter(|&bits| bits > 0)? as f64 / 8.0;
        Some(Media { size_bytes: self.space_bytes(), bytes_per_sec })
    }
}

/// A file that cleaning has come to.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Candidate {
    pub file: File,
    pub queue: Queue,
    /// The uses that its estimate does not include yet.
    pub uses: u8,
}

impl Candidate {
    /// The estimate that a copy carries.
    pub(crate) fn reaccess(&self, now: Moment) -> Reaccess {
        self.file.reaccess.after(self.uses, now.generation)
    }
}

pub(crate) struct ResourcePolicy {
    objective: Objective,
    lap_generations: u64,
    start: Moment,
    bar: Bar,
    /// `None` without a limit on bandwidth.
    ledger: Option<Ledger>,
}

impl ResourcePolicy {
    pub(crate) fn new(
        objective: Objective,
        disk_bytes_per_sec: Option<u64>,
        (segments, segment_bytes): (u32, u32),
        start: Moment,
    ) -> Self {
        let bar = Bar::new(u64::from(segments) * u64::from(segment_bytes));
        let ledger = disk_bytes_per_sec.map(media_share).map(Ledger::new);
        Self { objective, lap_generations: segments.into(), start, bar, ledger }
    }

    /// The estimate of a file that was written in `generation`.
    pub(crate) fn first_estimate(&self, generation: u64, is_promising: bool) -> Reaccess {
        let laps = if is_promising { PROMISING_LAPS } else { UNKNOWN_LAPS };
        Reaccess { mean_ticks: laps * self.lap_generations, used_at_tick: generation }
    }

    fn goodness(&self, file: &File, reaccess: Reaccess, now: Moment) -> f64 {
        Entity::ordinary(self.objective, file.space_bytes(), reaccess.estimate_ticks(now.generation)).by_space
    }

    /// Rates a file as it will be after one lap of the log, like those that set the bar. Otherwise every new file would
    /// look good, and all would be copied.
    fn goodness_after_lap(&self, file: &File, now: Moment) -> f64 {
        self.goodness(file, file.reaccess, Moment { generation: now.generation + self.lap_generations, ..now })
    }

    /// The queue for a file that has just been written. If only space is against it, it gets probation; if bandwidth
    /// is, it goes before all others.
    pub(crate) fn admit(&mut self, file: &File, has_space: bool, now: Moment) -> Queue {
        let goodness = self.goodness_after_lap(file, now);
        let has_earned_space = has_space || self.bar.heights.is_some_and(|bar| goodness > bar.to_enter);
        if has_space {
            // This keeps cleaning from comparing the oldest files only with each other at first.
            self.bar.note(goodness, file.space_bytes());
        }
        match self.reserve(file, has_earned_space, now) {
            false => Queue::Low,
            true if has_earned_space => Queue::Main,
            true => Queue::Probation,
        }
    }

    /// Finds the bandwidth to write `file`, at the cost of worse streams if need be. Those must also make up for the
    /// space that it has not earned.
    fn reserve(&mut self, file: &File, has_earned_space: bool, now: Moment) -> bool {
        let generations_per_sec =
            (now.generation.saturating_sub(self.start.generation) + 1) as f64 / (now.secs - self.start.secs).max(1.0);
        let (Some(ledger), Some(writer)) = (&mut self.ledger, stream(file, true, now)) else { return true };
        ledger.forget(file.id, now.secs);
        let bytes_per_sec = ledger.free_bytes_per_sec(now.secs);
        if bytes_per_sec < writer.media.bytes_per_sec {
            let entity = |stream| entity(self.objective, stream, generations_per_sec);
            let (files, cached): (Vec<_>, Vec<_>) = ledger.active.iter().map(|it| (it.file, entity(it))).unzip();
            let free =
                Resources { space_bytes: if has_earned_space { file.space_bytes() } else { 0.0 }, bytes_per_sec };
            let Some(displaced) = replace(&entity(&writer), free, &cached) else {
                ledger.refuse(file.id);
                return false;
            };
            displaced.into_iter().for_each(|nth| ledger.refuse(files[nth]));
        }
        ledger.start(writer);
        true
    }

    /// A reader is never turned away, but leaves less bandwidth for new files and for copies.
    pub(crate) fn note_read(&mut self, file: &File, now: Moment) {
        if let (Some(ledger), Some(reader)) = (&mut self.ledger, stream(file, false, now)) {
            ledger.forget(file.id, now.secs);
            ledger.start(reader);
        }
    }

    pub(crate) fn keeps(&self, candidate: &Candidate, now: Moment) -> bool {
        let Candidate { file, queue, uses } = candidate;
        let lacks_bandwidth = |(ledger, media): (&Ledger, Media)| {
            ledger.is_refused(file.id) || ledger.free_bytes_per_sec(now.secs) < media.bytes_per_sec
        };
        if *uses == 0 && (*queue == Queue::Low || self.ledger.as_ref().zip(file.media()).is_some_and(lacks_bandwidth)) {
            return false;
        }
        let Some(bar) = self.bar.heights else { return *uses > 0 };
        match (queue, uses) {
            (Queue::Main, _) => self.goodness(file, candidate.reaccess(now), now) > bar.to_stay,
            (_, 0) => self.goodness_after_lap(file, now) > bar.to_enter,
            _ => self.goodness(file, candidate.reaccess(now), now) > bar.to_enter,
        }
    }

    /// This is called once for each file that cleaning has evicted, or has finished copying.
    pub(crate) fn note_decided(&mut self, candidate: &Candidate, now: Moment) {
        if candidate.queue == Queue::Main {
            let goodness = self.goodness(&candidate.file, candidate.reaccess(now), now);
            self.bar.note(goodness, candidate.file.space_bytes());
        }
    }
}

fn stream(file: &File, is_writer: bool, now: Moment) -> Option<Stream> {
    let (media, uses_per_generation) = (file.media()?, 1.0 / file.reaccess.estimate_ticks(now.generation));
    Some(Stream { file: file.id, media, uses_per_generation, is_writer, end_secs: now.secs + media.duration_secs() })
}

fn entity(objective: Objective, stream: &Stream, generations_per_sec: f64) -> Entity {
    let Stream { media, is_writer, .. } = *stream;
    let expected = media.duration_secs() * generations_per_sec * stream.uses_per_generation;
    let needs = Resources { space_bytes: media.size_bytes, bytes_per_sec: media.bytes_per_sec };
    Entity::media(objective, media, needs, if is_writer { expected } else { expected.max(1.0) }, is_writer)
}
