//! Making room: cleaning segments ahead of the writers, and knowing when that is futile.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Engine;
use crate::cache::space::Need;
use crate::cache::victim::{self, MAX_MERCIFUL, Mercy, Victim};
use crate::error::Result;
use crate::store::log::walk::{Record, Walk};
use crate::store::reader::Loan;
use crate::tree::{Tree, store_full};

/// Copying a closed file by mistake costs little, so the waits for the kernel to forget one are short.
const FORGET_GRACE: Duration = Duration::from_millis(2);
const FORGET_PATIENCE: Duration = Duration::from_millis(250);
/// Before giving up. The kernel may in turn be waiting for a request that waits for room.
const LAST_PATIENCE: Duration = Duration::from_secs(5);
/// The most steps of sweeping that writers wait for before each segment is cleaned.
const MAX_SWEEPS: usize = 64;
/// The most records dealt with in one hold of the lock.
const RECORDS_AT_ONCE: usize = 16;

#[derive(Default)]
pub(super) struct Reclaimer {
    /// A round goes on from the low mark to the high one.
    in_round: bool,
    /// Segments cleaned since cleaning last freed a whole one, and the room that their copies took.
    barren: u32,
    spent_bytes: u64,
}

enum Plan {
    Rest,
    Commit,
    Clean(Victim),
    GiveUp,
}

impl Reclaimer {
    fn plan(&mut self, tree: &Tree) -> Plan {
        let (space, segments) = (tree.space(), tree.store.segments());
        self.in_round |= space.is_low();
        let is_overdrawn = tree.store.is_overdrawn();
        if segments.has_lacked_room && !is_overdrawn {
            return Plan::Commit;
        }
        let can_free = segments.dead_count() > 0 && !is_overdrawn;
        if self.in_round && space.has_enough_dead() && !is_overdrawn || can_free && !space.can_copy() {
            self.in_round = !space.has_enough_dead();
            return if can_free { Plan::Commit } else { Plan::Rest };
        }
        if !self.in_round && !space.is_crowded() {
            return Plan::Rest;
        }
        // Heads that settle in the table leave their room in the log.
        let has_staged = tree.store.index.backlog().1 >= tree.store.layout().segment_bytes().into();
        let is_futile = self.barren > MAX_MERCIFUL + tree.store.layout().segment_count();
        // An overdrawn commit frees nothing, so copies would use up the last free segments.
        let is_desperate = self.barren > MAX_MERCIFUL || is_overdrawn;
        match victim::choose(&space, tree.retention, is_desperate).filter(|_| !is_futile) {
            Some(_) if has_staged && space.is_roomy() && !is_overdrawn => Plan::Commit,
            Some(victim) => Plan::Clean(victim),
            None if can_free => Plan::Commit,
            None => Plan::GiveUp,
        }
    }

    fn note_cleaned(&mut self, spent_bytes: u64, segment_bytes: u64) {
        self.barren += 1;
        // The commit that frees the segment pads the copies. Left out, that would pass for a gain, lap after lap.
        self.spent_bytes += spent_bytes + segment_bytes / 16;
        if u64::from(self.barren - 1) * segment_bytes >= self.spent_bytes {
            (self.barren, self.spent_bytes) = (0, 0);
        }
    }
}

impl Tree {
    fn doubted_segment(&mut self) -> Option<Victim> {
        self.space().can_copy().then(|| victim::doubted(&mut self.store)).flatten()
    }
}

impl Engine {
    /// Takes one step, and returns whether another should follow.
    pub(super) fn reclaim(&self) -> Result<bool> {
        self.back();
        let reclaimer = &mut *self.reclaimer.lock();
        let mut plan = reclaimer.plan(&self.tree.lock());
        // Expired and purged files give up their room first.
        for _ in 0..MAX_SWEEPS {
            if !matches!(plan, Plan::Clean(victim) if victim.mercy != Mercy::All) {
                break;
            }
            plan = match self.attempt(Tree::sweep_for_room) {
                Ok(true) => reclaimer.plan(&self.tree.lock()),
                Ok(false) => break,
                Err(error) if error.must_wait() => Plan::Commit,
                Err(error) => return Err(error),
            };
        }
        // The audit frees little, so it comes after making room. One that fails is not tried again and again.
        if matches!(plan, Plan::Rest | Plan::GiveUp)
            && let Some(victim) = self.with(Tree::doubted_segment)
        {
            return self.clean(&victim).map(|_| true).inspect_err(|_| self.with(|tree| tree.store.end_pin_audit()));
        }
        match plan {
            Plan::Rest => return Ok(false),
            Plan::Commit => {
                let staged = self.tree.lock().store.index.backlog();
                if self.commit_if_room()? && staged.0 > 0 && staged == self.tree.lock().store.index.backlog() {
                    return Ok(false);
                }
            }
            Plan::Clean(victim) => {
                let segment_bytes = self.layout().segment_bytes().into();
                let outcome = self.clean(&victim);
                reclaimer.note_cleaned(*outcome.as_ref().unwrap_or(&segment_bytes), segment_bytes);
                outcome?;
            }
            Plan::GiveUp => return self.give_up(reclaimer),
        }
        Ok(true)
    }

