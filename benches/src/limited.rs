//! Far more objects than RAM, on a slow disk. The floor, which keeps everything in RAM, cannot take part.

use anyhow::Result;
use hashcachefs::Attributes;

use crate::report::{AtLeast, Figure};
use crate::support::objects::{OBJECT_BYTES, Objects};
use crate::support::timing::{RUN, THREADS, for_each, repeat_for};
use crate::support::{Bench, Cgroups, Contender, MIB, Shape, Site, Store};

const OBJECTS: u64 = 300_000;
/// For the readers, the kernel's caches and the daemon together.
const LIMIT_BYTES: u64 = 64 * MIB;
const DAEMON_BYTES: u64 = 16 * MIB;
const IOS_PER_SECOND: u64 = 400;
/// Read at full speed first. They fill the memory twice over, so that ext4 has cached what it can of its metadata.
const WARMING_OBJECTS: u64 = 16_000;

pub fn single(bench: &Bench) -> Result<Vec<Figure>> {
    measure(bench, 1, 1.2)
}

pub fn pages(bench: &Bench) -> Result<Vec<Figure>> {
    measure(bench, 10, 4.0)
}

fn measure(bench: &Bench, per_page: u64, target: f64) -> Result<Vec<Figure>> {
    let (pages, cgroups) = (bench.count(OBJECTS) / per_page, Cgroups::current(&bench.directory)?);
    let [[ours, ext4], [our_reads, ext4_reads]] = bench.interleave(filled(bench, pages, per_page)?, |site, _| {
        let objects = Objects::flat(site.root(), OBJECT_BYTES);
        let read_page = |page: u64, buffer: &mut _| {
            (page * per_page..(page + 1) * per_page).try_for_each(|serial| objects.check(serial, buffer))
        };
        let limit = cgroups.limit_memory(LIMIT_BYTES)?;
        site.make_cold()?;
        for_each(0..bench.count(WARMING_OBJECTS) / per_page, |_, buffer| read_page(fastrand::u64(..pages), buffer))?;
        site.disk().map_or(Ok(()), |disk| limit.limit_io(disk, IOS_PER_SECOND))?;
        let ((read, seconds), traffic) =
            site.counting(|| repeat_for(bench.duration(2 * RUN), THREADS, pages, read_page))?;
        site.rest()?;
        let read = read * per_page as f64;
        Ok([read / seconds, traffic.reads as f64 / read])
    })?;
    Ok(vec![
        Figure::new("objects a second", &ours).beside("ext4", &ext4).ratio_target(AtLeast(target)),
        Figure::new("device reads an object", &our_reads).beside("ext4", &ext4_reads),
    ])
}

/// Both have the same names in one directory, written in order, so ext4 too has a page's inodes and blocks together.
fn filled(bench: &Bench, pages: u64, per_page: u64) -> Result<[Site<'_>; 2]> {
    let count = pages * per_page;
    let shape = Shape { memory_bytes: Some(DAEMON_BYTES), ..Shape::holding(count, OBJECT_BYTES) };
    let mut store = Store::new(bench, shape, &[])?;
    store.fill(count, OBJECT_BYTES, |serial| match per_page {
        1 => Attributes::new(),
        _ => Attributes::new().group((serial / per_page).to_string()),
    })?;
    store.mount.stop()?;
    let mut ext4 = Site::new(bench, Contender::Ext4, shape)?;
    let objects = Objects::flat(ext4.root(), OBJECT_BYTES);
    (0..count).try_for_each(|serial| objects.write(serial))?;
    ext4.make_cold()?;
    Ok([Site::Hashcachefs(Box::new(store)), ext4])
}
