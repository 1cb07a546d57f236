//! The work that writes to the disks: flushing, committing and merging. It takes the engine's lock only briefly.
//!
//! A commit has two steps, with a sync after each: first the records, then the rows that lead to them. So a durable row
//! never leads to a record that is not, and recovery has only rows to replay. A segment is reused only after a commit
//! has made it durable that nothing needs it.
//!
//! The exception is a checkpoint that one operation has made larger than the free segments, which would otherwise never
//! be written. It takes segments that cleaning has emptied, so a crash before its end finds their files damaged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::Store;
use super::catalog::{Changes, Health, Journal, List, Merge};
use super::disks::Disks;
use super::ids::SegmentId;
use super::index::Staged;
use super::layout::DiskId;
use super::record::encode;
use crate::error::{Error, Result};

/// Whoever keeps a `Store` under a lock.
pub(crate) trait Host {
    fn locked<T>(&self, work: impl FnOnce(&mut Store) -> T) -> T;

    /// The same, with every change that has been acknowledged so far handed to the store.
    fn settled<T>(&self, work: impl FnOnce(&mut Store) -> T) -> T;

    /// The same for work that reads, which is run again if it is deferred.
    fn reading<T>(&self, work: impl FnMut(&mut Store) -> Result<T>) -> Result<T>;
}

/// The state that one commit makes durable.
struct CommitSnapshot {
    changes: Changes,
    /// The batches numbered below this hold its records.
    batches: u64,
    staged: Vec<(u64, Staged)>,
}

struct JournalState {
    journal: Journal,
    /// Free once the next commit succeeds.
    retired: BTreeSet<SegmentId>,
}

pub(crate) struct Committer {
    disks: Arc<Disks>,
    /// For each disk, held while its batches are written, so that they go in order.
    flushing: Vec<Mutex<()>>,
    journal_state: Mutex<JournalState>,
    /// The merges under way. Each works on runs that are newer than those of the one before.
    merges: Mutex<Vec<Merge>>,
    lost_writes: AtomicBool,
    has_ever_lost_writes: AtomicBool,
}

impl Store {
    /// Whether a commit has anything to do.
    pub(crate) fn has_changes(&self) -> bool {
        self.backing.catalog.has_uncommitted()
            || self.segments().has_changes()
            || self.index.backlog().0 > 0
            || self.totals.next_ino != self.saved_totals.next_ino
            || self.totals.is_rebuilding != self.saved_totals.is_rebuilding
            || self.totals.pin_audit != self.saved_totals.pin_audit
            || self.totals.closed != self.saved_totals.closed
    }

    /// Whether no commit can succeed until more segments are cleaned.
    pub(crate) fn is_overdrawn(&self) -> bool {
        let segments = self.segments();
        segments.has_lacked_room
            && segments.free_count() + segments.expendable_count() < self.backing.catalog.checkpoint_segments()
    }

    /// Frees as many of `retired` as a checkpoint that has lacked room needs, if there are enough.
    fn advance_room(&mut self, retired: &mut BTreeSet<SegmentId>) {
        if !self.is_overdrawn() {
            let count = self.backing.catalog.checkpoint_segments().saturating_sub(self.segments().free_count());
            let early: Vec<_> =
                retired.iter().copied().filter(|&id| self.segments().is_expendable(id)).take(count).collect();
            retired.retain(|id| !early.contains(id));
            self.free(early);
            self.backing.log.segments.has_lacked_room = false;
        }
    }

    /// The next commit is the last.
    pub(crate) fn mark_closed(&mut self) {
        self.totals.closed = true;
    }

    fn snapshot(&mut self, journal_state: &mut JournalState) -> Option<CommitSnapshot> {
        let checkpoint = self.backing.catalog.changed_bytes() > self.budget.memtable_bytes / 2;
        if !self.has_changes() && !checkpoint && !journal_state.journal.needs_checkpoint() {
            return None;
        }
        let (log, catalog) = (&mut self.backing.log, &mut self.backing.catalog);
        log.finish_batches();
        log.segments.allocate_host_space(catalog.checkpoint_segments() + 2);
        for (id, usage) in log.segments.take_changes() {
            catalog.set(&List::Segment.row().number(id.0.into()), usage.as_ref().map(encode).as_deref());
        }
        journal_state.retired.append(&mut log.segments.retire());
        (self.totals.next_generation, self.totals.dangling_entries) =
            (log.segments.next_generation, self.backing.dangling_entries);
        self.totals.degraded = catalog.health() == Health::Degraded;
        self.saved_totals = self.totals;
        catalog.put(&List::Totals.row(), &self.totals);
        // A frame needs no segment, so it can free some for the checkpoint that has to wait.
        let checkpoint = checkpoint && log.segments.free_count() >= catalog.checkpoint_segments();
        let changes = journal_state.journal.take(catalog, checkpoint, || log.segments.new_generation());
        let staged = self.index.staging().map(|staging| staging.staged()).unwrap_or_default();
        Some(CommitSnapshot { changes, batches: log.batches, staged })
    }

