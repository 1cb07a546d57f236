//! Whether grouping files without a hint saves reads.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};
use clap::Args;

use crate::support::{Bench, INDEXES, Mount, Table, median};

const PAGES: usize = 320;
/// So few that one page is rarely served by what was prefetched for another.
const PAGES_READ: usize = 16;
const OBJECTS_PER_PAGE: usize = 10;
const OBJECT_BYTES: usize = 8192;
/// Each reads another random choice of pages, after a remount.
const TRIALS: u64 = 5;
/// Longer than the gap that ends a group.
const PAUSE: Duration = Duration::from_millis(120);
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// Store reads for cold pages of ten 8 KiB objects, by how one process wrote them and how they were grouped
#[derive(Args)]
pub struct Grouping {
    #[arg(long, default_value = "log", value_parser = INDEXES)]
    index: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Method {
    None,
    Prefetch,
    Attribute,
}

/// How the writer's pages arrive.
#[derive(Clone, Copy)]
struct Arrival {
    /// This many pages take turns, an object at a time.
    clients: usize,
    pauses: bool,
}

impl Grouping {
    pub fn run(self, bench: &Bench) -> Result<()> {
        let table = Table::start(["clients", "pauses", "grouping", "reads an object", "KiB read an object"]);
        let busy = [1, 4, 16].map(|clients| Arrival { clients, pauses: false });
        let cases = [Method::None, Method::Prefetch, Method::Attribute].map(|method| busy.map(|each| (each, method)));
        let quiet = (Arrival { clients: 1, pauses: true }, Method::Prefetch);
        for (arrival, method) in cases.into_iter().flatten().chain([quiet]) {
            let prefetch = if method == Method::Prefetch { "prefetch=on" } else { "prefetch=off" };
            let arguments = ["--sparse", "--size", "4G", "--index", &self.index, "--index-option", prefetch];
            let mut mount = Mount::new(bench, &arguments, TIME_LIMIT)?;
            write_pages(&mount, arrival, method)?;
            let trials = (0..TRIALS).map(|seed| read_pages(&mut mount, seed)).collect::<Result<Vec<_>>>()?;
            let [reads, bytes] = [0, 1].map(|nth| median(trials.iter().map(|trial| trial[nth])));
            let (clients, pauses) = (arrival.clients.to_string(), arrival.pauses.to_string());
            table.row([
                clients,
                pauses,
                format!("{method:?}"),
                format!("{reads:.2}"),
                format!("{:.1}", bytes / 1024.0),
            ]);
        }
        Ok(())
    }
}

fn name(page: usize, object: usize) -> String {
    format!("{page}-{object}")
}

fn contents(page: usize, object: usize) -> Vec<u8> {
    let mut bytes = vec![0; OBJECT_BYTES];
    fastrand::Rng::with_seed((page * OBJECTS_PER_PAGE + object) as u64).fill(&mut bytes);
    bytes
}

fn write_pages(mount: &Mount, arrival: Arrival, method: Method) -> Result<()> {
    for first in (0..PAGES).step_by(arrival.clients) {
        for turn in 0..arrival.clients * OBJECTS_PER_PAGE {
            let (page, object) = (first + turn % arrival.clients, turn / arrival.clients);
            let path = mount.path(name(page, object));
            fs::write(&path, contents(page, object))?;
            if method == Method::Attribute {
                xattr::set(&path, "user.cache.group", page.to_string().as_bytes())?;
            }
        }
        if arrival.pauses {
            thread::sleep(PAUSE);
        }
    }
    Ok(())
}

/// The reads and the bytes read for each object.
fn read_pages(mount: &mut Mount, seed: u64) -> Result<[f64; 2]> {
    mount.remount()?;
    let counters = || anyhow::Ok([mount.stat("store_reads")?, mount.stat("store_read_bytes")?]);
    let (before, mut objects) = (counters()?, 0);
    for page in fastrand::Rng::with_seed(seed).choose_multiple(0..PAGES, PAGES_READ) {
        for object in 0..OBJECTS_PER_PAGE {
            match fs::read(mount.path(name(page, object))) {
                // A collision in a disk table evicted it.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                found => ensure!(found? == contents(page, object), "{} has wrong bytes", name(page, object)),
            }
            objects += 1;
        }
    }
    ensure!(objects > 0, "every object was lost");
    let after = counters()?;
    Ok([0, 1].map(|nth| (after[nth] - before[nth]) as f64 / f64::from(objects)))
}
