//! Writes: how fast they become durable, and what they cost the device. Every run has a fresh disk.

use std::fs::File;
use std::io::{Read, Write};
use std::ops::Range;

use anyhow::{Result, ensure};

use crate::report::{AtLeast, AtMost, Figure};
use crate::support::objects::{OBJECT_BYTES, Objects, contents, sample};
use crate::support::timing::{THREADS, for_each, in_threads, rate_over, seconds};
use crate::support::{Bench, Contender, MIB, Shape, Site, Store};

const OBJECTS: u64 = 15_000;
const SMALL_BYTES: usize = 500;
const CHECKED_OBJECTS: u64 = 200;
const SEQUENTIAL_MIB: u64 = 1024;
const EVICTING_STORE_MIB: u64 = 128;
const MIN_STORE_MIB: u64 = 32;

/// Objects a second until they are durable, and the device's bytes and writes for each.
fn store_objects(bench: &Bench, contender: Contender, len_bytes: usize) -> Result<[f64; 3]> {
    let count = bench.count(OBJECTS);
    let mut site = Site::new(bench, contender, Shape::holding(count, OBJECT_BYTES))?;
    let objects = Objects::spread(site.root(), len_bytes)?;
    site.settle()?;
    let (seconds, traffic) = site.counting(|| {
        let seconds = seconds(|| for_each(0..count, |serial, _| objects.store(serial)).and_then(|()| site.sync()))?;
        site.settle().map(|()| seconds)
    })?;
    site.make_cold()?;
    rate_over(&sample(count, CHECKED_OBJECTS, 0), |serial, buffer| objects.check(serial, buffer))?;
    let count = count as f64;
    Ok([count / seconds, traffic.written_bytes as f64 / count, traffic.writes as f64 / count])
}

pub fn create(bench: &Bench) -> Result<Vec<Figure>> {
    let [rates, ..] = bench.interleave(Contender::ALL, |&mut each, _| store_objects(bench, each, OBJECT_BYTES))?;
    let [of_ext4, of_floor] = Figure::of_contenders("files a second, 4 threads", &rates, AtLeast(0.3));
    Ok(vec![of_ext4, of_floor.ratio_target(AtLeast(0.8))])
}

pub fn device(bench: &Bench) -> Result<Vec<Figure>> {
    let samples = bench.interleave(Contender::ON_DISK, |&mut contender, _| {
        let [_, bytes, writes] = store_objects(bench, contender, OBJECT_BYTES)?;
        let [_, small_bytes, _] = store_objects(bench, contender, SMALL_BYTES)?;
        Ok([bytes / OBJECT_BYTES as f64, small_bytes / 1024.0, writes])
    })?;
    let rows = [
        ("device bytes written a byte stored", 1.15),
        ("device KiB written a 500-byte object", 1.5),
        ("device writes an object", 0.03),
    ];
    let figures = rows.into_iter().zip(samples);
    Ok(figures
        .map(|((name, most), [ours, ext4])| Figure::new(name, &ours).beside("ext4", &ext4).value_target(AtMost(most)))
        .collect())
}

pub fn sequential(bench: &Bench) -> Result<Vec<Figure>> {
    let mib = bench.count(SEQUENTIAL_MIB);
    let piece = |nth| contents(nth, MIB as usize);
    let mut buffer = piece(0).to_vec();
    let [writing, reading] = bench.interleave(Contender::ALL, |&mut contender, _| {
        // A file may take a quarter of any store.
        let mut site = Site::new(bench, contender, Shape::of_size((4 * mib + 64) * MIB))?;
        let path = site.root().join("large");
        site.settle()?;
        let writing = seconds(|| {
            let mut file = File::create_new(&path)?;
            (0..mib).try_for_each(|nth| file.write_all(piece(nth)))?;
            drop(file);
            site.sync()
        })?;
        site.make_cold()?;
        let reading = seconds(|| {
            let mut file = File::open(&path)?;
            (0..mib).try_for_each(|nth| {
                file.read_exact(&mut buffer)?;
                ensure!(buffer == piece(nth), "MiB {nth} has wrong bytes");
                Ok(())
            })
        })?;
        Ok([writing, reading].map(|seconds| mib as f64 / seconds))
    })?;
    let rows = [("MiB written a second", writing), ("MiB read a second", reading)];
    Ok(rows.iter().flat_map(|(name, rates)| Figure::of_contenders(name, rates, AtLeast(0.7))).collect())
}

pub fn evicting(bench: &Bench) -> Result<Vec<Figure>> {
    let size_bytes = ((EVICTING_STORE_MIB as f64 * bench.arguments.scale) as u64).max(MIN_STORE_MIB) * MIB;
    let full = size_bytes / OBJECT_BYTES as u64;
    let timed = full * 2 / 5;
    let [[empty], [evicting]] = bench.interleave([()], |(), _| {
        let mut store = Store::new(bench, Shape::of_size(size_bytes), &[])?;
        store.mount.start()?;
        let objects = Objects::spread(store.mount.root(), OBJECT_BYTES)?;
        let empty = slow_write_microseconds(&objects, 0..timed)?;
        ensure!(store.mount.stat("evictions")? == 0, "the empty store evicted");
        for_each(timed..full + timed, |serial, _| objects.store(serial))?;
        store.mount.sync()?;
        ensure!(store.mount.stat("evictions")? > 0, "the full store evicted nothing");
        Ok([empty, slow_write_microseconds(&objects, full + timed..full + 2 * timed)?])
    })?;
    let figure = Figure::new("99th percentile µs to create, write and rename", &evicting);
    Ok(vec![figure.beside("empty store", &empty).ratio_target(AtMost(2.0))])
}

fn slow_write_microseconds(objects: &Objects, serials: Range<u64>) -> Result<f64> {
    let share = |nth| {
        let serials = (serials.start + nth..serials.end).step_by(THREADS as usize);
        serials.map(|serial| seconds(|| objects.store(serial))).collect::<Result<Vec<_>>>()
    };
    let mut latencies = in_threads(THREADS, share)?.concat();
    latencies.sort_by(f64::total_cmp);
    Ok(latencies[latencies.len() * 99 / 100] * 1e6)
}
