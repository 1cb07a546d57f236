//! nginx with its cache on hashcachefs and on ext4, under wrk, in a network namespace that has only loopback.

mod popularity;
mod proxy;
mod server;
mod wrk;

use anyhow::{Result, ensure};
use proxy::{Pass, Proxy};
use server::{BODY_BYTES, Network, Nginx};

use crate::hit_ratio::trace::{Request, lru_hit_ratio};
use crate::report::{AtLeast, AtMost, Figure};
use crate::support::objects::sample;
use crate::support::{Bench, MIB, Shape, proactively_reclaimed_pages};

const OBJECTS: u64 = 100_000;
const WARM_REQUESTS: u64 = 60_000;
const MIXED_REQUESTS: u64 = 30_000;
/// In the mixed load, one request in this many is for a new object.
const NEW_OBJECT_PERIOD: usize = 10;
/// Fewer device reads a request than this count as none.
const NOTICEABLE_READS: f64 = 0.001;
/// A body and the header that nginx puts before it, roughly.
const FILE_BYTES: u64 = BODY_BYTES as u64 + 512;
const EVICTING_REQUESTS: u64 = 40_000;
const MIN_STORE_MIB: u64 = 32;

/// The loads of `site` in order: the name, the least share of ext4's rate, and whether all is to come from RAM.
const LOADS: [(&str, f64, bool); 5] = [
    ("stores", 0.4, false),
    ("first hits", 0.6, false),
    ("warm hits, uniform", 0.85, true),
    ("warm hits, Zipf", 0.85, true),
    ("Zipf, a tenth new", 0.65, false),
];

/// The rate, the reply time, the device reads and the FUSE requests.
fn figures_of(load: &str, ours: &[Pass], ext4: &[Pass]) -> [Figure; 4] {
    [
        compare(&format!("{load}: requests a second"), ours, ext4, |pass| pass.per_second),
        compare(&format!("{load}: 99th percentile ms"), ours, ext4, |pass| pass.slow_milliseconds),
        compare(&format!("{load}: device reads a request"), ours, ext4, |pass| pass.device_reads),
        Figure::new(format!("{load}: FUSE requests a request"), &samples(ours, |pass| pass.fuse_requests)),
    ]
}

fn compare(name: &str, ours: &[Pass], ext4: &[Pass], quantity: fn(&Pass) -> f64) -> Figure {
    Figure::beside_ext4(name, &[samples(ours, quantity), samples(ext4, quantity)])
}

fn samples(passes: &[Pass], quantity: fn(&Pass) -> f64) -> Vec<f64> {
    passes.iter().map(quantity).collect()
}

/// A site that fits in the store and in RAM is stored, read once, and then read warm.
pub fn site(bench: &Bench) -> Result<Vec<Figure>> {
    let (count, network) = (bench.count(OBJECTS), Network::loopback_only()?);
    let origin = Nginx::origin(bench, &network)?;
    // The default `--object-size` gives a slot for each 8 KiB, and under half of the slots are to be used.
    let shape = Shape::of_size((count * 32 * 1024).div_ceil(MIB).max(128) * MIB);
    let [our_proxy, ext4_proxy] = Proxy::pair(bench, &network, &origin, shape)?;

    // The two do not take turns, because a machine that reclaims idle pages would take those of the one that waits.
    let ours = run_loads(bench, &our_proxy, count)?;
    let daemon_mib = our_proxy.daemon_mib()?;
    drop(our_proxy);
    let ext4 = run_loads(bench, &ext4_proxy, count)?;

    let mut figures = Vec::new();
    for (nth, (load, of_ext4, is_in_ram)) in LOADS.into_iter().enumerate() {
        let [rate, slow, reads, fuse_requests] = figures_of(load, &ours[nth], &ext4[nth]);
        let reads = if is_in_ram { reads.value_target(AtMost(NOTICEABLE_READS)) } else { reads };
        figures.extend([rate.ratio_target(AtLeast(of_ext4)), slow, reads, fuse_requests]);
    }
    figures.push(Figure::new("peak MiB of the daemon", &[daemon_mib]));
    Ok(figures)
}

/// The passes of each of `LOADS`.
fn run_loads(bench: &Bench, proxy: &Proxy, count: u64) -> Result<[Vec<Pass>; 5]> {
    let runs = bench.arguments.runs.get() as u64;
    // An object is new only once, so each pass takes its own share of the site.
    let in_shares = |seed, hit_ratio| -> Result<Vec<Pass>> {
        let order = sample(count, count, seed);
        order.chunks(count.div_ceil(runs) as usize).map(|share| expect_hit_ratio(proxy, share, hit_ratio)).collect()
    };
    let stores = in_shares(1, 0.0)?;
    let first_hits = in_shares(2, 1.0)?;

    let (mut site, requests) = (WarmSite::new(proxy, count)?, bench.count(WARM_REQUESTS));
    let (mut uniform, mut zipf, mut mixed) = (Vec::new(), Vec::new(), Vec::new());
    for run in 0..runs {
        uniform.push(site.undisturbed(|| expect_hit_ratio(proxy, &popularity::uniform(count, requests, run), 1.0))?);
        zipf.push(site.undisturbed(|| expect_hit_ratio(proxy, &popularity::zipf(count, requests, run), 1.0))?);
    }
    let mut next_new_serial = count;
    for run in 0..runs {
        mixed.push(site.undisturbed(|| {
            let mut serials = popularity::zipf(count, bench.count(MIXED_REQUESTS), run);
            for serial in serials.iter_mut().step_by(NEW_OBJECT_PERIOD) {
                *serial = next_new_serial;
                next_new_serial += 1;
            }
            expect_hit_ratio(proxy, &serials, 1.0 - 1.0 / NEW_OBJECT_PERIOD as f64)
        })?);
    }
    Ok([stores, first_hits, uniform, zipf, mixed])
}

