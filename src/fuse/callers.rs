//! Whether the callers alone keep every CPU busy.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// The requests over which callers are counted.
const WINDOW: u64 = 64;

/// Races only blur the estimate.
#[derive(Default)]
pub(super) struct Callers {
    requests: AtomicU64,
    /// A bit for each caller of this window.
    seen: AtomicU64,
    has_disk_waits: AtomicBool,
    are_many: AtomicBool,
}

impl Callers {
    pub(super) fn note(&self, caller: u32, cpus: usize) {
        let bit = 1 << (caller % u64::BITS);
        let seen = self.seen.fetch_or(bit, Relaxed) | bit;
        if self.requests.fetch_add(1, Relaxed) % WINDOW == WINDOW - 1 {
            self.seen.store(0, Relaxed);
            let are_running = !self.has_disk_waits.swap(false, Relaxed);
            self.are_many.store(are_running && seen.count_ones() as usize >= cpus.max(2), Relaxed);
        }
    }

    /// A caller that waits for the disk leaves its CPU free.
    pub(super) fn note_disk_wait(&self) {
        self.has_disk_waits.store(true, Relaxed);
    }

    pub(super) fn are_many(&self) -> bool {
        self.are_many.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_are_many_while_each_cpu_has_one_that_runs() {
        let callers = Callers::default();
        let after = |count: u32| {
            (0..WINDOW as u32).for_each(|nth| callers.note(1000 + nth % count, 4));
            callers.are_many()
        };
        assert_eq!([3, 4, 1, 9].map(after), [false, true, false, true]);
        callers.note_disk_wait();
        assert_eq!([9, 9].map(after), [false, true]);
    }
}
