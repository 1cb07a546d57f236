//! What one reader of one file is expected to read next.
//!
//! The kernel cuts reads up and adds its own readahead, so requests come as **bursts** of adjacent ones. A **stride** is
//! the distance between the starts of two bursts. A sequential reader makes one burst, and has no stride.

use std::collections::VecDeque;
use std::ops::Range;

use super::covering;

const MAX_STRIDES: usize = 8;
/// One process may serve several sequential readers in turn. Going on with an earlier burst is therefore no jump.
const MAX_EARLIER: usize = 16;
/// Requests are rounded to pages, so one stride shows as several.
const TOLERANCE_BYTES: u64 = 8 << 10;
/// Over a longer burst, the kernel's readahead is at its full size and does the job.
const MAX_BURST_BYTES: u64 = 4 << 20;
/// The thesis's twenty blocks of 512 KiB.
const FIRST_REACH_BYTES: u64 = 10 << 20;
/// The weight of the latest jump in all that is learned.
const LEARNING_RATE: f64 = 0.25;
/// Two known strides in a row pass this. A random reader's hardly ever do.
const MIN_CONFIDENCE: f64 = 0.4;
/// Less likely blocks are not worth a read.
const MIN_CHANCE: f64 = 0.05;
/// The same for those more than one jump ahead, which can still be fetched later.
const MIN_FAR_CHANCE: f64 = 0.5;
/// Makes nearer blocks the more relevant.
const DISCOUNT: f64 = 0.95;

struct Stride {
    bytes: i64,
    weight: f64,
    has_recurred: bool,
}

pub(super) struct Expected {
    pub blocks: Range<u64>,
    pub chance: f64,
}

#[derive(Default)]
pub(super) struct Window {
    burst: Range<u64>,
    earlier: VecDeque<Range<u64>>,
    strides: Vec<Stride>,
    /// The recent share of jumps whose stride was known.
    confidence: f64,
    /// Longer jumps are seeks, but each makes this grow.
    reach_bytes: u64,
    /// How many jumps ahead it looks. It doubles with a known stride, and halves with another.
    depth: u64,
    /// The blocks left of the present burst. The kernel is about to ask for them, so they are kept but not fetched.
    rest: Range<u64>,
    /// The nearest and likeliest first.
    pub expected: Vec<Expected>,
}

impl Window {
    pub(super) fn new(first: Range<u64>) -> Self {
        Self { burst: first, reach_bytes: FIRST_REACH_BYTES, ..Self::default() }
    }

    pub(super) fn note(&mut self, bytes: Range<u64>) {
        if (self.burst.start..=self.burst.end).contains(&bytes.start) {
            self.burst.end = self.burst.end.max(bytes.end);
            return;
        }
        let resumed = self.earlier.iter().position(|burst| burst.end == bytes.start);
        let start = match resumed.and_then(|nth| self.earlier.remove(nth)) {
            Some(burst) => burst.start,
            None => {
                self.learn(bytes.start.wrapping_sub(self.burst.start) as i64);
                bytes.start
            }
        };
        if resumed.is_some() && bytes.end == self.burst.start {
            // Two requests had overtaken each other.
            self.burst.start = start;
        } else {
            self.earlier.truncate(MAX_EARLIER - 1);
            self.earlier.push_front(std::mem::replace(&mut self.burst, start..bytes.end));
        }
    }

    fn learn(&mut self, jump_bytes: i64) {
        self.strides.iter_mut().for_each(|stride| stride.weight *= 1.0 - LEARNING_RATE);
        self.confidence *= 1.0 - LEARNING_RATE;
        if let Some(stride) = self.strides.iter_mut().find(|known| known.bytes.abs_diff(jump_bytes) <= TOLERANCE_BYTES)
        {
            stride.bytes += (jump_bytes - stride.bytes) / 4;
            (stride.weight, stride.has_recurred) = (stride.weight + LEARNING_RATE, true);
            self.confidence += LEARNING_RATE;
            self.depth = self.depth.saturating_mul(2).max(1);
        } else if jump_bytes.unsigned_abs() > self.reach_bytes {
            self.reach_bytes = self.reach_bytes.saturating_mul(2);
        } else {
            self.strides.truncate(MAX_STRIDES - 1);
            self.strides.push(Stride { bytes: jump_bytes, weight: LEARNING_RATE, has_recurred: false });
            self.depth /= 2;
        }
        self.strides.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    }

    /// Works out `expected`, with no more than `most_blocks` in it.
    pub(super) fn predict(&mut self, size_bytes: u64, max_depth: u64, mut most_blocks: u64) {
        self.close();
        self.depth = self.depth.min(max_depth);
        if self.confidence < MIN_CONFIDENCE {
            return;
        }
        let lengths = self.earlier.iter().take(2).chain([&self.burst]).map(|burst| burst.end - burst.start);
        let Some(len_bytes) = lengths.max().filter(|&len_bytes| len_bytes <= MAX_BURST_BYTES) else { return };
        if self.burst.end < self.burst.start + len_bytes {
            self.rest = covering(&(self.burst.end..self.burst.start + len_bytes));
        }
        let total: f64 = self.strides.iter().map(|stride| stride.weight).sum();
        let known = self.strides.iter().filter(|stride| stride.has_recurred);
        let next =
            known.map(|stride| (stride.bytes, stride.weight / total)).filter(|&(_, chance)| chance >= MIN_CHANCE);
        let farther = next.clone().take(1).flat_map(|(bytes, chance)| {
            let steps = (2..=self.depth as i32).map(move |nth| (nth, chance.powi(nth)));
            let likely = steps.take_while(|&(_, chance)| chance >= MIN_FAR_CHANCE);
            likely.map(move |(nth, chance)| (bytes.saturating_mul(nth.into()), chance * DISCOUNT.powi(nth)))
        });
        for (jump_bytes, chance) in next.chain(farther) {
            let Some(start) = self.burst.start.checked_add_signed(jump_bytes).filter(|&start| start < size_bytes)
            else {
                continue;
            };
            let blocks = covering(&(start..size_bytes.min(start + len_bytes)));
            let Some(left) = most_blocks.checked_sub(blocks.end - blocks.start) else { break };
            most_blocks = left;
            self.expected.push(Expected { blocks, chance });
        }
    }

    /// Expects nothing until the next request.
    pub(super) fn close(&mut self) {
        self.expected.clear();
        self.rest = 0..0;
    }

    /// How likely the reader is to come to a block, if that is in the window.
    pub(super) fn chance(&self, number: u64) -> Option<f64> {
        let ahead = || self.expected.iter().find(|expected| expected.blocks.contains(&number));
        self.rest.contains(&number).then_some(1.0).or_else(|| Some(ahead()?.chance))
    }
}
