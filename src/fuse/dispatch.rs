//! Where a request runs: on the thread that read it, or in a lane if it has to wait.

use std::sync::Arc;

use super::lanes::Lane;
use super::overlap::Overlap;
use super::replies::Answer;
use crate::error::Result;
use crate::store::ids::Ino;
use crate::tree::{Engine, Rounds, Sequel, Tree};

pub(super) struct Dispatcher {
    engine: Arc<Engine>,
    overlap: Arc<Overlap>,
    /// For changes that wait for room. With two threads, one that waits in vain does not hold up a removal.
    slow: Lane,
    /// For `fsync`. Those that wait together share a commit.
    syncing: Lane,
}

impl Dispatcher {
    pub(super) fn new(engine: Arc<Engine>, overlap: Arc<Overlap>) -> Self {
        Self { engine, overlap, slow: Lane::new("slow", 2), syncing: Lane::new("sync", 4) }
    }

    /// For an operation that waits for nothing but the disk.
    pub(super) fn read<T>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        self.overlap.run(Rounds::default(), reply, operation);
    }

    pub(super) fn change<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        let mut operation = Engine::with_sequel(operation);
        match self.engine.attempt(&mut operation) {
            Err(error) if error.must_wait() => {
                let engine = Arc::clone(&self.engine);
                self.slow.send(move || reply.answer(engine.run(operation).and_then(|done| engine.follow_up(done))));
            }
            outcome => self.finish(reply, outcome),
        }
    }

    /// The same for an operation on `data`, which is copied only if it has to wait.
    pub(super) fn change_with<T: Send + 'static>(
        &self,
        data: &[u8],
        reply: impl Answer<T>,
        operation: impl Fn(&mut Tree, &[u8]) -> Result<T> + Send + 'static,
    ) {
        match self.engine.attempt(Engine::with_sequel(|tree| operation(tree, data))) {
            Err(error) if error.must_wait() => {
                let data = data.to_vec();
                self.change(reply, move |tree| operation(tree, &data));
            }
            outcome => self.finish(reply, outcome),
        }
    }

    fn finish<T: Send + 'static>(&self, reply: impl Answer<T>, outcome: Result<(T, Sequel)>) {
        match outcome {
            Ok(done) if !done.1.is_empty() => {
                let engine = Arc::clone(&self.engine);
                self.syncing.send(move || reply.answer(engine.follow_up(done)));
            }
            outcome => reply.answer(outcome.map(|(value, _)| value)),
        }
    }

    pub(super) fn sync(&self, ino: Ino, reply: impl Answer<()>) {
        let engine = Arc::clone(&self.engine);
        self.syncing.send(move || reply.answer(engine.fsync(ino)));
    }
}
