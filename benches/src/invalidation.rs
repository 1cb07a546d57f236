//! What tags and TTLs cost, and how fast a tag removes its files.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hashcachefs::Attributes;
use xattr::FileExt;

use crate::report::{AtLeast, AtMost, Figure};
use crate::support::objects::{Objects, TINY_BYTES, contents, sample};
use crate::support::timing::{for_each, rate_over, seconds};
use crate::support::{Bench, Disk, MIB, Mount, Shape, Store, median, memory_bytes};

const DEPENDENTS: u64 = 100_000;
/// The kernel must be told to drop the dependents that it holds. This many stand for a cache that is mostly cold.
const HOT_DEPENDENTS: u64 = 1000;
const MILLION: u64 = 1_000_000;
const FEW: u64 = 10_000;
const PER_TAG: u64 = 100;
const PURGES_PER_RUN: u64 = 5;
const UNTAGGED: u64 = 100_000;
const READS: u64 = 10_000;
const DAY: Duration = Duration::from_secs(24 * 3600);

/// As `hashcachefs purge --tag` does. Returns the milliseconds until the command holds, and until its files are counted.
pub fn purge_tag(mount: &Mount, tag: u64, expected: u64) -> Result<[f64; 2]> {
    let started = Instant::now();
    let mut control = File::options().write(true).open(mount.path(".hashcache/control"))?;
    control.write_all(format!("changed tag-{tag}\n").as_bytes())?;
    let holding = started.elapsed();
    let removed = control.get_xattr("user.cache.removed")?.context("the control file has no count")?;
    let counting = started.elapsed();
    let removed: u64 = str::from_utf8(&removed)?.trim().parse()?;
    ensure!(removed == expected, "the purge removed {removed} files instead of {expected}");
    Ok([holding, counting].map(|duration| duration.as_secs_f64() * 1e3))
}

/// Each tag has `PER_TAG` objects from all over the store, and the TTLs are spread over a day.
fn tagged(serial: u64, count: u64) -> Attributes {
    let ttl = DAY + Duration::from_secs(serial % DAY.as_secs());
    Attributes::new().ttl(ttl).depends_on(format!("tag-{}", serial % (count / PER_TAG)))
}

fn whole_tags(count: u64) -> u64 {
    count.next_multiple_of(PER_TAG)
}

pub fn dependents(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(DEPENDENTS);
    let held_counts = [bench.count(HOT_DEPENDENTS), count];
    // The third contender is ext4.
    let [holding, sweeping] =
        bench.interleave([Some(held_counts[0]), Some(held_counts[1]), None], |&mut held, run| {
            let Some(held) = held else { return Ok([unlink_milliseconds(bench, count)?; 2]) };
            let store = Store::of_tiny(bench, count, |_| Attributes::new().depends_on("tag-0"))?;
            let (objects, hot) = (store.tiny_objects(), sample(count, held, run));
            rate_over(&hot, |serial, buffer| objects.check(serial, buffer))?;
            let milliseconds = purge_tag(&store.mount, 0, count)?;
            rate_over(&hot[..held_counts[0] as usize], |serial, _| objects.check_absent(serial))?;
            Ok(milliseconds)
        })?;
    let mut figures = Vec::new();
    for (nth, held) in held_counts.into_iter().enumerate() {
        let figure = |name, samples: &[Vec<f64>; 3]| {
            Figure::new(format!("{held} of {count} read: ms until {name}"), &samples[nth])
                .beside("unlink on ext4", &samples[2])
        };
        figures.push(figure("all are absent", &holding).ratio_target(AtMost(0.05)));
        figures.push(figure("their room is free", &sweeping));
    }
    Ok(figures)
}

/// With 4 threads, and every name and inode cached.
fn unlink_milliseconds(bench: &Bench, count: u64) -> Result<f64> {
    let disk = Disk::new(bench, count * 8192)?;
    let objects = Objects::in_levels(disk.root(), TINY_BYTES)?;
    for_each(0..count, |serial, _| objects.write(serial))?;
    disk.sync()?;
    let unlink = |serial, _: &mut _| Ok(fs::remove_file(objects.path(serial))?);
    Ok(seconds(|| for_each(0..count, unlink).and_then(|()| disk.sync()))? * 1e3)
}