    fn free(&mut self, segments: impl IntoIterator<Item = SegmentId>) {
        segments.into_iter().for_each(|id| self.backing.log.segments.free(id));
    }
}

impl Committer {
    pub(crate) fn new(disks: &Arc<Disks>, journal: Journal) -> Self {
        Self {
            disks: Arc::clone(disks),
            flushing: disks.devices.iter().map(|_| Mutex::new(())).collect(),
            journal_state: Mutex::new(JournalState { journal, retired: BTreeSet::new() }),
            merges: Mutex::default(),
            lost_writes: AtomicBool::new(false),
            has_ever_lost_writes: AtomicBool::new(false),
        }
    }

    /// Writes a disk's next batch, if its number is below `end`. Returns whether there was one.
    ///
    /// A batch that cannot be written is given up. Its records then fail their checksums, like any other damage.
    pub(crate) fn flush(&self, host: &impl Host, disk: DiskId, end: u64) -> bool {
        let _in_order = self.flushing[disk].lock();
        let next = host.locked(|store| store.backing.log.next_batch(disk).filter(|batch| batch.number < end).cloned());
        let Some(batch) = next else { return false };
        let outcome = self.disks.write(self.disks.spot(batch.start), &batch.buffer);
        drop(batch);
        if let Err(error) = &outcome {
            log::error!("{error}; the files in that write are lost");
            self.lost_writes.store(true, SeqCst);
            self.has_ever_lost_writes.store(true, SeqCst);
        }
        host.locked(|store| store.backing.log.written(disk, outcome.is_ok().then_some(&mut store.backing.reader)));
        true
    }

    /// Writes the batches of every disk whose numbers are below `end`.
    pub(crate) fn flush_all(&self, host: &impl Host, end: u64) {
        (0..self.flushing.len()).for_each(|disk| while self.flush(host, disk, end) {});
    }

    pub(crate) fn has_ever_lost_writes(&self) -> bool {
        self.has_ever_lost_writes.load(SeqCst)
    }

    /// Fails once for each time that writes were given up.
    pub(crate) fn check_writes(&self) -> Result<()> {
        if self.lost_writes.swap(false, SeqCst) { Err(Error::damaged("the disk refused some writes")) } else { Ok(()) }
    }

    /// Makes every change so far durable.
    pub(crate) fn commit(&self, host: &impl Host) -> Result<()> {
        let journal_state = &mut *self.journal_state.lock();
        let Some(snapshot) = host.settled(|store| store.snapshot(journal_state)) else { return Ok(()) };
        self.flush_all(host, snapshot.batches);
        // If a disk cannot sync, the last durable state is final, so its segments must not be reused early.
        if host.locked(|store| store.segments().has_lacked_room) && self.disks.sync().is_ok() {
            host.locked(|store| store.advance_room(&mut journal_state.retired));
        }
        self.write_changes(host, &mut journal_state.journal, snapshot.changes)?;
        host.locked(|store| {
            store.free(std::mem::take(&mut journal_state.retired));
            store.backing.log.segments.note_commit();
        });
        // The heads are durable where they are, so a table that cannot be written does not fail the commit.
        if let Err(error) = self.settle(host, snapshot.staged) {
            log::error!("{error}");
        }
        Ok(())
    }

    /// Leaves nothing unsynced, not even the journal's end mark.
    pub(crate) fn finish(&self) -> Result<()> {
        let _alone = self.journal_state.lock();
        self.disks.sync()
    }

