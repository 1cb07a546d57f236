//! Other programs.

use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, ensure};

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const READY_INTERVAL: Duration = Duration::from_millis(2);

/// Runs a program that must succeed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}; install it"))?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// A size in `/proc/PID/status`, such as `VmRSS`.
pub fn memory_bytes(pid: u32, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.strip_suffix("kB"));
    Ok(value.with_context(|| format!("the status has no {field}"))?.trim().parse::<u64>()? << 10)
}

/// Killed when it is dropped or passes its time limit, which fails whatever waits for it.
pub struct Daemon {
    pub pid: u32,
    leash: Option<Sender<()>>,
    watchdog: Option<JoinHandle<io::Result<ExitStatus>>>,
}

impl Daemon {
    pub fn start(command: &mut Command, time_limit: Duration, is_ready: impl Fn() -> bool) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let child = command.spawn().with_context(|| format!("cannot run {program}; install it"))?;
        let (pid, deadline, (leash, held)) = (child.id(), Instant::now() + time_limit, mpsc::channel());
        let watchdog = thread::spawn(move || watch(child, deadline, &held));
        while !is_ready() {
            ensure!(!watchdog.is_finished(), "{program} ended while starting");
            thread::sleep(READY_INTERVAL);
        }
        Ok(Self { pid, leash: Some(leash), watchdog: Some(watchdog) })
    }

    /// Waits for it to end by itself.
    pub fn wait(&mut self) -> Result<()> {
        let status = self.watchdog.take().context("it has ended")?.join().expect("the watchdog does not panic")?;
        ensure!(status.success(), "the daemon ended with {status}");
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.leash = None;
        let _ = self.watchdog.take().map(JoinHandle::join);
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
