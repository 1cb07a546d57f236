//! The `Cache` library beside foyer.

mod peers;

use std::path::PathBuf;
use std::process::{self, Command};

use anyhow::{Result, ensure};
use clap::Args;
use peers::{Library, Peer};

use crate::report::{AtLeast, AtMost, Figure};
use crate::support::objects::{OBJECT_BYTES, TINY_BYTES, contents, sample};
use crate::support::timing::{RUN, THREADS, for_each, rate_over, repeat_for, seconds};
use crate::support::{Bench, Disk, MIB, Shape, memory_bytes, output_of};

const MEMORY_OBJECTS: u64 = 30_000;
const DISK_OBJECTS: u64 = 60_000;
const DISK_READS: u64 = 20_000;
const INDEXED_OBJECTS: u64 = 1_000_000;
/// foyer gives every value at least this much of the disk.
const BLOCK_BYTES: u64 = 4096;

/// A library that drops puts would seem faster, so a miss is an error.
fn get(peer: &Peer, serial: u64, len_bytes: usize) -> Result<()> {
    ensure!(peer.check(serial, len_bytes)?, "object {serial} was not kept");
    Ok(())
}

fn puts_per_second(peer: &Peer, count: u64) -> Result<f64> {
    // The first call makes the bytes.
    contents(0, 0);
    let put = |serial, _: &mut _| peer.put(serial, OBJECT_BYTES, serial / THREADS);
    Ok(count as f64 / seconds(|| for_each(0..count, put).and_then(|()| peer.sync()))?)
}

fn figures(names: [&str; 2], samples: [[Vec<f64>; 2]; 2]) -> Vec<Figure> {
    let figure = |(name, [ours, foyer]): (&str, [Vec<f64>; 2])| {
        Figure::new(name, &ours).beside("foyer", &foyer).ratio_target(AtLeast(1.0))
    };
    names.into_iter().zip(samples).map(figure).collect()
}

pub fn memory(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(MEMORY_OBJECTS);
    let samples = bench.interleave(Library::ALL, |library, _| {
        let peer = library.in_memory(Shape::holding(count, OBJECT_BYTES))?;
        let puts = puts_per_second(&peer, count)?;
        let (gets, seconds) =
            repeat_for(bench.duration(RUN), THREADS, count, |serial, _| get(&peer, serial, OBJECT_BYTES))?;
        peer.close()?;
        Ok([puts, gets / seconds])
    })?;
    Ok(figures(["puts a second, 4 threads", "gets a second, 4 threads"], samples))
}

/// The gets are of the older three quarters, each at most once, so RAM serves few of them.
pub fn disk(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(DISK_OBJECTS);
    let shape = Shape::holding(count, OBJECT_BYTES);
    let [puts, gets, [our_reads, foyer_reads]] = bench.interleave(Library::ALL, |library, run| {
        let disk = Disk::new(bench, shape.size_bytes)?;
        let peer = library.on_disk(shape, &disk.root().join("store"))?;
        disk.sync()?;
        let puts = puts_per_second(&peer, count)?;
        let (order, before) = (sample(count * 3 / 4, bench.count(DISK_READS), run), disk.traffic()?);
        let gets = rate_over(&order, |serial, _| get(&peer, serial, OBJECT_BYTES))?;
        let reads = disk.traffic_since(before)?.reads as f64 / order.len() as f64;
        peer.close()?;
        Ok([puts, gets, reads])
    })?;
    let mut figures = figures(["durable puts a second, 4 threads", "gets a second, 4 threads"], [puts, gets]);
    figures.push(Figure::new("device reads a get", &our_reads).beside("foyer", &foyer_reads));
    Ok(figures)
}

/// The difference between two fresh processes, whose buffers are alike and whose stores are sized for their objects.
pub fn index(bench: &Bench) -> Result<Vec<Figure>> {
    let [many, few] = [INDEXED_OBJECTS, INDEXED_OBJECTS / 4].map(|count| bench.count(count));
    ensure!(many > few, "there are too few objects; use a larger --scale");
    let resident_bytes = |library: &str, count: u64| {
        let disk = Disk::new(bench, Resident::shape(count).size_bytes)?;
        let mut command = Command::new("/proc/self/exe");
        command.args(["resident", library, &count.to_string()]).arg(disk.root().join("store"));
        // foyer prints a line of its own first.
        anyhow::Ok(output_of(&mut command)?.lines().last().unwrap_or_default().parse::<f64>()?)
    };
    let per_object =
        |library| anyhow::Ok([(resident_bytes(library, many)? - resident_bytes(library, few)?) / (many - few) as f64]);
    let figure = Figure::new("resident bytes for each further object", &per_object("hashcachefs")?);
    Ok(vec![figure.beside("foyer", &per_object("foyer")?).ratio_target(AtMost(0.2))])
}

/// Fills a store with tiny objects, and prints the anonymous memory that this process then has.
#[derive(Args)]
pub struct Resident {
    library: Library,
    count: u64,
    path: PathBuf,
}

impl Resident {
    fn shape(count: u64) -> Shape {
        let size_bytes = (count * BLOCK_BYTES * 5 / 4 / MIB + 128) * MIB;
        Shape { size_bytes, object_bytes: BLOCK_BYTES, memory_bytes: Some(8 * MIB) }
    }

    pub fn run(self) -> Result<()> {
        let peer = self.library.on_disk(Self::shape(self.count), &self.path)?;
        (0..self.count).try_for_each(|serial| peer.put(serial, TINY_BYTES, serial))?;
        peer.sync()?;
        println!("{}", memory_bytes(process::id(), "RssAnon")?);
        let kept = sample(self.count, 1000, 0).into_iter().map(|serial| peer.check(serial, TINY_BYTES));
        let kept = kept.collect::<Result<Vec<_>>>()?;
        ensure!(kept.iter().filter(|&&is_kept| !is_kept).count() * 100 <= kept.len(), "over 1% were not kept");
        peer.close()
    }
}
