//! Reads of small files, hot and cold.

use anyhow::Result;

use crate::report::{AtLeast, AtMost, Figure};
use crate::support::objects::{OBJECT_BYTES, Objects, sample};
use crate::support::timing::{RUN, for_each, rate_over, repeat_for};
use crate::support::{Bench, Shape, Site};

const HOT_OBJECTS: u64 = 1000;
const COLD_OBJECTS: u64 = 20_000;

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

/// Every object is read once, in a random order.
pub fn cold(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(COLD_OBJECTS);
    let [rates, [ours, ext4, _]] = bench.interleave(filled(bench, count)?, |(objects, site), run| {
        let order = sample(count, count, run);
        site.make_cold()?;
        let (rate, traffic) = site.counting(|| rate_over(&order, |serial, buffer| objects.check(serial, buffer)))?;
        Ok([rate, traffic.reads as f64 / count as f64])
    })?;
    let mut figures = Vec::from(Figure::of_contenders("reads a second, 4 threads", &rates, AtLeast(1.0)));
    figures.push(Figure::new("device reads a hit", &ours).beside("ext4", &ext4).value_target(AtMost(1.05)));
    Ok(figures)
}
