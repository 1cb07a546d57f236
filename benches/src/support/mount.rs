//! A mounted store that cannot hang a benchmark, and leaves nothing behind.

use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use super::Bench;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const READY_INTERVAL: Duration = Duration::from_millis(10);

pub struct Mount<'a> {
    bench: &'a Bench,
    directory: TempDir,
    arguments: Vec<String>,
    time_limit: Duration,
    daemon: Option<Daemon>,
}

struct Daemon {
    pid: u32,
    /// Dropping it kills the daemon.
    leash: Sender<()>,
    watchdog: JoinHandle<io::Result<ExitStatus>>,
}

impl<'a> Mount<'a> {
    /// Creates a store with these arguments of `mount`. A daemon that outlives `time_limit` is killed, which fails
    /// whatever waits for it.
    pub fn new(bench: &'a Bench, arguments: &[&str], time_limit: Duration) -> Result<Self> {
        let arguments = arguments.iter().map(|&word| word.into()).collect();
        let mut mount = Self { bench, directory: bench.scratch()?, arguments, time_limit, daemon: None };
        mount.start()?;
        Ok(mount)
    }

    pub fn root(&self) -> PathBuf {
        self.directory.path().join("mnt")
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// A counter of `.hashcache/stats`.
    pub fn stat(&self, name: &str) -> Result<u64> {
        let stats: Value = serde_json::from_slice(&fs::read(self.path(".hashcache/stats"))?)?;
        stats[name].as_u64().with_context(|| format!("the stats have no {name}"))
    }

    pub fn sync(&self) -> Result<()> {
        Ok(fs::write(self.path(".hashcache/control"), "sync\n")?)
    }

    /// A size in the daemon's `/proc/PID/status`, such as `VmRSS`.
    pub fn memory_bytes(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.daemon.as_ref().context("not mounted")?.pid))?;
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
        Ok(value.with_context(|| format!("the status has no {field}"))?.trim().parse::<u64>()? << 10)
    }

    /// Empties the caches of the daemon, and the kernel's of this mount.
    pub fn remount(&mut self) -> Result<()> {
        ensure!(self.bench.command().arg("unmount").arg(self.root()).status()?.success(), "cannot unmount");
        let Daemon { leash: _leash, watchdog, .. } = self.daemon.take().context("not mounted")?;
        let status = watchdog.join().expect("the watchdog does not panic")?;
        ensure!(status.success(), "the daemon ended with {status}");
        self.start()
    }

    fn start(&mut self) -> Result<()> {
        let mut command = self.bench.command();
        command.arg("mount").arg(self.directory.path().join("store")).arg(self.root()).arg("--foreground");
        let child = command.args(&self.arguments).spawn()?;
        let (pid, deadline, (leash, held)) = (child.id(), Instant::now() + self.time_limit, mpsc::channel());
        let stats = self.path(".hashcache/stats");
        let watchdog = thread::spawn(move || watch(child, deadline, &held));
        let daemon = self.daemon.insert(Daemon { pid, leash, watchdog });
        while fs::read(&stats).is_err() {
            ensure!(!daemon.watchdog.is_finished(), "the daemon ended while mounting");
            thread::sleep(READY_INTERVAL);
        }
        Ok(())
    }
}

fn watch(mut child: Child, deadline: Instant, leash: &Receiver<()>) -> io::Result<ExitStatus> {
    while child.try_wait()?.is_none() {
        if Instant::now() > deadline {
            eprintln!("the daemon has passed its time limit, and is killed");
            child.kill()?;
        }
        if leash.recv_timeout(WATCH_INTERVAL) == Err(RecvTimeoutError::Disconnected) {
            child.kill()?;
            break;
        }
    }
    child.wait()
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        if let Some(Daemon { leash, watchdog, .. }) = self.daemon.take() {
            drop(leash);
            let _ = watchdog.join();
        }
        // It fails if the store was never mounted.
        let _ = self.bench.command().arg("unmount").arg(self.root()).stderr(Stdio::null()).status();
    }
}
