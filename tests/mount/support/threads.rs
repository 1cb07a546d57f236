//! What the threads of a daemon are doing.

use std::fs;

use super::files;

pub(super) struct Threads(Vec<Thread>);

struct Thread {
    name: String,
    /// One that only waits for a CPU or for the disk is not asleep.
    is_asleep: bool,
}

impl Threads {
    pub fn of(pid: u32) -> Self {
        let thread = |id: String| {
            let stat = fs::read_to_string(format!("/proc/{pid}/task/{id}/stat")).ok()?;
            let (name, state) = stat.split_once('(')?.1.rsplit_once(") ")?;
            // The session's thread has the mount's device number after its name.
            let name = name.split(':').next()?;
            Some(Thread { name: name.to_owned(), is_asleep: state.starts_with('S') })
        };
        Self(files::names(format!("/proc/{pid}/task")).into_iter().filter_map(thread).collect())
    }

    pub fn are_asleep(&self) -> bool {
        self.0.iter().all(|thread| thread.is_asleep)
    }

    /// A mount answers before the daemon has started its last thread, and has ended its own trial of the mount. A new
    /// thread has the name of its starter until it runs.
    pub fn have_started(&self) -> bool {
        let called = |name| self.0.iter().filter(move |thread| thread.name == name).map(|thread| thread.is_asleep);
        called("hashcachefs").eq([true]) && called("session").eq([true]) && called("probe").count() == 0
    }
}