/// A site three times the store, under Zipf's law. hashcachefs evicts on one side, and nginx on the other.
pub fn evicting(bench: &Bench) -> Result<Vec<Figure>> {
    let (count, network) = (bench.count(OBJECTS), Network::loopback_only()?);
    let origin = Nginx::origin(bench, &network)?;
    let size_bytes = (count * FILE_BYTES / 3 / MIB).max(MIN_STORE_MIB) * MIB;
    // With the default `--object-size`, the slots would run out when the store is half empty.
    let shape = Shape { object_bytes: BODY_BYTES as u64, ..Shape::of_size(size_bytes) };
    let proxies = Proxy::pair(bench, &network, &origin, shape)?;
    // These requests are for some 40% of the site, which fills the cache.
    let filling = popularity::zipf(count, count, u64::MAX);
    let runs = 0..bench.arguments.runs.get() as u64;
    let passes: Vec<_> = runs.map(|run| popularity::zipf(count, bench.count(EVICTING_REQUESTS), run)).collect();
    let [ours, ext4] = proxies.map(|proxy| {
        proxy.pass(&filling)?;
        passes.iter().map(|serials| proxy.pass(serials)).collect::<Result<Vec<_>>>()
    });
    let (ours, ext4) = (ours?, ext4?);
    let mut figures = Vec::from(figures_of("Zipf", &ours, &ext4));
    figures.push(compare("hit ratio", &ours, &ext4, |pass| pass.hit_ratio));
    // ext4 may hold far more than `max_size`, so its hit ratio does not say what the room allows.
    let ideal = ideal_hit_ratios(&filling, &passes, size_bytes);
    figures.push(Figure::new("hit ratio", &samples(&ours, |pass| pass.hit_ratio)).beside("ideal LRU", &ideal));
    let name = format!("MiB of disk in use, of {} allowed", size_bytes / MIB);
    figures.push(compare(&name, &ours, &ext4, |pass| pass.disk_mib));
    Ok(figures)
}

/// The hit ratio of each pass for an LRU that has all of `size_bytes` for files.
fn ideal_hit_ratios(filling: &[u64], passes: &[Vec<u64>], size_bytes: u64) -> Vec<f64> {
    let mut requests = Vec::new();
    let mut hits_after = |serials: &[u64]| {
        requests.extend(serials.iter().map(|&serial| Request { serial, len_bytes: FILE_BYTES as usize }));
        lru_hit_ratio(&requests, size_bytes) * requests.len() as f64
    };
    let (mut hits_before, mut ratios) = (hits_after(filling), Vec::new());
    for serials in passes {
        let hits = hits_after(serials);
        ratios.push((hits - hits_before) / serials.len() as f64);
        hits_before = hits;
    }
    ratios
}

/// A pass that was meant to hit, or to miss, must have done so.
fn expect_hit_ratio(proxy: &Proxy, serials: &[u64], expected: f64) -> Result<Pass> {
    let pass = proxy.pass(serials)?;
    // Each pass that stores may end with a request under way on every connection, and those may not be stored.
    let tolerance = 0.002 + 2.0 * wrk::CONNECTIONS as f64 / serials.len() as f64;
    ensure!((pass.hit_ratio - expected).abs() <= tolerance, "the hit ratio was {}, not {expected}", pass.hit_ratio);
    Ok(pass)
}

/// A stored site that is kept in the page cache. Some virtual machines reclaim idle pages with RAM to spare.
struct WarmSite<'a> {
    proxy: &'a Proxy<'a>,
    count: u64,
    /// The machine's count of reclaimed pages when the last reading of the whole site began.
    reclaimed_at_warming: u64,
}

impl<'a> WarmSite<'a> {
    fn new(proxy: &'a Proxy<'a>, count: u64) -> Result<Self> {
        let reclaimed_at_warming = proactively_reclaimed_pages()?;
        proxy.pass(&Vec::from_iter(0..count))?;
        Ok(Self { proxy, count, reclaimed_at_warming })
    }

    /// Repeats a pass that read the device after the machine had reclaimed pages. The second attempt always counts.
    fn undisturbed(&mut self, mut measure: impl FnMut() -> Result<Pass>) -> Result<Pass> {
        let pass = measure()?;
        if pass.device_reads < NOTICEABLE_READS || self.reclaimed_at_warming == proactively_reclaimed_pages()? {
            return Ok(pass);
        }
        eprintln!("a warm pass is repeated, as the machine has reclaimed pages");
        *self = Self::new(self.proxy, self.count)?;
        measure()
    }
}
