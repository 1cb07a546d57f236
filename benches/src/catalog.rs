//! The named benchmarks.

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::report::Figure;
use crate::support::Bench;
use crate::{
    hit_ratio, idle, invalidation, kernel_cache, limited, media, nginx, reads, recovery, remount, scaling, writes,
};

const ALL: &str = "all";
/// Ends the names of those that take ten million objects.
const SLOW: &str = "-10m";

pub struct Benchmark {
    pub name: &'static str,
    about: &'static str,
    pub run: fn(&Bench) -> Result<Vec<Figure>>,
}

const fn named(name: &'static str, run: fn(&Bench) -> Result<Vec<Figure>>, about: &'static str) -> Benchmark {
    Benchmark { name, about, run }
}

const BENCHMARKS: &[Benchmark] = &[
    named("nginx-site", nginx::site, "nginx on 100,000 objects: stores, first hits, warm hits and a mix"),
    named("nginx-evicting", nginx::evicting, "nginx on a site three times the store"),
    named("kernel-cache", kernel_cache::held, "Lookups and RAM with 400,000 files read, around a purge; one run"),
    named("remount", remount::popular, "Popular files left after a remount and new writes; one run"),
    named("hot-read", reads::hot, "Open, read and close of hot files"),
    named("cold-read", reads::cold, "Reads of 100,000 objects with cold caches, 4 threads"),
    named("limited-single", limited::single, "300,000 objects, 64 MiB of RAM and 400 I/Os a second"),
    named("limited-pages", limited::pages, "The same, in pages of ten objects"),
    named("create", writes::create, "Create, write and rename, 4 threads"),
    named("device-writes", writes::device, "Bytes and writes that reach the device"),
    named("sequential", writes::sequential, "Write and cold read of 1 GiB"),
    named("media-streams", media::streams, "Disk reads for staggered viewers, with runs and with the page cache alone"),
    named("media-strides", media::strides, "Waits of readers that skip blocks, with prefetch and without"),
    named("evicting", writes::evicting, "Write latency of a full store and an empty one"),
    #[cfg(feature = "foyer")]
    named("library-memory", crate::library::memory, "Cache and foyer, in memory"),
    #[cfg(feature = "foyer")]
    named("library-disk", crate::library::disk, "Cache and foyer, on disk"),
    #[cfg(feature = "foyer")]
    named("library-index", crate::library::index, "Index RAM of Cache and foyer; one run"),
    named("hit-ratio-keys", hit_ratio::keys, "Hit ratio on web07.keys; one run; needs --traces"),
    named("hit-ratio-log", hit_ratio::log, "Hit ratio on nasa-1995-08-01.log; one run; needs --traces"),
    named("scaling", scaling::million, "Cost of operations with 100,000 and a million names in one directory"),
    named("scaling-10m", scaling::ten_million, "The same with ten million"),
    named("idle", idle::cpu, "CPU of a mount that nobody uses"),
    named("invalidate", invalidation::dependents, "Invalidating 100,000 dependents, and unlinking them on ext4"),
    named("purge", invalidation::purge, "Purging 100 of a million, and of 10,000"),
    named("tag-ram", invalidation::ram, "RAM with a million TTLs and tags"),
    named("untagged", invalidation::untagged, "Reads of untagged files, with and without tagged ones"),
    named("recovery", recovery::million, "Mounting a million objects after a clean stop and after kill -9"),
    named("recovery-10m", recovery::ten_million, "The same with ten million"),
    named("find-ram", recovery::find, "RAM under find over a million objects"),
];

pub fn name_parser() -> PossibleValuesParser {
    let all =
        PossibleValue::new(ALL).help(format!("All but *{SLOW}; those that compare with foyer need `--features foyer`"));
    let each = BENCHMARKS.iter().map(|benchmark| PossibleValue::new(benchmark.name).help(benchmark.about));
    PossibleValuesParser::new([all].into_iter().chain(each))
}

pub fn find(name: &str) -> Result<&'static Benchmark> {
    BENCHMARKS.iter().find(|benchmark| benchmark.name == name).with_context(|| format!("no benchmark is named {name}"))
}

pub fn choose(names: &[String], has_traces: bool) -> Result<Vec<&'static Benchmark>> {
    let is_named = |name: &str| names.iter().any(|given| given == name);
    let mut chosen = Vec::new();
    for benchmark in BENCHMARKS.iter().filter(|each| is_named(each.name) || is_named(ALL) && !each.name.ends_with(SLOW))
    {
        if benchmark.name.starts_with("hit-ratio") && !has_traces {
            ensure!(!is_named(benchmark.name), "{} needs the traces; give --traces DIRECTORY", benchmark.name);
            eprintln!("{} is left out, as it needs --traces DIRECTORY", benchmark.name);
        } else {
            chosen.push(benchmark);
        }
    }
    if is_named(ALL) && !cfg!(feature = "foyer") {
        eprintln!("the library's benchmarks are left out, as they need `--features foyer`");
    }
    Ok(chosen)
}
