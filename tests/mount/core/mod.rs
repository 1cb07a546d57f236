//! What depends most on the kernel. `tests/kernels/run` repeats these tests on older kernels, under an emulator that is
//! many times slower, so they must stay small.

mod full_store;
mod kills;
mod nginx;
mod purges;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Sets a flag when it is dropped, so that the threads that watch the flag end even if the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
