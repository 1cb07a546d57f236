//! A mounted store that cannot hang a benchmark, and leaves nothing behind.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use tempfile::TempDir;

use super::{Bench, Daemon, memory_bytes, output_of};

pub struct Mount<'a> {
    bench: &'a Bench,
    directory: TempDir,
    store: PathBuf,
    arguments: Vec<String>,
    time_limit: Duration,
    daemon: Option<Daemon>,
}

impl<'a> Mount<'a> {
    /// Creates a store with these arguments of `mount`. A daemon that outlives `time_limit` is killed, which fails
    /// whatever waits for it.
    pub fn new(bench: &'a Bench, arguments: &[&str], time_limit: Duration) -> Result<Self> {
        let mut mount = Self::stopped(bench, Path::new("store"), arguments, time_limit)?;
        mount.start()?;
        Ok(mount)
    }

    /// A relative `store` lies beside the mount point.
    pub fn stopped(bench: &'a Bench, store: &Path, arguments: &[&str], time_limit: Duration) -> Result<Self> {
        let (directory, arguments) = (bench.scratch()?, arguments.iter().map(|&word| word.into()).collect());
        Ok(Self { bench, store: directory.path().join(store), directory, arguments, time_limit, daemon: None })
    }

    pub fn root(&self) -> PathBuf {
        self.directory.path().join("mnt")
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// A counter of `.hashcache/stats`.
    pub fn stat(&self, name: &str) -> Result<u64> {
        self.stats()?[name].as_u64().with_context(|| format!("the stats have no {name}"))
    }

    /// By operation.
    pub fn fuse_requests(&self) -> Result<BTreeMap<String, u64>> {
        Ok(serde_json::from_value(self.stats()?["fuse_requests"].take())?)
    }

    fn stats(&self) -> Result<Value> {
        Ok(serde_json::from_slice(&fs::read(self.path(".hashcache/stats"))?)?)
    }

    pub fn sync(&self) -> Result<()> {
        Ok(fs::write(self.path(".hashcache/control"), "sync\n")?)
    }

    pub fn pid(&self) -> Result<u32> {
        Ok(self.daemon.as_ref().context("not mounted")?.pid)
    }

    /// A size in the daemon's `/proc/PID/status`, such as `VmRSS`.
    pub fn memory_bytes(&self, field: &str) -> Result<u64> {
        memory_bytes(self.pid()?, field)
    }

    /// Empties the caches of the daemon, and the kernel's of this mount.
    pub fn remount(&mut self) -> Result<()> {
        self.stop()?;
        self.start()
    }

    /// Returns as soon as the mount answers.
    pub fn start(&mut self) -> Result<()> {
        let (mut command, stats) = (self.bench.command(), self.path(".hashcache/stats"));
        command.arg("mount").arg(&self.store).arg(self.root()).arg("--foreground").args(&self.arguments);
        self.daemon = Some(Daemon::start(&mut command, self.time_limit, || fs::read(&stats).is_ok())?);
        Ok(())
    }

    /// Closes the store cleanly, if it is mounted.
    pub fn stop(&mut self) -> Result<()> {
        let Some(mut daemon) = self.daemon.take() else { return Ok(()) };
        output_of(self.bench.command().arg("unmount").arg(self.root()))?;
        daemon.wait()
    }

    /// `kill -9`, and removal of the dead mount.
    pub fn kill(&mut self) {
        self.daemon = None;
        // It fails if the store is not mounted.
        let _ = self.bench.command().arg("unmount").arg(self.root()).stderr(Stdio::null()).status();
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        self.kill();
    }
}
