use super::readers::{MAX_READERS, TIMEOUT};
use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// A cache whose prefetches take no time.
struct Trial {
    blocks: Blocks,
    prefetched: u64,
    now: Duration,
}

impl Trial {
    fn new(slots: u64) -> Self {
        let limits = Limits { space_bytes: slots * BLOCK_BYTES, bytes_per_sec: 1e9, forms_runs: true };
        Self { blocks: Blocks::new(limits), prefetched: 0, now: Duration::ZERO }
    }

    /// Returns whether it was a hit.
    fn read(&mut self, file: u64, reader: u32, start: u64, len_bytes: u64) -> bool {
        let bytes = start..start + len_bytes;
        let blocks = covering(&bytes).map(|number| Block { file, number });
        self.blocks.note(&Request { file, reader, bytes, size_bytes: 1 << 40, bitrate: None, now: self.now }, 8);
        let is_hit = blocks.clone().all(|block| self.blocks.slot(block).is_some());
        blocks.for_each(|block| self.blocks.pass(block));
        while let Some((_, fetched)) = self.blocks.next_prefetch(16) {
            self.prefetched += fetched.end - fetched.start;
        }
        is_hit
    }

    fn misses(&mut self, starts: impl IntoIterator<Item = u64>, len_bytes: u64) -> usize {
        starts.into_iter().filter(|&start| !self.read(1, 1, start, len_bytes)).count()
    }
}

#[test]
fn a_stride_is_learned_in_four_requests() {
    assert_eq!(Trial::new(64).misses((0..100).map(|nth| nth * MIB), 128 * KIB), 4);
    assert_eq!(Trial::new(64).misses((0..100).rev().map(|nth| nth * MIB), 4 * KIB), 4);
}

#[test]
fn a_stride_that_is_rounded_to_pages_is_one_stride() {
    assert!(Trial::new(64).misses((0..100).map(|nth| nth * 1_000_000 / 4096 * 4096), 20 * KIB) <= 8);
}

#[test]
fn a_burst_of_requests_is_fetched_as_one() {
    let starts = (0..50).flat_map(|nth| (0..4).map(move |part| nth * 2 * MIB + part * 32 * KIB));
    assert_eq!(Trial::new(64).misses(starts, 32 * KIB), 4 * 4);
}

#[test]
fn the_window_grows_to_reach_a_long_stride() {
    assert_eq!(Trial::new(64).misses((0..100).map(|nth| nth * 70 * MIB), 64 * KIB), 3 + 4);
}

#[test]
fn nothing_is_fetched_for_sequential_readers() {
    let plain: Vec<_> = (0..300).collect();
    let overtaking = plain.chunks(3).flat_map(|three| [three[0], three[2], three[1]]).collect();
    let in_turn = (0..100).flat_map(|nth| [nth, 200 + nth, 400 + nth]).collect();
    for order in [plain, overtaking, in_turn] {
        let mut trial = Trial::new(64);
        trial.misses(order.iter().map(|nth| nth * 128 * KIB), 128 * KIB);
        assert_eq!(trial.prefetched, 0, "{order:?}");
    }
}

#[test]
fn it_backs_off_when_a_reader_turns_random() {
    let (mut trial, mut rng) = (Trial::new(64), fastrand::Rng::with_seed(1));
    trial.misses((0..50).map(|nth| nth * MIB), 64 * KIB);
    trial.misses((0..4).map(|_| rng.u64(..1000) * 64 * KIB), 64 * KIB);
    let before = trial.prefetched;
    trial.misses((0..1000).map(|_| rng.u64(..1000) * 64 * KIB), 64 * KIB);
    assert!(before >= 46 && trial.prefetched - before < 10, "{before} and then {}", trial.prefetched);
}

#[test]
fn a_reader_that_stays_away_loses_its_blocks() {
    let mut trial = Trial::new(64);
    trial.misses((0..10).map(|nth| nth * MIB), 64 * KIB);
    let slot = trial.blocks.slot(Block { file: 1, number: 10 * MIB / BLOCK_BYTES }).unwrap();
    trial.blocks.review(TIMEOUT / 2);
    assert!(trial.blocks.is_awaited(slot) && !trial.blocks.clear_if_unwanted());
    trial.blocks.review(TIMEOUT);
    assert!(!trial.blocks.is_awaited(slot) && trial.blocks.clear_if_unwanted());
}

#[test]
fn demand_nearness_popularity_and_liveness_each_count() {
    let mut trial = Trial::new(256);
    for (file, reader, first) in [(1, 1, 10), (1, 2, 10), (2, 1, 0), (3, 1, 10)] {
        (first..30).for_each(|nth| _ = trial.read(file, reader, nth * MIB, 64 * KIB));
    }
    trial.blocks.review(Duration::ZERO);
    let of = |trial: &Trial, file, mib| trial.blocks.demand.relevance(Block { file, number: mib * MIB / BLOCK_BYTES });
    let falling =
        [of(&trial, 1, 30), of(&trial, 2, 30), of(&trial, 3, 30), of(&trial, 3, 33), WANTED, of(&trial, 1, 0)];
    assert!(falling.is_sorted_by(|a, b| a > b) && falling[0] > 1.5 * falling[1], "{falling:?}");
    trial.blocks.review(TIMEOUT / 2);
    assert!(of(&trial, 3, 30) < falling[3]);
}

#[test]
fn state_is_bounded() {
    let mut trial = Trial::new(600);
    for id in 0..2 * MAX_READERS as u32 {
        (0..5).for_each(|nth| _ = trial.read(id.into(), id, nth * MIB, 4 * KIB));
    }
    trial.blocks.review(Duration::ZERO);
    assert_eq!(trial.blocks.demand.readers.count(), MAX_READERS);
    assert_eq!(trial.blocks.slots.owner(600), None);
}

#[test]
fn relevance_is_far_above_the_baselines_on_strided_peers() {
    let [ours, baselines @ ..] = workload::compare(1, ("", 100, 10), 102);
    assert!(ours.hit_ratio > 0.7 && baselines.iter().all(|row| row.hit_ratio < 0.2), "{ours:?} {baselines:?}");
}
