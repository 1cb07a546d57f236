//! Loops over threads, and their clocks.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

pub const THREADS: u64 = 4;
pub const RUN: Duration = Duration::from_secs(1);

pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64())
}

pub fn in_threads<T: Send>(threads: u64, work: impl Fn(u64) -> Result<T> + Sync) -> Result<Vec<T>> {
    let work = &work;
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|nth| scope.spawn(move || work(nth))).collect();
        running.into_iter().map(|each| each.join().expect("a benchmark's thread does not panic")).collect()
    })
}

/// Shares the numbers among `THREADS` threads. Each passes `work` a buffer of its own.
pub fn for_each(numbers: Range<u64>, work: impl Fn(u64, &mut Vec<u8>) -> Result<()> + Sync) -> Result<()> {
    let share = |nth| {
        let mut buffer = Vec::new();
        (numbers.start + nth..numbers.end).step_by(THREADS as usize).try_for_each(|number| work(number, &mut buffer))
    };
    in_threads(THREADS, share).map(drop)
}

/// How many of `serials` the threads get through in a second.
pub fn rate_over(serials: &[u64], work: impl Fn(u64, &mut Vec<u8>) -> Result<()> + Sync) -> Result<f64> {
    let all = || for_each(0..serials.len() as u64, |nth, buffer| work(serials[nth as usize], buffer));
    Ok(serials.len() as f64 / seconds(all)?)
}

/// Calls `work` with random numbers below `count` until the time is up. Returns the calls, and the seconds they took.
pub fn repeat_for(
    duration: Duration,
    threads: u64,
    count: u64,
    work: impl Fn(u64, &mut Vec<u8>) -> Result<()> + Sync,
) -> Result<(f64, f64)> {
    let started = Instant::now();
    let calls = in_threads(threads, |_| {
        let (mut random, mut buffer, mut calls) = (fastrand::Rng::new(), Vec::new(), 0);
        while calls == 0 || started.elapsed() < duration {
            work(random.u64(..count), &mut buffer)?;
            calls += 1;
        }
        Ok(calls)
    })?;
    Ok((calls.iter().sum::<u64>() as f64, started.elapsed().as_secs_f64()))
}