pub fn purge(bench: &Bench) -> Result<Vec<Figure>> {
    let least = bench.arguments.runs.get() as u64 * PURGES_PER_RUN * PER_TAG;
    let [many, few] = [MILLION, FEW].map(|count| whole_tags(bench.count(count).max(least)));
    let filled = |count| Store::of_tiny(bench, count, |serial| tagged(serial, count));
    let [[large, small]] = bench.interleave([filled(many)?, filled(few)?], |store, run| {
        store.make_cold()?;
        let purges = (run * PURGES_PER_RUN..(run + 1) * PURGES_PER_RUN).map(|tag| {
            let [_, counting] = purge_tag(&store.mount, tag, PER_TAG)?;
            store.tiny_objects().check_absent(tag).map(|()| counting)
        });
        Ok([median(purges.collect::<Result<Vec<_>>>()?)])
    })?;
    let figure = Figure::new(format!("ms to purge and count {PER_TAG} of {many}"), &large);
    Ok(vec![figure.beside(format!("of {few}"), &small).ratio_target(AtMost(1.5))])
}

/// Once in this process, while the library adds them all; then in the daemon, while it reads, tags and purges.
pub fn ram(bench: &Bench) -> Result<Vec<Figure>> {
    let (count, reads) = (whole_tags(bench.count(MILLION)), bench.count(READS));
    let mut store = Store::new(bench, Shape::holding(count, TINY_BYTES).bounded(), &[])?;
    let objects = store.tiny_objects();
    let before_bytes = memory_bytes(std::process::id(), "VmRSS")?;
    store.fill(count, TINY_BYTES, |serial| tagged(serial, count))?;
    let library = memory_bytes(std::process::id(), "VmHWM")?.saturating_sub(before_bytes) as f64 / MIB as f64;
    let allowed = [store.allowed_mib()?];
    let [[daemon]] = bench.interleave([store], |store, run| {
        store.make_cold()?;
        rate_over(&sample(count, reads, run), |serial, buffer| objects.check(serial, buffer))?;
        for_each(count..count + reads, |serial, _| {
            let path = objects.path(serial);
            fs::write(&path, contents(serial, TINY_BYTES))?;
            xattr::set(&path, "user.cache.ttl", b"1d")?;
            Ok(xattr::set(&path, "user.cache.depends", format!("tag-{count}").as_bytes())?)
        })?;
        purge_tag(&store.mount, count, reads)?;
        Ok([store.peak_mib()?])
    })?;
    let rows = [("library", &[library][..]), ("daemon", &daemon)].map(|(whose, samples)| {
        let figure = Figure::new(format!("peak MiB of the {whose}, {count} TTLs and tags"), samples);
        figure.beside("index + --memory", &allowed).ratio_target(AtMost(1.0))
    });
    Ok(rows.into())
}

/// Both stores have as many objects. In one, every other object has a tag and a TTL, and a tag has changed.
pub fn untagged(bench: &Bench) -> Result<Vec<Figure>> {
    let count = whole_tags(bench.count(UNTAGGED));
    let mixed = Store::of_tiny(bench, 2 * count, |serial| match serial % 2 {
        0 => Attributes::new(),
        _ => tagged(serial / 2, count),
    })?;
    purge_tag(&mixed.mount, 0, PER_TAG)?;
    let plain = Store::of_tiny(bench, 2 * count, |_| Attributes::new())?;
    let [[mixed, plain]] = bench.interleave([mixed, plain], |store, run| {
        let (objects, order) = (store.tiny_objects(), sample(count, bench.count(2 * READS), run));
        store.make_cold()?;
        Ok([rate_over(&order, |nth, buffer| objects.check(2 * nth, buffer))?])
    })?;
    let figure = Figure::new("cold reads a second of untagged files among tagged", &mixed);
    Ok(vec![figure.beside("none tagged", &plain).ratio_target(AtLeast(0.9))])
}