    fn write_changes(&self, host: &impl Host, journal: &mut Journal, changes: Changes) -> Result<()> {
        let mut flush = match changes {
            Changes::Frame(frame) => {
                return self.disks.sync().and_then(|()| journal.append(&frame)).inspect_err(|_| journal.skip_frame());
            }
            Changes::Run(flush) => *flush,
        };
        let take_pair = |store: &mut Store| {
            let segments = &mut store.backing.log.segments;
            segments.take_pair().inspect_err(|_| segments.has_lacked_room = true)
        };
        let written = flush.write(|| host.locked(take_pair));
        if let Err(error) = written.and_then(|()| self.disks.sync()) {
            host.locked(|store| {
                let taken = Journal::cancel_flush(&mut store.backing.catalog, flush);
                store.free(taken);
            });
            return Err(error);
        }
        host.locked(|store| journal.end_flush(&mut store.backing.catalog, flush));
        Self::checkpoint(host, journal, true)
    }

    fn checkpoint(host: &impl Host, journal: &mut Journal, emptied: bool) -> Result<()> {
        let (runs, next_generation) =
            host.locked(|store| (store.backing.catalog.runs().to_vec(), store.segments().next_generation));
        journal.checkpoint(&runs, next_generation, emptied)
    }

    /// Copies durable heads from the log to their bins.
    fn settle(&self, host: &impl Host, staged: Vec<(u64, Staged)>) -> Result<()> {
        if staged.is_empty() {
            return Ok(());
        }
        let (mut written, mut outcome) = (Vec::with_capacity(staged.len()), Ok(()));
        for (slot, staged) in staged {
            let settlement = host.reading(|Store { index, backing, .. }| {
                index.staging().map_or(Ok(None), |staging| staging.settlement(backing, slot, staged))
            })?;
            match settlement.map(|settlement| self.disks.write(settlement.spot, &settlement.bytes)) {
                Some(Ok(())) => written.push((slot, staged)),
                Some(failure) => outcome = failure,
                None => {}
            }
        }
        self.disks.sync()?;
        for some in written.chunks(256) {
            host.locked(|Store { index, backing, .. }| {
                let Some(staging) = index.staging() else { return };
                some.iter().for_each(|&(slot, staged)| staging.settled(backing, slot, staged));
            });
        }
        outcome
    }

    /// Takes one step of merging the catalog's runs, and returns whether there was one to take.
    ///
    /// `has_room` says whether a merge of so many bytes may take two more segments. If not, the step fails with
    /// `Error::MUST_WAIT`.
    pub(crate) fn merge(&self, host: &impl Host, has_room: impl Fn(&Store, u64) -> bool) -> Result<bool> {
        let mut merges = self.merges.lock();
        // New runs do not wait for a long merge of old ones.
        let begun = host.locked(|Store { backing, .. }| {
            let count = backing.catalog.merge_count(merges.last());
            (count > 0).then(|| backing.catalog.begin_merge(count, backing.log.segments.new_generation()))
        });
        let Some(mut merge) = begun.or_else(|| merges.pop()) else { return Ok(false) };
        let input_bytes = merge.input_bytes();
        let take_pair = |store: &mut Store| {
            if has_room(store, input_bytes) { store.backing.log.segments.take_pair() } else { Err(Error::MUST_WAIT) }
        };
        match merge.step(|| host.locked(take_pair)) {
            Ok(true) => self.end_merge(host, merge).map(|()| true),
            Err(error) if !error.must_wait() => Err(Self::cancel_merge(host, merge, error)),
            unfinished => {
                merges.push(merge);
                unfinished.map(|_| true)
            }
        }
    }

    fn cancel_merge(host: &impl Host, merge: Merge, error: Error) -> Error {
        host.locked(|store| {
            let taken = store.backing.catalog.cancel_merge(merge);
            store.free(taken);
        });
        error
    }

    fn end_merge(&self, host: &impl Host, merge: Merge) -> Result<()> {
        // This merge erases the traces of lost pages, so the need for a rebuild must be durable first.
        let noted = if merge.salvages { self.commit(host) } else { Ok(()) };
        let journal_state = &mut *self.journal_state.lock();
        if let Err(error) = noted.and_then(|()| self.disks.sync()) {
            return Err(Self::cancel_merge(host, merge, error));
        }
        let inputs = host.locked(|store| store.backing.catalog.end_merge(merge));
        if let Err(error) = Self::checkpoint(host, &mut journal_state.journal, false) {
            journal_state.retired.extend(inputs);
            return Err(error);
        }
        host.locked(|store| store.free(inputs));
        Ok(())
    }
}
