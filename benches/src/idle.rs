//! What a mount costs once its work has stopped.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::report::{AtMost, Figure};
use crate::support::objects::{OBJECT_BYTES, Objects};
use crate::support::timing::{RUN, for_each};
use crate::support::{Bench, Shape, Store};

const OBJECTS: u64 = 2000;
/// Changes are durable within five seconds.
const SETTLING: Duration = Duration::from_secs(6);

pub fn cpu(bench: &Bench) -> Result<Vec<Figure>> {
    let count = bench.count(OBJECTS);
    let mut store = Store::new(bench, Shape::holding(count, OBJECT_BYTES), &[])?;
    store.mount.start()?;
    let (objects, pid) = (Objects::spread(store.mount.root(), OBJECT_BYTES)?, store.mount.pid()?);
    for_each(0..count, |serial, buffer| objects.store(serial).and_then(|()| objects.check(serial, buffer)))?;
    thread::sleep(SETTLING);
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(pid as i32))?;
    let counters = || anyhow::Ok([Duration::from(clock.now()?).as_secs_f64() * 100.0, wake_ups(pid)? as f64]);
    ensure!(counters()?.iter().all(|&count| count > 0.0), "the kernel has not counted the work of the daemon");
    let [[percent], [wake_ups]] = bench.interleave([()], |(), _| {
        let (before, started) = (counters()?, Instant::now());
        thread::sleep(bench.duration(2 * RUN));
        let (after, seconds) = (counters()?, started.elapsed().as_secs_f64());
        Ok([0, 1].map(|nth| (after[nth] - before[nth]) / seconds))
    })?;
    Ok(vec![
        Figure::new("percent of a core", &percent).value_target(AtMost(0.1)),
        Figure::new("wake-ups a second", &wake_ups),
    ])
}

fn wake_ups(pid: u32) -> Result<u64> {
    let of_thread = |thread: std::io::Result<fs::DirEntry>| {
        let status = fs::read_to_string(thread?.path().join("status"))?;
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        anyhow::Ok(count.unwrap_or_default().trim().parse::<u64>()?)
    };
    fs::read_dir(format!("/proc/{pid}/task"))?.map(of_thread).sum()
}
