//! Viewers who come at random to films of Zipf popularity: runs against intervals, in a cache of limited bandwidth.

use std::time::Duration;

use fastrand::Rng;
use serde::Serialize;

use super::Limits;
use crate::policy::relevance::{BLOCK_BYTES, Block, Blocks, Request};

/// Each is played at one block a second, by about 110 viewers in all.
const FILMS: u64 = 20;
const ARRIVALS_PER_SEC: f64 = 0.25;
const SECS: u64 = 3000;
const REVIEW_SECS: u64 = 5;
/// The cache's size as a percentage of all films, and its bandwidth in streams. No film fits in 3%.
const SCENES: [(u64, u64); 6] = [(3, 15), (3, 30), (3, 240), (10, 30), (10, 60), (10, 240)];

/// How one policy did in one scene.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Row {
    pub scene: String,
    pub policy: &'static str,
    /// The share of the requested blocks that were in RAM.
    pub hit_ratio: f64,
    /// Blocks read from the disk for each one requested, prefetches included.
    pub disk_reads: f64,
}

impl Row {
    pub(crate) fn new(scene: String, policy: &'static str, requests: usize, hits: usize, reads: usize) -> Self {
        Self { scene, policy, hit_ratio: hits as f64 / requests as f64, disk_reads: reads as f64 / requests as f64 }
    }
}

/// A rank below `count`, with a chance of one over the rank.
pub(crate) fn zipf(rng: &mut Rng, count: u64) -> u64 {
    let share = |rank: u64| 1.0 / (rank + 1) as f64;
    let mut left = rng.f64() * (0..count).map(share).sum::<f64>();
    let found = (0..count).find(|&rank| {
        left -= share(rank);
        left < 0.0
    });
    found.unwrap_or(0)
}

fn film_blocks(film: u64) -> u64 {
    300 + film * 97 % 300
}

/// The requests and the hits. A hit or a write that the second has no bandwidth left for does not happen.
fn play(seed: u64, secs: u64, limits: Limits) -> (usize, usize) {
    let (mut rng, mut blocks, mut viewers) = (Rng::with_seed(seed), Blocks::new(limits), Vec::new());
    let (mut requests, mut hits) = (0, 0);
    for second in 0..secs {
        let (now, mut transfers) = (Duration::from_secs(second), 0..limits.bytes_per_sec as u64 / BLOCK_BYTES);
        if rng.f64() < ARRIVALS_PER_SEC {
            viewers.push((second as u32, Block { file: zipf(&mut rng, FILMS), number: 0 }));
        }
        if second.is_multiple_of(REVIEW_SECS) {
            blocks.review(now);
        }
        for &mut (reader, ref mut block) in &mut viewers {
            let (file, size_bytes) = (block.file, film_blocks(block.file) * BLOCK_BYTES);
            blocks.note(
                &Request { file, reader, bytes: block.bytes(), size_bytes, bitrate: Some(8 * BLOCK_BYTES), now },
                0,
            );
            if blocks.slot(*block).is_some() {
                hits += usize::from(transfers.next().is_some());
                blocks.pass(*block);
            } else if blocks.keeps(*block) && transfers.next().is_some() {
                blocks.place(*block);
            }
            (requests, block.number) = (requests + 1, block.number + 1);
        }
        viewers.retain(|(_, block)| block.number < film_blocks(block.file));
    }
    (requests, hits)
}

pub(super) fn compare(seed: u64, secs: u64, (percent, streams): (u64, u64)) -> [Row; 2] {
    let space_bytes = (0..FILMS).map(film_blocks).sum::<u64>() * percent / 100 * BLOCK_BYTES;
    [("runs", true), ("intervals", false)].map(|(policy, forms_runs)| {
        let (requests, hits) =
            play(seed, secs, Limits { space_bytes, bytes_per_sec: (streams * BLOCK_BYTES) as f64, forms_runs });
        Row::new(format!("{percent}% of the films, {streams} streams"), policy, requests, hits, requests - hits)
    })
}

pub(crate) fn staggered_viewers(seed: u64) -> Vec<Row> {
    SCENES.into_iter().flat_map(|scene| compare(seed, SECS, scene)).collect()
}
