//! Running an operation in rounds, with its reads between them and outside the lock.

use std::sync::Arc;

use super::Engine;
use crate::error::Result;
use crate::store::ahead::Errand;
use crate::store::reader::{Fetch, Loan};
use crate::tree::Tree;

/// After this many rounds of reading outside the lock, an operation reads under it, so that it ends.
const MAX_ROUNDS: usize = 24;
const MAX_OLD_LOANS: usize = 64;

/// What an operation has read so far, and what it still wants.
#[derive(Default)]
pub(crate) struct Rounds {
    count: usize,
    loans: Vec<Loan>,
    wanted: Vec<Arc<Errand>>,
}

impl Rounds {
    /// The blocks to read, if one read is all that the next round needs.
    pub(crate) fn only_wanted(&self) -> Option<Fetch> {
        if let [errand] = &self.wanted[..] { Some(errand.fetch.whole_blocks()) } else { None }
    }

    pub(crate) fn lend(&mut self, loan: Loan) {
        self.loans.push(loan);
    }
}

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
        let mut rounds = Rounds { loans, ..Rounds::default() };
        loop {
            match self.round(&mut rounds, &mut operation) {
                Some(outcome) => return outcome,
                None => self.read_wanted(&mut rounds),
            }
        }
    }

    /// `None` if the operation wants reads first.
    pub(crate) fn round<T>(
        &self,
        rounds: &mut Rounds,
        operation: impl FnOnce(&mut Tree) -> Result<T>,
    ) -> Option<Result<T>> {
        let mut tree = self.lock();
        tree.store.backing.reader.lend(std::mem::take(&mut rounds.loans), rounds.count < MAX_ROUNDS);
        let outcome = operation(&mut tree);
        tree.without_deferring(Tree::conclude);
        let (mut loans, wanted) = tree.store.backing.reader.take_back();
        let backing = &mut tree.store.backing;
        if wanted.is_empty() {
            backing.log.recycle_reads(&mut loans);
        }
        let errand =
            |fetch| backing.ahead.take(fetch).unwrap_or_else(|| Errand::new(fetch, backing.log.buffer_for(fetch)));
        (rounds.loans, rounds.wanted) = (loans, wanted.into_iter().map(errand).collect());
        self.ring_and_unlock(tree);
        rounds.count += 1;
        // Work that goes on from round to round is done with what it read long ago.
        rounds.loans.drain(..rounds.loans.len().saturating_sub(MAX_OLD_LOANS));
        Some(outcome).filter(|outcome| !outcome.as_ref().is_err_and(|error| error.is_deferred()))
    }

    pub(crate) fn read_wanted(&self, Rounds { loans, wanted, .. }: &mut Rounds) {
        let mut read = || loans.extend(wanted.drain(..).map(|errand| errand.run(&self.disks)));
        match self.disk_waiter.get() {
            Some(waiter) => waiter(&mut read),
            None => read(),
        }
    }
}
