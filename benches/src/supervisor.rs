//! Runs each benchmark in a process group of its own, and removes what it leaves, however it ends.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fmt, fs, io, thread};

use anyhow::{Context, Result};
use nix::mount::{MntFlags, umount2};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::{BINARY_FILE, BenchArguments, Cgroups, output_of};

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const EXIT_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Done,
    Failed,
    TimedOut,
    Interrupted,
}

impl fmt::Display for Ending {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Done => "finished",
            Self::Failed => "failed",
            Self::TimedOut => "passed its time limit",
            Self::Interrupted => "was interrupted",
        })
    }
}

pub struct Supervisor {
    directory: TempDir,
    signals: SignalFd,
}

impl Supervisor {
    pub fn new(arguments: &BenchArguments) -> Result<Self> {
        let (built, parent) = (arguments.binary()?, arguments.directory()?);
        let stops: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT].into_iter().collect();
        stops.thread_block()?;
        let signals = SignalFd::with_flags(&stops, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        set_child_subreaper(true)?;
        let directory = TempDir::with_prefix_in("hashcachefs-bench-", parent)?;
        // A copy, so that a build during the run changes nothing.
        fs::copy(&built, directory.path().join(BINARY_FILE))
            .with_context(|| format!("cannot copy {}", built.display()))?;
        Ok(Self { directory, signals })
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Runs this program again, as a worker, for its command or for `only` one named benchmark.
    pub fn run(&mut self, only: Option<&str>, time_limit: Duration) -> Result<Ending> {
        let cgroups = Cgroups::current(self.directory())?;
        let mut command = Command::new("/proc/self/exe");
        command.arg("--worker").arg(self.directory());
        if let Some(name) = only {
            // What a peer prints stays out of the table.
            command.args(["--only", name]).stdout(io::stderr());
        }
        command.args(env::args_os().skip(1));
        let mut worker = command.stdin(Stdio::null()).process_group(0).spawn()?;
        let ending = self.watch(&mut worker, Instant::now() + time_limit);
        end_group(Pid::from_raw(worker.id() as i32));
        let swept = [self.unmount(), self.detach_loops(), cgroups.remove(), self.remove_scratch()];
        swept.into_iter().collect::<Result<()>>().context("cannot clean up")?;
        ending
    }

    fn watch(&self, worker: &mut Child, deadline: Instant) -> Result<Ending> {
        while Instant::now() < deadline {
            if self.signals.read_signal()?.is_some() {
                return Ok(Ending::Interrupted);
            }
            if let Some(status) = worker.try_wait()? {
                return Ok(if status.success() { Ending::Done } else { Ending::Failed });
            }
            thread::sleep(WATCH_INTERVAL);
        }
        Ok(Ending::TimedOut)
    }

    /// The newest first, as it may use an older one.
    fn unmount(&self) -> Result<()> {
        let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts")?).into_owned();
        let places = table.lines().rev().filter_map(|line| line.split(' ').nth(1));
        let places = places.map(|place| PathBuf::from(place.replace("\\040", " ")));
        for place in places.filter(|place| place.starts_with(self.directory())) {
            umount2(&place, MntFlags::MNT_DETACH).with_context(|| format!("cannot unmount {}", place.display()))?;
        }
        Ok(())
    }

    fn detach_loops(&self) -> Result<()> {
        for device in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
            let image = fs::read_to_string(device.path().join("loop/backing_file")).unwrap_or_default();
            if Path::new(&image).starts_with(self.directory()) {
                output_of(Command::new("losetup").arg("--detach").arg(Path::new("/dev").join(device.file_name())))?;
            }
        }
        Ok(())
    }

    fn remove_scratch(&self) -> Result<()> {
        let entries = fs::read_dir(self.directory())?.flatten().map(|entry| entry.path());
        Ok(entries.filter(|path| path.is_dir()).try_for_each(fs::remove_dir_all)?)
    }
}

/// The death of a daemon frees whatever waits for its mount.
fn end_group(group: Pid) {
    // It fails if the worker left nothing running.
    let _ = killpg(group, Signal::SIGKILL);
    let deadline = Instant::now() + EXIT_PATIENCE;
    while Instant::now() < deadline {
        match waitpid(Pid::from_raw(-group.as_raw()), Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::StillAlive) => thread::sleep(WATCH_INTERVAL),
            Ok(_) => {}
            Err(_) => return,
        }
    }
}
