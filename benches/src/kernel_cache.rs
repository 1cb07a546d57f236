//! Many files in the kernel's cache: whether they stay there, and what they cost the daemon. It only counts.

use anyhow::Result;
use hashcachefs::Attributes;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::invalidation::purge_tag;
use crate::report::{AtMost, Figure};
use crate::support::objects::sample;
use crate::support::timing::{for_each, rate_over};
use crate::support::{Bench, MIB, Store, proactively_reclaimed_pages};

const FILES: u64 = 400_000;
const PURGED_FILES: u64 = 10_000;
const HITS: u64 = 20_000;
const MAX_LOOKUPS: f64 = 0.1;
const MAX_MIB: f64 = 80.0;

/// `--scale` changes only the number of files that stay, so that two scales show what each further file costs.
pub fn held(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(FILES);
    let purged = PURGED_FILES.min(count / 10);
    let store = Store::of_tiny(bench, count + purged, |serial| {
        if serial < count { Attributes::new() } else { Attributes::new().depends_on("tag-0") }
    })?;
    let objects = store.tiny_objects();
    // A machine that reclaims idle pages drops names along with them. So each file's page is given back at once.
    let check = |serial, buffer: &mut _| {
        Ok(posix_fadvise(objects.open_and_check(serial, buffer)?, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
    };
    let resident_mib = || anyhow::Ok(store.mount.memory_bytes("VmRSS")? as f64 / MIB as f64);
    let lookups = || anyhow::Ok(store.mount.fuse_requests()?.get("lookup").copied().unwrap_or(0));
    let hits_and_ram = |when: &str, seed| {
        let (serials, before) = (sample(count, HITS, seed), lookups()?);
        rate_over(&serials, check)?;
        let per_hit = (lookups()? - before) as f64 / serials.len() as f64;
        anyhow::Ok([
            Figure::new(format!("{count} files, {when}: lookups a hit"), &[per_hit]).value_target(AtMost(MAX_LOOKUPS)),
            Figure::new(format!("{count} files, {when}: MiB of the daemon"), &[resident_mib()?]),
        ])
    };

    let mut figures = vec![Figure::new("MiB of the daemon before any read", &[resident_mib()?])];
    let reclaimed_before = proactively_reclaimed_pages()?;
    for_each(0..count + purged, check)?;
    figures.extend(hits_and_ram("before the purge", 0)?);
    purge_tag(&store.mount, 0, purged)?;
    for_each(count..count + purged, |serial, _| objects.check_absent(serial))?;
    figures.extend(hits_and_ram("after the purge", 1)?);
    let peak = Figure::new("peak MiB of the daemon", &[store.peak_mib()?]);
    figures.push(if count <= FILES { peak.value_target(AtMost(MAX_MIB)) } else { peak });
    figures.push(Figure::new("MiB of that for the index", &[store.mount.stat("index_bytes")? as f64 / MIB as f64]));
    figures.push(Figure::new("inodes that the kernel holds at the end", &[store.mount.stat("kernel_inodes")? as f64]));
    let reclaimed = proactively_reclaimed_pages()? - reclaimed_before;
    figures.push(Figure::new("pages that the machine reclaimed meanwhile", &[reclaimed as f64]));
    Ok(figures)
}
