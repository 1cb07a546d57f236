//! Making room: cleaning segments ahead of the writers, and knowing when that is futile.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Engine;
use crate::error::Result;
use crate::policy::cleaning::{CleanMode, MAX_FRUITLESS_SEGMENTS, Stall};
use crate::store::log::walk::{Record, Walk};
use crate::store::reader::ReadBuffer;
use crate::tree::eviction::space::Need;
use crate::tree::eviction::victim::Victim;
use crate::tree::{Copies, Op, Tree, WRITTEN_BACK_AT_ONCE, store_full};

/// Copying a closed file by mistake costs little, so the waits for the kernel to forget one are short.
const FORGET_GRACE: Duration = Duration::from_millis(2);
const FORGET_PATIENCE: Duration = Duration::from_millis(250);
/// The wait before giving up is bounded, because the kernel may itself wait for a request that waits for room.
const LAST_PATIENCE: Duration = Duration::from_secs(5);
/// The most steps of sweeping that writers wait for before each segment is cleaned.
const MAX_SWEEPS: usize = 64;
/// The most records dealt with in one hold of the lock.
const RECORDS_AT_ONCE: usize = 16;

#[derive(Default)]
pub(super) struct Reclaimer {
    /// Whether it is cleaning. It starts when free room falls to the low mark, and stops at the high one.
    in_round: bool,
    stall: Stall,
    /// Whether the last wait to learn which written files are closed timed out. The next waits are then short.
    is_kernel_silent: bool,
}

enum Plan {
    Rest,
    Commit,
    Clean(Victim),
    GiveUp,
}

impl Reclaimer {
    fn plan(&mut self, tree: &Tree) -> Plan {
        let (space, segments) = (tree.space(), tree.store().segments());
        self.in_round |= space.is_low();
        let is_overdrawn = tree.store().is_overdrawn();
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
        let has_staged = tree.store().staged_heads().1 >= tree.store().layout().segment_bytes().into();
        let is_futile = self.stall.is_futile(tree.store().layout().segment_count());
        // An overdrawn commit frees nothing, so copies would use up the last free segments.
        let is_forced = self.stall.overrules_policy(tree.store().layout().segment_count()) || is_overdrawn;
        match tree.pick_victim(is_forced).filter(|_| !is_futile) {
            Some(_) if has_staged && space.is_roomy() && !is_overdrawn => Plan::Commit,
            Some(victim) => Plan::Clean(victim),
            None if can_free => Plan::Commit,
            None => Plan::GiveUp,
        }
    }
}

impl Engine {
    /// Takes one step, and returns whether another should follow.
    pub(super) fn reclaim(&self) -> Result<bool> {
        self.allocate_host_space();
        let reclaimer = &mut *self.reclaimer.lock();
        let mut plan = self.inspect(|tree| reclaimer.plan(tree));
        if let Plan::Clean(victim) = plan
            && self.write_back_closed_files(&victim, reclaimer)?
        {
            plan = self.inspect(|tree| reclaimer.plan(tree));
        }
        // Expired and purged files give up their room first.
        for _ in 0..MAX_SWEEPS {
            if !matches!(plan, Plan::Clean(victim) if victim.mode != CleanMode::Compact) {
                break;
            }
            plan = match self.read(Tree::sweep_for_room) {
                Ok(true) => self.inspect(|tree| reclaimer.plan(tree)),
                Ok(false) => break,
                Err(error) if error.must_wait() => Plan::Commit,
                Err(error) => return Err(error),
            };
        }
        // The pin audit frees little, so it comes after making room. It is ended if it fails, or it would repeat.
        if matches!(plan, Plan::Rest | Plan::GiveUp)
            && let Some(victim) = self.maintain(Tree::segment_to_audit)
        {
            return self
                .clean(&victim)
                .map(|_| true)
                .inspect_err(|_| self.maintain(|tree| tree.store_mut().end_pin_audit()));
        }
        match plan {
            Plan::Rest => return Ok(false),
            Plan::Commit => {
                let staged = self.inspect(|tree| tree.store().staged_heads());
                if self.commit_if_room()? && staged.0 > 0 && staged == self.inspect(|tree| tree.store().staged_heads())
                {
                    return Ok(false);
                }
            }
            Plan::Clean(victim) => {
                let segment_bytes = self.layout().segment_bytes().into();
                let outcome = self.clean(&victim);
                let (spent_bytes, spared_bytes) =
                    outcome.as_ref().map_or((segment_bytes, 0), |copies| (copies.spent_bytes, copies.spared_bytes));
                reclaimer.stall.note_cleaned(spent_bytes, spared_bytes, segment_bytes);
                let copies = outcome?;
                if reclaimer.stall.segments() > MAX_FRUITLESS_SEGMENTS / 4 {
                    // A large file that was read may be open still. Then its next copies must not be blamed on the policy.
                    let to_probe = self.inspect(|tree| tree.not_known_open(copies.large_files));
                    self.probe(&to_probe, FORGET_GRACE, FORGET_PATIENCE);
                }
            }
            Plan::GiveUp => return self.give_up(reclaimer),
        }
        Ok(true)
    }

