//! The workloads of the paper on resource-based caching.
//!
//! The paper gives the sizes, the bitrates, the mix and the kind of skew. The counts and the rate of requests are ours.

use fastrand::Rng;

use crate::policy::resource::Media;

const FILMS: usize = 100;
const PAGES: usize = 400;
const FILM_REQUESTS: usize = 4000;
const FILM_GAP_SECS: f64 = 10.0;
const PAGES_PER_FILM: usize = 4;
/// The nth most popular object is asked for in proportion to 1 / n^(1 - θ).
const THETA: f64 = 0.2;

#[derive(Debug, Clone, Copy)]
pub(super) struct Object {
    pub size_bytes: f64,
    /// Zero for an ordinary object.
    pub bytes_per_sec: f64,
}

impl Object {
    pub(super) fn media(self) -> Option<Media> {
        (self.bytes_per_sec > 0.0).then_some(Media { size_bytes: self.size_bytes, bytes_per_sec: self.bytes_per_sec })
    }
}

pub(crate) struct Workload {
    pub(super) objects: Vec<Object>,
    /// When, and for which object.
    pub(super) requests: Vec<(f64, usize)>,
}

impl Workload {
    /// Films of 5 MB to 1 GB at 2 to 6 Mb/s. If it is mixed, four requests in five are for pages of 100 KB to 1 MB.
    pub(crate) fn new(seed: u64, is_mixed: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut between = |least: f64, most: f64| least + (most - least) * random.f64();
        let object = |nth| match nth {
            ..FILMS => Object { size_bytes: between(5e6, 1e9), bytes_per_sec: between(2e6, 6e6) / 8.0 },
            _ => Object { size_bytes: between(1e5, 1e6), bytes_per_sec: 0.0 },
        };
        let objects = (0..FILMS + PAGES).map(object).collect();
        let (films, pages, mut now_secs) = (zipf(FILMS), zipf(PAGES), 0.0);
        let per_film = if is_mixed { 1 + PAGES_PER_FILM } else { 1 };
        let request = |_| {
            now_secs -= FILM_GAP_SECS / per_film as f64 * (1.0 - random.f64()).ln();
            let (first, sums) = if random.usize(..per_film) == 0 { (0, &films) } else { (FILMS, &pages) };
            let point = random.f64() * sums[sums.len() - 1];
            (now_secs, first + sums.partition_point(|&sum| sum < point))
        };
        Self { objects, requests: (0..FILM_REQUESTS * per_film).map(request).collect() }
    }
}

/// The running sums of the weights.
fn zipf(count: usize) -> Vec<f64> {
    let add = |sum: &mut f64, rank: usize| {
        *sum += (rank as f64).powf(THETA - 1.0);
        Some(*sum)
    };
    (1..=count).scan(0.0, add).collect()
}
