//! Reads of small files, hot and cold.

use anyhow::Result;

use crate::report::{AtLeast, AtMost, Figure};
use crate::support::objects::{OBJECT_BYTES, Objects, sample};
use crate::support::timing::{RUN, for_each, rate_over, repeat_for};
use crate::support::{Bench, Contender, Shape, Site};

const HOT_OBJECTS: u64 = 1000;
const COLD_OBJECTS: u64 = 100_000;
const COLD_BYTES: usize = 3072;

fn filled(bench: &Bench, count: u64) -> Result<[(Objects, Site<'_>); 3]> {
    Site::all(bench, Shape::holding(count, OBJECT_BYTES), |site| {
        let objects = Objects::spread(site.root(), OBJECT_BYTES)?;
        for_each(0..count, |serial, _| objects.write(serial))?;
        Ok(objects)
    })
}

pub fn hot(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(HOT_OBJECTS);
    let [rates] = bench.interleave(filled(bench, count)?, |(objects, _), _| {
        let check = |serial, buffer: &mut _| objects.check(serial, buffer);
        // The first read of a file makes the kernel ask for its attributes at the second.
        (0..2).try_for_each(|_| for_each(0..count, check))?;
        let (reads, seconds) = repeat_for(bench.duration(RUN), 1, count, check)?;
        Ok([reads / seconds])
    })?;
    Ok(Figure::of_contenders("opens, reads and closes a second", &rates, AtLeast(0.75)).into())
}

/// Every object of a site in nginx's layout is read once, in a random order, with nothing cached at the start.
pub fn cold(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(COLD_OBJECTS);
    let [ours, ext4] = Contender::ON_DISK.map(|contender| {
        let site = Site::new(bench, contender, Shape::holding(count, OBJECT_BYTES))?;
        let objects = Objects::in_levels(site.root(), COLD_BYTES)?;
        for_each(0..count, |serial, _| objects.write(serial))?;
        site.settle()?;
        anyhow::Ok((objects, site))
    });
    let [rates, reads] = bench.interleave([ours?, ext4?], |(objects, site), run| {
        let order = sample(count, count, run);
        site.make_cold()?;
        let (rate, traffic) = site.counting(|| rate_over(&order, |serial, buffer| objects.check(serial, buffer)))?;
        Ok([rate, traffic.reads as f64 / order.len() as f64])
    })?;
    Ok(vec![
        Figure::beside_ext4("reads a second, 4 threads", &rates).ratio_target(AtLeast(0.8)),
        Figure::beside_ext4("device reads a hit", &reads).value_target(AtMost(1.05)),
    ])
}
