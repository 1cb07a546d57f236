//! The viewers of one file. One process may serve many, so they are told apart by where they are.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::policy::relevance::Request;

const MAX_NEWCOMERS: usize = 8;
/// Requests overtake each other, and the page cache answers some. A viewer's next one may start this far off.
const BEHIND_BYTES: u64 = 2 << 20;
const AHEAD_BYTES: u64 = 8 << 20;
/// A viewer has left once it has had the time to play the kernel's readahead, and this much more.
const PATIENCE_SECS: f64 = 5.0;
const READ_AHEAD_BYTES: f64 = (2 << 20) as f64;
/// A viewer is dropped after this long, however low the bitrate. A file without viewers is remembered as long.
const LONGEST_ABSENCE: Duration = Duration::from_secs(600);

pub(super) struct Viewer {
    reader: u32,
    /// The end of its last request.
    pub position: u64,
    last: Duration,
    /// Where it would be if it had asked for no byte twice.
    removed: u64,
    /// Whether the interval from it to the next viewer is chosen.
    pub is_served: bool,
}

#[derive(Default)]
pub(super) struct Film {
    pub size_bytes: u64,
    pub bytes_per_sec: f64,
    /// By position.
    pub viewers: Vec<Viewer>,
    /// Requests that belong to no viewer yet. Whoever continues one becomes a viewer.
    newcomers: VecDeque<Range<u64>>,
    pub last: Duration,
    last_arrival: Option<Duration>,
    /// A weighted mean of the times between arrivals.
    between_secs: Option<f64>,
    pub is_whole: bool,
    /// What has been read since it was chosen whole.
    pub loaded_bytes: u64,
}

impl Film {
    /// Returns whether a viewer has arrived.
    pub(super) fn note(&mut self, request: &Request, bitrate: u64, has_room: bool) -> bool {
        let Request { reader, ref bytes, size_bytes, now, .. } = *request;
        (self.size_bytes, self.bytes_per_sec, self.last) = (size_bytes, bitrate as f64 / 8.0, now);
        self.loaded_bytes = if self.is_whole { self.loaded_bytes.saturating_add(bytes.end - bytes.start) } else { 0 };
        let newcomer = self.newcomers.iter().position(|lone| lone.end == bytes.start);
        let known = self.find(reader, bytes.start, newcomer.is_none());
        match (known, newcomer) {
            (Some(nth), _) => {
                let viewer = &mut self.viewers[nth];
                (viewer.reader, viewer.position, viewer.last) = (reader, viewer.position.max(bytes.end), now);
                viewer.removed = (viewer.removed + (bytes.end - bytes.start))
                    .clamp(viewer.position.saturating_sub(BEHIND_BYTES), viewer.position + BEHIND_BYTES);
            }
            (None, Some(nth)) if has_room => {
                self.newcomers.remove(nth);
                // Its next request may have overtaken this one.
                let next = self.newcomers.iter().position(|lone| lone.start == bytes.end);
                let position = next.and_then(|nth| self.newcomers.remove(nth)).map_or(bytes.end, |lone| lone.end);
                self.viewers.push(Viewer { reader, position, last: now, removed: position, is_served: false });
                self.note_arrival(now);
            }
            (None, _) => {
                self.newcomers.truncate(MAX_NEWCOMERS - 1);
                self.newcomers.push_front(bytes.clone());
                return false;
            }
        }
        self.viewers.sort_by_key(|viewer| viewer.position);
        known.is_none()
    }

    fn find(&self, reader: u32, start: u64, may_be_off: bool) -> Option<usize> {
        let is_near = |viewer: &Viewer| {
            (viewer.position.saturating_sub(BEHIND_BYTES)..viewer.position + AHEAD_BYTES).contains(&start)
        };
        // Only a new viewer asks for the first byte.
        let may_be_off = may_be_off && start > 0;
        let fits =
            |viewer: &Viewer| viewer.position == start || may_be_off && viewer.reader == reader && is_near(viewer);
        let fitting = self.viewers.iter().enumerate().filter(|(_, viewer)| fits(viewer));
        fitting.min_by_key(|(_, viewer)| (viewer.reader != reader, viewer.position.abs_diff(start))).map(|(nth, _)| nth)
    }

    fn note_arrival(&mut self, now: Duration) {
        if let Some(secs) = self.last_arrival.replace(now).map(|last| now.abs_diff(last).as_secs_f64()) {
            self.between_secs = Some(self.between_secs.map_or(secs, |mean| mean.midpoint(secs)));
        }
    }

    /// Drops the viewers who have left, and returns whether the file is worth remembering.
    pub(super) fn age(&mut self, now: Duration) -> bool {
        let timeout_secs = (PATIENCE_SECS + READ_AHEAD_BYTES / self.bytes_per_sec).min(LONGEST_ABSENCE.as_secs_f64());
        // One who has reached the end still bounds the interval behind it.
        let mut is_followed = false;
        self.viewers.retain(|viewer| {
            let has_ended = viewer.position >= self.size_bytes;
            let stays = if has_ended { is_followed } else { now.abs_diff(viewer.last).as_secs_f64() < timeout_secs };
            is_followed = stays && !has_ended && viewer.is_served;
            stays
        });
        now.abs_diff(self.last) < LONGEST_ABSENCE
    }

    /// The viewers who have not reached the end.
    pub(super) fn watching(&self) -> usize {
        self.viewers.partition_point(|viewer| viewer.position < self.size_bytes)
    }

    /// The expected time between viewers, once there have been two.
    pub(super) fn reaccess_secs(&self, now: Duration) -> Option<f64> {
        Some(self.between_secs?.max(now.abs_diff(self.last_arrival?).as_secs_f64()))
    }

    /// The size of the interval that the `nth` viewer would read.
    pub(super) fn gap_bytes(&self, nth: usize) -> u64 {
        self.viewers[nth + 1].position - self.viewers[nth].position
    }

    /// Whether a viewer that has been asking twice has just been given any of `bytes`. That happens when the kernel is so
    /// short of RAM that it drops its read-ahead unread.
    pub(super) fn may_repeat(&self, bytes: &Range<u64>) -> bool {
        let watching = &self.viewers[..self.watching()];
        let ahead = &watching[watching.partition_point(|viewer| viewer.position <= bytes.start)..];
        let mut near = ahead.iter().take_while(|viewer| viewer.position < bytes.end + BEHIND_BYTES);
        near.any(|viewer| viewer.removed > viewer.position)
    }

    pub(super) fn keeps(&self, bytes: &Range<u64>) -> bool {
        let first = self.viewers.partition_point(|viewer| viewer.position <= bytes.start).saturating_sub(1);
        let mut pairs = self.viewers[first..].windows(2).take_while(|pair| pair[0].position < bytes.end);
        self.is_whole || pairs.any(|pair| pair[0].is_served)
    }
}
