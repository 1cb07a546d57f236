//! Which objects the clients ask for.

use fastrand::Rng;

use crate::support::objects::sample;

const ZIPF_EXPONENT: f64 = 0.8;

pub fn uniform(objects: u64, requests: u64, seed: u64) -> Vec<u64> {
    let mut random = Rng::with_seed(seed);
    (0..requests).map(|_| random.u64(..objects)).collect()
}

/// The same objects are popular whatever the seed, and their ranks have nothing to do with their numbers.
pub fn zipf(objects: u64, requests: u64, seed: u64) -> Vec<u64> {
    let by_rank = sample(objects, objects, 0);
    let (mut cumulative, mut total) = (Vec::new(), 0.0);
    for rank in 1..=objects {
        total += (rank as f64).powf(-ZIPF_EXPONENT);
        cumulative.push(total);
    }
    let mut random = Rng::with_seed(seed);
    let draw = |_| {
        let point = random.f64() * total;
        by_rank[cumulative.partition_point(|&sum| sum < point)]
    };
    (0..requests).map(draw).collect()
}
