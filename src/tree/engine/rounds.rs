//! Running an operation in rounds, with its reads between them and outside the lock.

use super::Engine;
use crate::error::Result;
use crate::store::reader::{Loan, Reads};
use crate::tree::Tree;

impl Engine {
    /// Runs an operation, and reads what it needs outside the lock. It may fail with `Error::MUST_WAIT`.
    pub(crate) fn attempt<T>(&self, operation: impl FnMut(&mut Tree) -> Result<T>) -> Result<T> {
        self.attempt_with(Vec::new(), operation)
    }

    pub(in crate::tree) fn attempt_with<T>(
        &self,
        loans: Vec<Loan>,
        mut operation: impl FnMut(&mut Tree) -> Result<T>,
    ) -> Result<T> {
        let mut reads = Reads::default();
        loans.into_iter().for_each(|loan| reads.add(loan));
        loop {
            match self.round(&mut reads, &mut operation) {
                Some(outcome) => return outcome,
                None => self.read_wanted(&mut reads),
            }
        }
    }

    /// `None` if the operation wants reads first.
    pub(crate) fn round<T>(
        &self,
        reads: &mut Reads,
        operation: impl FnOnce(&mut Tree) -> Result<T>,
    ) -> Option<Result<T>> {
        let mut tree = self.lock();
        tree.store.begin_round(std::mem::take(reads));
        let outcome = operation(&mut tree);
        tree.without_deferring(Tree::conclude);
        *reads = tree.store.end_round();
        self.ring_and_unlock(tree);
        Some(outcome).filter(|outcome| !outcome.as_ref().is_err_and(|error| error.is_deferred()))
    }

    pub(crate) fn read_wanted(&self, reads: &mut Reads) {
        let mut read = || reads.perform(&self.disks);
        match self.disk_waiter.get() {
            Some(waiter) => waiter(&mut read),
            None => read(),
        }
    }
}
