//! Peers that each fetch a share of a file's blocks from us, as in the thesis, against its three baselines.

use std::time::Duration;

use fastrand::Rng;

use super::{BLOCK_BYTES, Block, Blocks, Request};
use crate::policy::streams::Limits;
use crate::policy::streams::workload::{Row, zipf};

/// The thesis's, as are the sizes of the cache.
const FILE_BLOCKS: u64 = 515;
const CACHE_BLOCKS: [usize; 2] = [102, 204];
const PEERS: u32 = 400;
const DEPTH: u64 = 8;
/// Each peer asks for one block in this time.
const STEP: Duration = Duration::from_secs(1);

/// A name, the number of files, and how many peers are served at once.
const SCENES: [(&str, u64, usize); 3] =
    [("one file, 4 peers", 1, 4), ("100 files, 10 peers", 100, 10), ("100 files, 40 peers", 100, 40)];

/// A peer has two to eight sources, of which we are one. One in two has sources whose speeds vary.
struct Peer {
    id: u32,
    next: Block,
    stride: u64,
    is_steady: bool,
}

fn requests(seed: u64, files: u64, at_once: usize) -> Vec<Request> {
    let (mut rng, mut requests, mut now) = (Rng::with_seed(seed), Vec::new(), Duration::ZERO);
    let (mut waiting, mut peers) = (0..PEERS, Vec::new());
    while !waiting.is_empty() || !peers.is_empty() {
        if let Some(id) = (peers.len() < at_once).then(|| waiting.next()).flatten() {
            let next = Block { file: zipf(&mut rng, files), number: rng.u64(..8) };
            peers.push(Peer { id, next, stride: rng.u64(2..=8), is_steady: rng.bool() });
        }
        for peer in &mut peers {
            let (file, bytes, size_bytes) = (peer.next.file, peer.next.bytes(), FILE_BLOCKS * BLOCK_BYTES);
            requests.push(Request { file, reader: peer.id, bytes, size_bytes, bitrate: None, now });
            peer.next.number += peer.stride + if peer.is_steady { 0 } else { rng.u64(..3) };
            // Now and then a viewer seeks.
            if rng.u32(..200) == 0 {
                peer.next.number = rng.u64(..FILE_BLOCKS);
            }
        }
        peers.retain(|peer| peer.next.number < FILE_BLOCKS);
        now += STEP;
    }
    requests
}

fn block_of(request: &Request) -> Block {
    Block { file: request.file, number: request.bytes.start / BLOCK_BYTES }
}

/// The hits, and the blocks read from the disk.
fn relevance(requests: &[Request], capacity: usize) -> (usize, usize) {
    let space_bytes = capacity as u64 * BLOCK_BYTES;
    let mut blocks = Blocks::new(Limits { space_bytes, bytes_per_sec: f64::INFINITY, forms_runs: true });
    let (mut hits, mut prefetched) = (0, 0);
    for step in requests.chunk_by(|a, b| a.now == b.now) {
        blocks.review(step[0].now);
        for request in step {
            blocks.note(request, DEPTH);
            hits += usize::from(blocks.slot(block_of(request)).is_some());
            blocks.pass(block_of(request));
            prefetched += std::iter::from_fn(|| blocks.next_prefetch(1)).count();
        }
    }
    (hits, requests.len() - hits + prefetched)
}

struct Held {
    block: Block,
    uses: u64,
    last: usize,
}

/// The same for a cache that fetches nothing ahead, and evicts the block with the lowest `rank`.
fn baseline(requests: &[Request], capacity: usize, mut rank: impl FnMut(&Held) -> (u64, usize)) -> (usize, usize) {
    let (mut cache, mut hits) = (Vec::<Held>::new(), 0);
    for (last, block) in requests.iter().map(block_of).enumerate() {
        if let Some(held) = cache.iter_mut().find(|held| held.block == block) {
            (held.uses, held.last, hits) = (held.uses + 1, last, hits + 1);
            continue;
        }
        if cache.len() == capacity {
            cache.swap_remove((0..capacity).min_by_key(|&nth| rank(&cache[nth])).unwrap_or(0));
        }
        cache.push(Held { block, uses: 1, last });
    }
    (hits, requests.len() - hits)
}

pub(super) fn compare(seed: u64, (scene, files, at_once): (&str, u64, usize), capacity: usize) -> [Row; 4] {
    let (requests, mut rng) = (requests(seed, files, at_once), Rng::with_seed(seed));
    let outcomes = [
        ("relevance", relevance(&requests, capacity)),
        ("lru", baseline(&requests, capacity, |held| (0, held.last))),
        ("lfu", baseline(&requests, capacity, |held| (held.uses, held.last))),
        ("random", baseline(&requests, capacity, |_| (rng.u64(..), 0))),
    ];
    outcomes.map(|(policy, (hits, reads))| {
        Row::new(format!("{scene}, {capacity} blocks"), policy, requests.len(), hits, reads)
    })
}

pub(crate) fn strided_peers(seed: u64) -> Vec<Row> {
    SCENES.into_iter().flat_map(|scene| CACHE_BLOCKS.map(|capacity| compare(seed, scene, capacity))).flatten().collect()
}
