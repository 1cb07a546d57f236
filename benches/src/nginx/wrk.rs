//! The client. A pass is a list of requests and not a span of time, so both filesystems get the same work.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::server::{Nginx, url_path};
use crate::support::{Bench, output_of};

/// A pass ends when its last request is sent, so up to this many replies are not counted.
pub const CONNECTIONS: u64 = 32;
const SCRIPT: &str = include_str!("requests.lua");

pub struct Replies {
    pub per_second: f64,
    /// The 99th percentile of reply time.
    pub slow_milliseconds: f64,
}

/// Asks for the objects with these numbers, in order. Every reply must be a success.
pub fn run(bench: &Bench, proxy: &Nginx, serials: &[u64]) -> Result<Replies> {
    let directory = bench.scratch()?;
    let (script, list) = (directory.path().join("requests.lua"), directory.path().join("paths"));
    fs::write(&script, SCRIPT)?;
    fs::write(&list, serials.iter().map(|&serial| url_path(serial) + "\n").collect::<String>())?;

    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", &format!("-c{CONNECTIONS}"), "--timeout", "10s"]);
    wrk.arg(format!("-d{}", bench.arguments.time_limit().as_secs())).arg("-s").arg(script);
    let output = output_of(wrk.arg(format!("http://{}", proxy.address)).arg("--").arg(list))?;

    let last_line: Vec<u64> = output.lines().last().unwrap_or_default().split(' ').flat_map(str::parse).collect();
    let [replies, failed, microseconds, slow_microseconds] =
        last_line.try_into().ok().with_context(|| format!("wrk said: {output}"))?;
    ensure!(failed == 0, "{failed} of {replies} requests failed");
    ensure!(replies + CONNECTIONS >= serials.len() as u64, "only {replies} of {} were answered", serials.len());
    Ok(Replies {
        per_second: replies as f64 * 1e6 / microseconds as f64,
        slow_milliseconds: slow_microseconds as f64 / 1e3,
    })
}
