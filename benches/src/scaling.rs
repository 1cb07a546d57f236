//! Whether an operation costs more in a fuller store. All the names are in one directory.

use anyhow::Result;
use hashcachefs::Attributes;

use crate::report::{AtMost, Figure};
use crate::support::objects::sample;
use crate::support::timing::{for_each, rate_over, seconds};
use crate::support::{Bench, Store};

const FEWEST: u64 = 100_000;
const OPERATIONS: u64 = 5000;
const HITS: u64 = 1200;
/// Tiny objects share blocks. After more hits than this, the smaller store would serve many from a block already read.
const HITS_PER_MOUNT: usize = 300;
/// The most that still counts as flat.
const FLAT: f64 = 1.25;

pub fn million(bench: &Bench) -> Result<Vec<Figure>> {
    measure(bench, 1_000_000)
}

pub fn ten_million(bench: &Bench) -> Result<Vec<Figure>> {
    measure(bench, 10_000_000)
}

fn measure(bench: &Bench, most: u64) -> Result<Vec<Figure>> {
    let [most, fewest, operations] = [most, FEWEST, OPERATIONS].map(|count| bench.count(count));
    let filled = |count| Store::of_tiny(bench, count, |_| Attributes::new()).map(|store| (count, store));
    let samples = bench.interleave([filled(most)?, filled(fewest)?], |(count, store), run| {
        let [hit, reads] = cold_hits(store, &sample(*count, bench.count(HITS), run))?;
        let (objects, new) = (store.tiny_objects(), *count + run * operations..*count + (run + 1) * operations);
        let missing = seconds(|| for_each(new.clone(), |serial, _| objects.check_absent(serial)))?;
        let storing = seconds(|| for_each(new, |serial, _| objects.store(serial)).and_then(|()| store.mount.sync()))?;
        Ok([hit, reads, missing * 1e6 / operations as f64, storing * 1e6 / operations as f64])
    })?;
    let names = ["µs a cold hit", "device reads a cold hit", "µs a miss", "µs a durable store"];
    let figures = names.into_iter().zip(samples).map(|(name, [large, small])| {
        let figure = Figure::new(format!("{name}, {most} objects"), &large);
        figure.beside(format!("{fewest} objects"), &small).ratio_target(AtMost(FLAT))
    });
    Ok(figures.collect())
}

/// The microseconds and the device reads for each.
fn cold_hits(store: &mut Store, serials: &[u64]) -> Result<[f64; 2]> {
    let (objects, mut seconds, mut reads) = (store.tiny_objects(), 0.0, 0);
    for some in serials.chunks(HITS_PER_MOUNT) {
        store.make_cold()?;
        let before = store.disk.traffic()?;
        seconds += some.len() as f64 / rate_over(some, |serial, buffer| objects.check(serial, buffer))?;
        reads += store.disk.traffic_since(before)?.reads;
    }
    Ok([seconds * 1e6, reads as f64].map(|total| total / serials.len() as f64))
}
