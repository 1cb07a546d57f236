//! Serving a lone, busy caller on its own CPU.
//!
//! Waking a thread on another CPU can cost ten times as much as switching to it on this one, and the scheduler wakes a
//! caller on whichever CPU is idle. It takes a CPU that runs only `SCHED_IDLE` threads for idle. So the serving thread is
//! moved to the caller's CPU and given that policy, and the two take turns there without any wake-up between CPUs.
//!
//! Such a thread can be starved. This one therefore watches it, and ends the arrangement within two ticks of the
//! requests slowing down or coming from anybody else. A daemon that could not take the policy back never gives it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, gettid};

use crate::sys;
use crate::wakeup::Wakeup;

const TICK: Duration = Duration::from_millis(2);
/// The watcher is woken after each so many requests in a row.
const STREAK: u64 = 64;
const MIN_REQUESTS_PER_TICK: u64 = 8;
/// After a stay of fewer ticks, the next one waits for a time that doubles up to `MAX_PAUSE`.
const WORTHWHILE_TICKS: usize = 10;
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// Of the fields of `/proc/PID/stat` after the command's name.
const CPU_FIELD: usize = 36;
/// Some fifty numbers of up to twenty digits.
const MAX_STAT_BYTES: usize = 2048;

/// The threads that sent and served the last request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Pair(u64);

impl Pair {
    fn new(caller: u32, server: Pid) -> Self {
        Self(u64::from(caller) << 32 | server.as_raw() as u64)
    }

    fn server(self) -> Pid {
        Pid::from_raw(self.0 as i32)
    }

    fn callers_stat(self) -> io::Result<File> {
        let caller = self.0 >> 32;
        File::open(format!("/proc/{caller}/task/{caller}/stat"))
    }
}

/// It allocates nothing, since the allocator's lock may be held by a thread that is being starved.
fn last_cpu(stat: &File) -> Option<usize> {
    let mut bytes = [0; MAX_STAT_BYTES];
    let len_bytes = stat.read_at(&mut bytes, 0).ok()?;
    cpu_in(&bytes[..len_bytes])
}

/// Those of the main thread, which never moves, so that an operator's `taskset --all-tasks` holds.
fn allowed_cpus() -> nix::Result<CpuSet> {
    sched_getaffinity(Pid::this())
}

/// The command's name may have any bytes.
fn cpu_in(stat: &[u8]) -> Option<usize> {
    let fields = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(fields).ok()?.split_whitespace().nth(CPU_FIELD)?.parse().ok()
}

#[derive(Default)]
pub(crate) struct CallerAffinity {
    pair: AtomicU64,
    /// The requests that it has had in a row.
    streak: AtomicU64,
    watcher: Wakeup,
}

impl CallerAffinity {
    pub(crate) fn new() -> Arc<Self> {
        let affinity = Arc::new(Self::default());
        let watched = Arc::clone(&affinity);
        std::thread::Builder::new().name("escort".into()).spawn(move || watched.watch()).expect("a thread starts");
        affinity
    }

    pub(crate) fn note(&self, caller: u32, server: Pid) {
        let pair = Pair::new(caller, server).0;
        if self.pair.swap(pair, Relaxed) != pair {
            self.streak.store(0, Relaxed);
        } else if self.streak.fetch_add(1, Relaxed) % STREAK == STREAK - 1 {
            self.watcher.wake();
        }
    }

    /// The request is better served beside its caller.
    pub(crate) fn interrupt(&self) {
        self.pair.store(0, Relaxed);
    }

    fn state(&self) -> (Pair, u64) {
        (Pair(self.pair.load(Relaxed)), self.streak.load(Relaxed))
    }

    fn watch(&self) {
        if !sys::may_leave_idle_policy() {
            return;
        }
        let mut pause = Duration::ZERO;
        loop {
            self.watcher.wait();
            let is_worthwhile = self.follow_caller() >= WORTHWHILE_TICKS;
            pause = if is_worthwhile { Duration::ZERO } else { (2 * pause).clamp(TICK, MAX_PAUSE) };
            sleep(pause);
            // Only a new streak starts another.
            self.watcher.wait_at_most(Duration::ZERO);
        }
    }

    /// Returns for how many ticks it went on.
    fn follow_caller(&self) -> usize {
        let (pair, mut seen) = self.state();
        let (Ok(stat), Ok(allowed)) = (pair.callers_stat(), allowed_cpus()) else { return 0 };
        let (mut ticks, mut place) = (0, None);
        while let Some(cpu) =
            last_cpu(&stat).filter(|&cpu| allowed.is_set(cpu) == Ok(true) && allowed_cpus() == Ok(allowed))
        {
            if place.replace(cpu) != Some(cpu) && move_to(pair.server(), cpu, &allowed).is_err() {
                break;
            }
            sleep(TICK);
            let (now, streak) = self.state();
            if now != pair || streak < std::mem::replace(&mut seen, streak) + MIN_REQUESTS_PER_TICK {
                break;
            }
            ticks += 1;
        }
        if place.is_some() {
            // These fail only if the thread has ended.
            _ = sys::set_idle_policy(pair.server(), false);
            let allowed = allowed_cpus().unwrap_or(allowed);
            [pair.server(), gettid()].into_iter().for_each(|thread| _ = sched_setaffinity(thread, &allowed));
        }
        ticks
    }
}

/// The watcher keeps away, or its ticks would make the CPU look busy.
fn move_to(server: Pid, cpu: usize, allowed: &CpuSet) -> nix::Result<()> {
    let (mut only, mut others) = (CpuSet::new(), *allowed);
    only.set(cpu)?;
    others.unset(cpu)?;
    sched_setaffinity(gettid(), &others)?;
    sys::set_idle_policy(server, true)?;
    sched_setaffinity(server, &only)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cpu_is_found_whatever_the_command_is_called() {
        let fields: Vec<String> = (3..=52).map(|field| field.to_string()).collect();
        let stat = [&b"77 (a) \xff 1 (b) "[..], fields.join(" ").as_bytes(), b"\n"].concat();
        assert_eq!(cpu_in(&stat), Some(39));
        assert_eq!(cpu_in(b"77 (cut) S 1"), None);
    }
}
