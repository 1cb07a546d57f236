//! Hit ratios through the mount. They hardly vary, so each is measured once.

pub mod trace;

use std::fs;
use std::io::ErrorKind;

use anyhow::{Context, Result, ensure};
use trace::Request;

use crate::report::{AtLeast, Figure};
use crate::support::objects::{self, MAX_BYTES, Objects, contents};
use crate::support::{Bench, MIB, Mount, Shape, Store};

const DEFAULT_POLICY: &str = "s3-fifo";

pub fn keys(bench: &Bench) -> Result<Vec<Figure>> {
    measure(bench, "web07.keys", trace::of_keys)
}

pub fn log(bench: &Bench) -> Result<Vec<Figure>> {
    measure(bench, "nasa-1995-08-01.log", trace::of_log)
}

fn measure(bench: &Bench, file: &str, parse: fn(&str) -> Vec<Request>) -> Result<Vec<Figure>> {
    let path = bench.arguments.traces.as_ref().context("give --traces")?.join(file);
    let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut requests = parse(&String::from_utf8_lossy(&text));
    requests.retain(|request| request.len_bytes <= MAX_BYTES);
    requests.truncate(bench.count(requests.len() as u64) as usize);
    ensure!(!requests.is_empty(), "{} has no requests", path.display());
    let (policies, mut figures) = (policies(bench), Vec::new());
    for &mib in &bench.arguments.store_mib {
        let ideal = trace::lru_hit_ratio(&requests, mib * MIB);
        for &policy in &policies {
            let [hits, copied, held_bytes] = replay(bench, &requests, mib * MIB, policy)?;
            let label = format!("{mib}M, {}", policy.unwrap_or("default policy"));
            let figure = Figure::new(format!("{label}: hit ratio"), &[hits]).beside("ideal LRU", &[ideal]);
            let has_target = policy.is_none_or(|policy| policy == DEFAULT_POLICY);
            figures.push(if has_target { figure.ratio_target(AtLeast(1.0)) } else { figure });
            if has_target {
                let share = held_bytes / (mib * MIB) as f64;
                let name = format!("{label}: hit ratio, with {:.0}% of the file for data", 100.0 * share);
                let equal = trace::lru_hit_ratio(&requests, held_bytes as u64);
                figures.push(Figure::new(name, &[hits]).beside("LRU with as much", &[equal]));
            }
            figures.push(Figure::new(format!("{label}: bytes copied a byte stored"), &[copied]));
        }
    }
    Ok(figures)
}

/// Those that the binary takes, or else its own default.
fn policies(bench: &Bench) -> Vec<Option<&str>> {
    let is_taken = |policy: &&String| {
        let arguments = ["--sparse", "--size", "32M", "--retention", policy];
        let tried = Mount::new(bench, &arguments, bench.arguments.time_limit());
        tried.inspect_err(|_| eprintln!("--retention {policy} is left out, as the binary refuses it")).is_ok()
    };
    let taken: Vec<_> = bench.arguments.retention.iter().filter(is_taken).map(|policy| Some(&**policy)).collect();
    if taken.is_empty() { vec![None] } else { taken }
}

/// The hit ratio, the bytes that the policy copied for each byte stored, and the bytes of the objects at the end.
fn replay(bench: &Bench, requests: &[Request], size_bytes: u64, policy: Option<&str>) -> Result<[f64; 3]> {
    let extra = policy.map_or(Vec::new(), |policy| vec!["--retention", policy]);
    let mut store = Store::new(bench, Shape::of_size(size_bytes), &extra)?;
    store.mount.start()?;
    let (names, mut hits, mut stored_bytes) = (Objects::spread(store.mount.root(), 0)?, 0, 0);
    for request in requests {
        let (path, bytes) = (names.path(request.serial), contents(request.serial, request.len_bytes));
        match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                objects::store(&path, bytes)?;
                stored_bytes += bytes.len();
            }
            found => {
                ensure!(found? == bytes, "{} has wrong bytes", path.display());
                hits += 1;
            }
        }
    }
    store.mount.sync()?;
    let copied = store.mount.stat("copied_bytes")? as f64 / stored_bytes as f64;
    Ok([f64::from(hits) / requests.len() as f64, copied, store.mount.stat("bytes")? as f64])
}
