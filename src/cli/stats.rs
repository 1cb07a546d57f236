//! `hashcachefs stats`, and the counters as `top` also reads them.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use clap::Args;
use serde_json::{Map, Value};

use super::arguments::MountpointArgument;
use super::output;
use crate::error::{Error, Result};
use crate::fuse::session::{MountTable, STATS_FILE};
use crate::units::{format_duration, format_size};

const FOOTNOTE: &str = "\nHits that the kernel serves from its own cache are not counted.\n";

/// Show the counters of a mounted cache
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs stats /var/cache/web")]
pub(super) struct Stats {
    #[command(flatten)]
    mountpoint: MountpointArgument,
    /// Print every counter, as .hashcache/stats has them
    #[arg(long)]
    json: bool,
}

impl Stats {
    pub(super) fn run(self) -> Result<()> {
        let mountpoint = self.mountpoint.resolve()?;
        let cache = MountTable::read()?.require_root_at(&mountpoint)?.clone();
        if self.json {
            let json = cache.ask(move || fs::read(mountpoint.join(STATS_FILE)))?;
            return output::print(json.map_err(|error| explain(&cache.mountpoint, &error))?);
        }
        let counters = cache.ask(move || Counters::read(&mountpoint))??;
        output::print(output::table(&rows(&counters)) + FOOTNOTE)
    }
}

#[derive(Debug, Clone, serde::Deserialize)]
pub(super) struct Counters(Map<String, Value>);

impl Counters {
    pub(super) fn read(mountpoint: &Path) -> Result<Self> {
        let read = || Ok(serde_json::from_slice(&fs::read(mountpoint.join(STATS_FILE))?)?);
        read().map_err(|error| explain(mountpoint, &error))
    }

    /// Of a group, the sum. Zero if the daemon has no such counter.
    pub(super) fn get(&self, key: &str) -> u64 {
        match self.0.get(key) {
            Some(Value::Object(group)) => group.values().filter_map(Value::as_u64).sum(),
            value => value.and_then(Value::as_u64).unwrap_or(0),
        }
    }

    pub(super) fn size(&self, key: &str) -> String {
        format_size(self.get(key))
    }

    pub(super) fn duration(&self, key: &str) -> String {
        self.0.get(key).and_then(Value::as_u64).map_or("-".into(), |secs| format_duration(Duration::from_secs(secs)))
    }

    pub(super) fn laps(&self) -> f64 {
        self.get("log_written_bytes") as f64 / self.get("log_bytes").max(1) as f64
    }

    pub(super) fn allowed_ram_bytes(&self) -> u64 {
        self.get("memory_bytes") + self.get("index_bytes") + self.get("inode_table_bytes")
    }

    /// What is wrong, if anything.
    pub(super) fn trouble(&self) -> Option<String> {
        let counts =
            [("store_errors", "disk errors"), ("damaged_objects", "damaged files"), ("failed_objects", "failed files")];
        let found =
            counts.iter().filter(|(key, _)| self.get(key) > 0).map(|(key, what)| format!("{} {what}", self.get(key)));
        let repairing = (self.0.get("repairing") == Some(&Value::Bool(true))).then(|| "repairing".to_owned());
        let cut_off = (self.0.get("fleet_connected") == Some(&Value::Bool(false)))
            .then(|| format!("cut off from its fleet for {}", self.duration("fleet_lag_seconds")));
        let hiding =
            (self.0.get("fleet_hiding_files") == Some(&Value::Bool(true))).then(|| "hiding its older files".to_owned());
        Some(found.chain(repairing).chain(cut_off).chain(hiding).collect::<Vec<_>>().join(", "))
            .filter(|text| !text.is_empty())
    }
}

pub(super) fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

fn rows(counters: &Counters) -> Vec<(&'static str, String)> {
    let (count, size) = (|key| counters.get(key), |key| counters.size(key));
    let share = |part, whole| percent(count(part), count(whole));
    let and_size = |key, bytes| format!("{} ({})", count(key), size(bytes));
    let (hits, misses) = (count("hits"), count("misses"));
    let mut rows = vec![
        ("mounted for", counters.duration("uptime_seconds")),
        ("stored", format!("{} of {} ({})", size("bytes"), size("capacity_bytes"), share("bytes", "capacity_bytes"))),
        ("files", format!("{} of {} ({})", count("objects"), count("index_slots"), share("objects", "index_slots"))),
        ("pinned", and_size("pinned_objects", "pinned_bytes")),
        ("directories", count("directories").to_string()),
        ("oldest file", counters.duration("oldest_object_seconds")),
        ("hit ratio", format!("{} ({hits} hits, {misses} misses)", percent(hits, hits + misses))),
        ("evicted", count("evictions").to_string()),
        ("expired", count("expirations").to_string()),
        ("invalidated", count("invalidations").to_string()),
        ("log", format!("{:.2} laps, {} copied forward", counters.laps(), size("copied_bytes"))),
        ("disk reads", and_size("store_reads", "store_read_bytes")),
        ("disk writes", and_size("store_writes", "store_written_bytes")),
        ("requests", count("fuse_requests").to_string()),
        ("RAM", format!("{} of {}", size("ram_bytes"), format_size(counters.allowed_ram_bytes()))),
    ];
    let rare = [
        ("overflowed", "overflowed_objects"),
        ("unrecognised", "unrecognised_objects"),
        ("unreadable headers", "unreadable_objects"),
        ("changes to sweep", "pending_changes"),
        ("fleet entries applied", "fleet_applied_entries"),
        ("fleet entries to apply", "fleet_lag_entries"),
        ("fleet entries skipped", "fleet_bad_entries"),
        ("fleet gaps", "fleet_gaps"),
        ("log records lost", "transaction_log_dropped"),
    ];
    rows.extend(
        rare.into_iter().filter(|&(_, key)| count(key) > 0).map(|(label, key)| (label, count(key).to_string())),
    );
    rows.push(("health", counters.trouble().unwrap_or_else(|| "good".into())));
    rows
}

fn explain(mountpoint: &Path, error: &io::Error) -> Error {
    let path = mountpoint.display();
    let cause = match error.raw_os_error() {
        Some(libc::ENOTCONN | libc::ECONNABORTED) => {
            format!("the daemon of {path} is gone; run `hashcachefs mount` again")
        }
        Some(libc::ENOENT) => format!("{path} has been unmounted; run `hashcachefs mount` again"),
        Some(libc::EACCES) => format!("cannot enter {path}: permission denied; run as the user who mounted it"),
        _ => return Error::io(format!("cannot read the counters of {path}"), error),
    };
    Error::new(error.raw_os_error().unwrap_or(libc::EIO), cause)
}
