use super::media::{self, Policy, Workload};
use super::*;

const MIB: u64 = 1 << 20;

fn play(retention: Retention, objective: Objective, size_bytes: u64, requests: &[(u64, u64)]) -> Tally {
    let mut replay = Replay::new(retention, objective, size_bytes, 8192).unwrap();
    requests.iter().for_each(|&(key, size_bytes)| replay.request(Id::new(&key.to_le_bytes(), size_bytes), size_bytes));
    replay.tally
}

#[test]
fn lru_is_exact() {
    // The hits are the second 1, the third 1 and the last 2. An object that cannot fit displaces nothing.
    let requests = [(1, 4), (2, 4), (1, 4), (3, 4), (9, 11), (1, 4), (2, 4), (2, 5), (2, 4)];
    let tally = play(Retention::Lru, Objective::Hits, 10, &requests);
    assert_eq!([tally.requests, tally.hits, tally.bytes, tally.hit_bytes], [9.0, 3.0, 44.0, 12.0]);
}

#[test]
fn any_sizes_can_be_played_to_any_store() {
    let mut random = fastrand::Rng::with_seed(1);
    let sizes: Vec<u64> = (0..300).map(|_| random.u64(..) >> random.u32(36..64)).chain([0, u64::MAX]).collect();
    let requests: Vec<_> = (0..800).map(|_| random.usize(..sizes.len())).map(|key| (key as u64, sizes[key])).collect();
    for retention in [Retention::S3Fifo, Retention::Fifo, Retention::Lru, Retention::Resource] {
        let hits = [1, MIB, 32 * MIB, 64 << 40].map(|bytes| play(retention, Objective::Hits, bytes, &requests).hits);
        assert!(hits.is_sorted() && hits[0] < hits[3], "{retention:?}: {hits:?}");
    }
}

#[test]
fn the_objective_of_hits_gets_more_hits() {
    let mut random = fastrand::Rng::with_seed(1);
    let keys = (0..6000).map(|_| random.u64(..1000));
    let requests: Vec<_> = keys.map(|key| (key, if key % 2 == 0 { 2 << 10 } else { 300 << 10 })).collect();
    let [hits, bytes] =
        [Objective::Hits, Objective::Bytes].map(|it| play(Retention::Resource, it, 32 * MIB, &requests));
    assert!(hits.hit_ratio() > bytes.hit_ratio() + 0.1, "{hits:?} against {bytes:?}");
}

#[test]
fn slots_limit_small_objects() {
    let twice = |count: u64| (0..2 * count).map(|nth| (nth % count, 100)).collect::<Vec<_>>();
    assert_eq!(play(Retention::Fifo, Objective::Hits, 32 * MIB, &twice(2000)).hits, 2000.0);
    assert!(play(Retention::Fifo, Objective::Hits, 32 * MIB, &twice(8000)).hits < 4096.0);
}

#[test]
fn under_a_bandwidth_limit_resource_beats_the_baselines_and_runs_beat_intervals() {
    let workload = Workload::new(1, false);
    let ratio =
        |policy, size_bytes, rate| media::run(&workload, policy, Objective::Bytes, size_bytes, rate).byte_hit_ratio();
    let resource = ratio(Policy::Resource, 4 << 30, 8 * MIB);
    for baseline in [Policy::Frequency, Policy::Lru2] {
        assert!(resource > 1.2 * ratio(baseline, 4 << 30, 8 * MIB), "{baseline:?}");
    }
    assert!(ratio(Policy::Resource, 4 << 30, 32 * MIB) > ratio(Policy::Intervals, 4 << 30, 32 * MIB));
    // No policy serves more than the disk can: the workload asks for about 50 MB a second.
    assert!(resource < 8.0 / 40.0, "{resource}");
}