    /// Returns whether files that have been closed meanwhile make it worth going on after all.
    fn give_up(&self, reclaimer: &mut Reclaimer) -> Result<bool> {
        let held_bytes = self.tree.lock().store.segments().held_bytes;
        self.find_closed(LAST_PATIENCE);
        *reclaimer = Reclaimer::default();
        self.commit_now()?;
        let tree = self.tree.lock();
        let segments = tree.store.segments();
        if segments.held_bytes < held_bytes || segments.dead_count() > 0 {
            return Ok(true);
        }
        self.is_stuck.store(true, SeqCst);
        if !tree.space().has_room(Need::Data(self.layout().max_write_bytes())) || !tree.space().has_few_runs() {
            self.pass_verdict(store_full());
        }
        Ok(false)
    }

    /// Returns the room that its copies took.
    fn clean(&self, victim: &Victim) -> Result<u64> {
        while self
            .tree
            .lock()
            .store
            .segments()
            .current(victim.start)
            .is_some_and(|segment| segment.written_bytes < victim.end)
        {
            self.writer.flush(self, self.layout().disk_of(victim.start.segment), u64::MAX);
        }
        let (window_bytes, mut spent_bytes) = (self.tree.lock().store.budget.window_bytes, 0);
        for (records, loan) in Walk::new(&self.disks, victim.start, victim.end, window_bytes) {
            if victim.mercy != Mercy::All {
                let doubtful = self.tree.lock().doubtful(victim, &records);
                self.probe(&doubtful, FORGET_GRACE, FORGET_PATIENCE);
            }
            for some in records.chunks(RECORDS_AT_ONCE) {
                spent_bytes += self.clean_records(victim, some, &loan)?;
            }
            if !self.tree.lock().is_needed(victim) {
                break;
            }
        }
        self.with(|tree| tree.abandon(victim));
        Ok(spent_bytes)
    }

    fn clean_records(&self, victim: &Victim, mut records: &[Record], loan: &Loan) -> Result<u64> {
        let (mut spent_bytes, mut kept) = (0, Vec::new());
        while !records.is_empty() {
            let is_behind = self.attempt_with(vec![loan.clone()], |tree| {
                while let Some(record) = records.first() {
                    let before_bytes = tree.store.backing.log.consumed_bytes;
                    let has_more =
                        if tree.is_needed(victim) { tree.clean(victim, record, &mut kept) } else { Ok(false) };
                    spent_bytes += tree.store.backing.log.consumed_bytes - before_bytes;
                    if has_more? {
                        break;
                    }
                    records = &records[1..];
                }
                // Orphans that were copied are in RAM now.
                tree.relieve()?;
                Ok(tree.store.backing.log.outbox_bytes > tree.store.budget.outbox_bytes)
            })?;
            if is_behind {
                (0..self.disks.devices.len()).for_each(|disk| while self.writer.flush(self, disk, u64::MAX) {});
            }
        }
        // Their next hits must be seen, or they would look unused when the log comes round again.
        self.tree.lock().probe(kept);
        Ok(spent_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_that_padding_takes_back_is_none() {
        let mut reclaimer = Reclaimer::default();
        (0..100).for_each(|_| reclaimer.note_cleaned(124 << 10, 128 << 10));
        assert_eq!(reclaimer.barren, 100);
        (0..10).for_each(|_| reclaimer.note_cleaned(0, 128 << 10));
        assert!(reclaimer.barren < 10);
    }
}