    /// A written file cannot be evicted until it is known to be closed and has been written back. When probes lag
    /// behind the writers, such files fill the log, and better ones would be evicted in their place. So the reclaimer
    /// catches up before it cleans `victim`. Returns whether that has given it more to choose from.
    fn write_back_closed_files(&self, victim: &Victim, reclaimer: &mut Reclaimer) -> Result<bool> {
        let held_bytes = || self.inspect(|tree| tree.store().segments().held_bytes);
        let before_bytes = held_bytes();
        if self.write_back_while_much_is_held()? {
            let mut to_probe = self.inspect(|tree| tree.unfinished());
            // A probe that times out leaves closed files noted as open, and an open file may have been closed since.
            if !reclaimer.is_kernel_silent && victim.mode != CleanMode::Force {
                to_probe = self.inspect(|tree| tree.not_known_open(to_probe));
            }
            let patience = if reclaimer.is_kernel_silent { FORGET_PATIENCE } else { LAST_PATIENCE };
            reclaimer.is_kernel_silent = !self.probe(&to_probe, FORGET_GRACE, patience);
            self.write_back_while_much_is_held()?;
        }
        let written_bytes = before_bytes.saturating_sub(held_bytes());
        if written_bytes >= self.layout().segment_bytes().into() {
            reclaimer.stall = Stall::default();
        }
        Ok(written_bytes > 0)
    }

    /// Writes back ready drafts until the rest hold little of the log. Returns whether they still hold much.
    fn write_back_while_much_is_held(&self) -> Result<bool> {
        let holds_much = |tree: &Tree| tree.holds_much() && !tree.store().is_overdrawn();
        let ready_count = self.inspect(|tree| tree.ready_count());
        for _ in 0..ready_count.div_ceil(WRITTEN_BACK_AT_ONCE) {
            if !self.inspect(holds_much) {
                break;
            }
            self.read(|tree| tree.write_back_ready(WRITTEN_BACK_AT_ONCE))?;
        }
        Ok(self.inspect(holds_much))
    }

    /// Returns whether files that have been closed meanwhile make it worth going on after all.
    fn give_up(&self, reclaimer: &mut Reclaimer) -> Result<bool> {
        let held_bytes = self.inspect(|tree| tree.store().segments().held_bytes);
        self.find_closed(LAST_PATIENCE);
        *reclaimer = Reclaimer::default();
        self.commit_now()?;
        let tree = self.lock();
        let segments = tree.store().segments();
        if segments.held_bytes < held_bytes || segments.dead_count() > 0 {
            return Ok(true);
        }
        self.is_stuck.store(true, SeqCst);
        if !tree.space().has_room(Need::Data(self.layout().max_write_bytes())) || !tree.space().has_few_runs() {
            self.note_reclaim_failure(store_full());
        }
        Ok(false)
    }

    fn clean(&self, victim: &Victim) -> Result<Copies> {
        let is_unwritten = |tree: &Tree| {
            tree.store().segments().current(victim.start).is_some_and(|segment| segment.written_bytes < victim.end)
        };
        while self.inspect(is_unwritten) {
            self.committer.flush(self, self.layout().disk_of(victim.start.segment), u64::MAX);
        }
        let (window_bytes, mut copies) = (self.inspect(|tree| tree.store().budget().window_bytes), Copies::default());
        for (records, read_buffer) in Walk::new(&self.disks, victim.start, victim.end, window_bytes) {
            if victim.mode != CleanMode::Compact {
                let to_probe = self.read(|tree| tree.files_to_probe(victim, &records))?;
                self.probe(&to_probe, FORGET_GRACE, FORGET_PATIENCE);
            }
            for some in records.chunks(RECORDS_AT_ONCE) {
                self.clean_records(victim, some, &read_buffer, &mut copies)?;
            }
            if !self.inspect(|tree| tree.is_needed(victim)) {
                break;
            }
        }
        self.maintain(|tree| tree.abandon(victim));
        Ok(copies)
    }

    fn clean_records(
        &self,
        victim: &Victim,
        mut records: &[Record],
        read_buffer: &ReadBuffer,
        copies: &mut Copies,
    ) -> Result<()> {
        while !records.is_empty() {
            let mut op = Op::default();
            op.reads.add(read_buffer.clone());
            let is_behind = self.run_rounds(&mut op, |tree| {
                while let Some(record) = records.first() {
                    if tree.is_needed(victim) && tree.clean(victim, record, copies)? {
                        break;
                    }
                    records = &records[1..];
                }
                // Orphans that were copied are in RAM now.
                tree.limit_dirty()?;
                Ok(tree.store().is_write_queue_full())
            })?;
            if is_behind {
                self.committer.flush_all(self, u64::MAX);
            }
        }
        // Probing makes the next hits of the copied files visible. Otherwise they would look unused next time.
        if !copies.used_files.is_empty() {
            self.maintain(|tree| tree.sample(std::mem::take(&mut copies.used_files)));
        }
        Ok(())
    }
}
