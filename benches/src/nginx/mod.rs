//! nginx with its cache on each contender, under wrk, in a network namespace that has only loopback.

mod server;

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use server::{Network, Nginx};

use crate::report::{AtLeast, Figure};
use crate::support::objects::{OBJECT_BYTES, sample};
use crate::support::timing::{RUN, seconds};
use crate::support::{Bench, Contender, Shape, Site, output_of};

const HOT_OBJECTS: u64 = 1000;
const CHECKED_OBJECTS: u64 = 100;
/// More than nginx stores in a second.
const MAX_STORES_PER_SECOND: u64 = 50_000;
/// wrk calls `request` once before it starts, so it never sends the first path.
const SCRIPT: &str = r#"
local serial, count = -1, 0
function init(arguments) count = tonumber(arguments[1]) end
function request()
    serial = (serial + 1) % count
    return string.format("GET /%015d HTTP/1.1\r\nHost: bench\r\n\r\n", serial)
end
function done(summary)
    local errors = summary.errors
    local failed = errors.connect + errors.read + errors.write + errors.status
    print(string.format("%d %d %d", summary.requests, summary.duration, failed))
end
"#;

/// wrk counts in whole seconds.
fn run_duration(bench: &Bench) -> Duration {
    Duration::from_secs(bench.duration(2 * RUN).as_secs().max(1))
}

pub fn hits(bench: &Bench) -> Result<Vec<Figure>> {
    let (network, count) = (Network::loopback_only()?, bench.count(HOT_OBJECTS));
    let sites = Site::all(bench, Shape::holding(count, OBJECT_BYTES), |site| {
        let (_origin, proxy) = (Nginx::origin(bench, &network)?, Nginx::proxy(bench, &network, &site.root(), 1)?);
        (0..count).try_for_each(|serial| proxy.check(serial, "MISS"))
    })?;
    // The origin has gone, so a miss would be an error.
    let [rates] = bench.interleave(sites, |((), site), _| {
        let proxy = Nginx::proxy(bench, &network, &site.root(), 1)?;
        let check_all = || (0..count).try_for_each(|serial| proxy.check(serial, "HIT"));
        check_all()?;
        let (requests, seconds) = load(bench, &proxy, count)?;
        check_all()?;
        Ok([requests as f64 / seconds])
    })?;
    Ok(Figure::of_contenders("hits a second, 1 worker", &rates, AtLeast(0.9)).into())
}

pub fn stores(bench: &Bench) -> Result<Vec<Figure>> {
    let network = Network::loopback_only()?;
    let _origin = Nginx::origin(bench, &network)?;
    let shape = Shape::holding(MAX_STORES_PER_SECOND * run_duration(bench).as_secs(), OBJECT_BYTES);
    let mut figures = Vec::new();
    for (workers, name) in [(1, "stores a second, 1 worker"), (4, "stores a second, 4 workers")] {
        let [rates] = bench.interleave(Contender::ALL, |&mut contender, run| {
            let site = Site::new(bench, contender, shape)?;
            let proxy = Nginx::proxy(bench, &network, &site.root(), workers)?;
            server::make_directories(&site.root())?;
            site.settle()?;
            let (requests, loading) = load(bench, &proxy, u32::MAX.into())?;
            let syncing = seconds(|| site.sync())?;
            // Of the later paths, some were still under way.
            sample(requests / 2, CHECKED_OBJECTS, run).into_iter().try_for_each(|nth| proxy.check(nth + 1, "HIT"))?;
            Ok([requests as f64 / (loading + syncing)])
        })?;
        figures.extend(Figure::of_contenders(name, &rates, AtLeast(0.3)));
    }
    Ok(figures)
}

/// Asks for `count` paths in turn. Returns the answers, and the seconds they took.
fn load(bench: &Bench, proxy: &Nginx, count: u64) -> Result<(u64, f64)> {
    let directory = bench.scratch()?;
    let script = directory.path().join("paths.lua");
    fs::write(&script, SCRIPT)?;
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c16", &format!("-d{}", run_duration(bench).as_secs()), "-s"]).arg(script);
    let output = output_of(wrk.args([&format!("http://{}", proxy.address), "--", &count.to_string()]))?;
    let last: Vec<u64> = output.lines().last().unwrap_or_default().split(' ').flat_map(str::parse).collect();
    let [requests, microseconds, failed] = last.try_into().ok().with_context(|| format!("wrk said: {output}"))?;
    ensure!(failed == 0 && requests > 0, "{failed} of {requests} requests failed");
    Ok((requests, microseconds as f64 / 1e6))
}
