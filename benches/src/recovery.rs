//! Mounting and walking a store of a million objects.

use std::process::Command;

use anyhow::{Result, ensure};
use hashcachefs::Attributes;

use crate::report::{AtMost, Figure};
use crate::support::objects::{TINY_BYTES, sample};
use crate::support::timing::{for_each, rate_over, seconds};
use crate::support::{Bench, MIB, Shape, Store, output_of};

const OBJECTS: u64 = 1_000_000;
/// Written and synced before each crash. As many again follow without a sync.
const RECENT_OBJECTS: u64 = 2000;
const CHECKED_OBJECTS: u64 = 200;
/// More than the daemon's table of nodes holds.
const EXAMINED_OBJECTS: u64 = 60_000;

/// The seconds until the mount answers, from cold caches, and the MiB that it read.
fn mount_cold(store: &mut Store) -> Result<[f64; 2]> {
    store.disk.drop_caches()?;
    let before = store.disk.traffic()?;
    let seconds = seconds(|| store.mount.start())?;
    Ok([seconds, store.disk.traffic_since(before)?.read_bytes as f64 / MIB as f64])
}

pub fn million(bench: &Bench) -> Result<Vec<Figure>> {
    mounting(bench, OBJECTS)
}

pub fn ten_million(bench: &Bench) -> Result<Vec<Figure>> {
    mounting(bench, 10 * OBJECTS)
}

/// Every mount reads the index and the whole journal. Any replay of the log shows as reads beyond those after a crash.
fn mounting(bench: &Bench, objects: u64) -> Result<Vec<Figure>> {
    let [many, few, recent] = [objects, objects / 10, RECENT_OBJECTS].map(|count| bench.count(count));
    let filled = |count| Store::of_tiny(bench, count, |_| Attributes::new()).map(|store| (count, store));
    let [clean, crashed, read, replayed] = bench.interleave([filled(many)?, filled(few)?], |(count, store), run| {
        store.mount.stop()?;
        let [clean, clean_mib] = mount_cold(store)?;
        let (objects, first) = (store.tiny_objects(), *count + 2 * run * recent);
        for_each(first..first + recent, |serial, _| objects.store(serial))?;
        store.mount.sync()?;
        for_each(first + recent..first + 2 * recent, |serial, _| objects.store(serial))?;
        store.mount.kill();
        let [crashed, crashed_mib] = mount_cold(store)?;
        for_each(first..first + recent, |serial, buffer| objects.check(serial, buffer))?;
        rate_over(&sample(*count, CHECKED_OBJECTS, run), |serial, buffer| objects.check(serial, buffer))?;
        Ok([clean, crashed, crashed_mib, crashed_mib - clean_mib])
    })?;
    let figure = |name: &str, [large, small]: &[Vec<f64>; 2]| {
        Figure::new(format!("{name}, {many} objects"), large).beside(format!("{few} objects"), small)
    };
    let growth: Vec<_> = replayed[0].iter().zip(&replayed[1]).map(|(large, small)| large - small).collect();
    let limited =
        |figure: Figure, seconds| if objects == OBJECTS { figure.value_target(AtMost(seconds)) } else { figure };
    Ok(vec![
        limited(figure("s to mount after a clean stop", &clean), 1.0),
        limited(figure("s to mount after kill -9", &crashed), 5.0),
        figure("MiB read to mount after kill -9", &read),
        figure("MiB of that beyond a clean mount's", &replayed),
        Figure::new("MiB more of those at ten times the objects", &growth).value_target(AtMost(1.0)),
    ])
}

/// `find` needs no attributes, so some files are then looked up, as `find -size` would.
pub fn find(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(OBJECTS);
    let mut store = Store::new(bench, Shape::holding(count, TINY_BYTES).bounded(), &[])?;
    store.fill(count, TINY_BYTES, |_| Attributes::new())?;
    let allowed = [store.allowed_mib()?];
    let [[listing], [examining], [finding]] = bench.interleave([store], |store, run| {
        store.make_cold()?;
        let finding = seconds(|| {
            let found = output_of(Command::new("find").arg(store.mount.root()).args(["-type", "f", "-printf", "."]))?;
            ensure!(found.len() as u64 == count, "find saw {} of {count} files", found.len());
            Ok(())
        })?;
        let (listing, objects) = (store.peak_mib()?, store.tiny_objects());
        let examine = |serial, _: &mut _| Ok(objects.path(serial).metadata().map(drop)?);
        rate_over(&sample(count, bench.count(EXAMINED_OBJECTS), run), examine)?;
        Ok([listing, store.peak_mib()?, finding])
    })?;
    let peak = |name: String, samples| {
        Figure::new(name, samples).beside("index + --memory", &allowed).ratio_target(AtMost(1.0))
    };
    Ok(vec![
        peak(format!("peak MiB under find, {count} objects"), &listing),
        peak(format!("peak MiB after stat of {} more", bench.count(EXAMINED_OBJECTS)), &examining),
        Figure::new("s for find", &finding),
    ])
}
