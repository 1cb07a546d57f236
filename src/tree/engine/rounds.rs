//! Running an operation in rounds, with its reads between them and outside the lock.

use super::Engine;
use crate::error::Result;
use crate::store::device::Buffer;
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
    /// Large reads have a buffer ready.
    wanted: Vec<(Fetch, Option<Buffer>)>,
}

impl Rounds {
    /// The blocks to read, if one read is all that the next round needs.
    pub(crate) fn only_wanted(&self) -> Option<Fetch> {
        if let [(fetch, _)] = self.wanted[..] { Some(fetch.whole_blocks()) } else { None }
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
        let log = &mut tree.store.backing.log;
        if wanted.is_empty() {
            log.recycle_reads(&mut loans);
        }
        (rounds.loans, rounds.wanted) =
            (loans, wanted.into_iter().map(|fetch| (fetch, log.buffer_for(fetch))).collect());
        self.ring_and_unlock(tree);
        rounds.count += 1;
        // Work that goes on from round to round is done with what it read long ago.
        rounds.loans.drain(..rounds.loans.len().saturating_sub(MAX_OLD_LOANS));
        Some(outcome).filter(|outcome| !outcome.as_ref().is_err_and(|error| error.is_deferred()))
    }

    pub(crate) fn read_wanted(&self, Rounds { loans, wanted, .. }: &mut Rounds) {
        let perform = |(fetch, buffer): (Fetch, Option<Buffer>)| match buffer {
            Some(buffer) => fetch.perform_in(&self.disks, buffer),
            None => fetch.perform(&self.disks),
        };
        let mut read = || loans.extend(wanted.drain(..).map(perform));
        match self.disk_waiter.get() {
            Some(waiter) => waiter(&mut read),
            None => read(),
        }
    }
}
