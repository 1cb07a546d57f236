//! Background removal: of what changes have hit, what has expired, and what nothing needs any more.
//!
//! A sweep only loads files. Loading checks them, and drops those that are no longer valid.

use std::time::Duration;

use super::Tree;
use super::eviction::space::Need;
use super::invalidator::Progress;
use super::invalidator::graph::Graph;
use crate::control::tunables::Tunable;
use crate::error::Result;
use crate::store::Row;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::reader::gather;
use crate::time::Time;

/// The files loaded in one hold of the lock.
const FILES_AT_ONCE: usize = 32;

impl Tree {
    pub(crate) fn has_pending_changes(&self) -> bool {
        self.invalidator.log().pending() > 0
    }

    pub(crate) fn has_sweeping(&self) -> bool {
        self.has_pending_changes()
            || self.store.is_rebuilding()
            || self.store.is_suspect()
            || self.overflow.next_to_move().is_some()
            || self.store.may_have_vacancies()
            || self.store.may_have_doubts() && self.invalidator.last_doubt().is_none()
            || self.invalidator.expiry_allowance() > 0
    }

    /// Takes one step, and returns whether there was one to take.
    pub(crate) fn sweep(&mut self) -> Result<bool> {
        if self.move_to_overflow()? {
            return Ok(true);
        }
        self.find_room(Need::Removal)?;
        self.trim_nodes();
        // The other sweeps trust the lists to be complete.
        if self.store.is_rebuilding() {
            return self.rebuild();
        }
        // Both get a turn, so that a long sweep of one does not keep the other's room.
        let swept = self.sweep_change()? | self.sweep_expiry_pass()?;
        Ok(swept || self.sweep_doubts()? || self.sweep_vacancies()? || self.sweep_listings()?)
    }

    /// The same for someone who would otherwise evict valid files: no expired file is left for a later pass.
    pub(crate) fn sweep_for_room(&mut self) -> Result<bool> {
        self.relieve()?;
        let has_room = self.space().has_room(Need::Removal) && !self.store.is_rebuilding();
        Ok(has_room && (self.sweep_expired(self.now().secs, FILES_AT_ONCE)? > 0 || self.sweep_change()?))
    }

    fn load_members(&mut self, members: Vec<(Row, Key)>) -> Result<()> {
        gather(members, |(row, key)| {
            self.pace_removals()?;
            match self.load(key)? {
                Some(ino) => self.release_if_idle(ino),
                // It has gone with its file, unless the head was lost.
                None => self.store.remove_member(&row),
            }
            Ok(())
        })
    }

    fn sweep_change(&mut self) -> Result<bool> {
        let Some(batch) = self.invalidator.next_batch() else { return Ok(false) };
        let next = match batch {
            Progress::Rows { prefix, from } => {
                let members = self.store.members_from(&prefix, &from, FILES_AT_ONCE)?;
                let next = members.get(FILES_AT_ONCE - 1).map(|(row, _)| row.clone().successor());
                self.load_members(members)?;
                next.map(|from| Progress::Rows { prefix, from })
            }
            Progress::Directories(entered) => {
                Some(self.sweep_directory(entered)?).filter(|rest| !rest.is_empty()).map(Progress::Directories)
            }
        };
        self.invalidator.end_batch(&mut self.store, next);
        Ok(true)
    }

    fn sweep_directory(&mut self, mut entered: Vec<Key>) -> Result<Vec<Key>> {
        let Some(from) = entered.pop() else { return Ok(entered) };
        let entries = self.store.entries(from, FILES_AT_ONCE)?;
        entered.extend(entries.get(FILES_AT_ONCE - 1).map(|&(key, _)| Key { hash: key.hash + 1, ..key }));
        let below = entries.iter().filter(|(_, entry)| entry.is_directory());
        entered.extend(below.map(|(_, entry)| Key { parent: entry.ino, hash: 0 }));
        self.existing(entries).map(|_| entered)
    }

    /// The end of the last expiration group that lies wholly in the past.
    fn last_group_end_secs(&self) -> i64 {
        let now_secs = self.now().secs;
        now_secs - now_secs.rem_euclid(self.tunable(Tunable::ExpiryGroupWidth) as i64)
    }

    /// How long until a group may be due, if any file has an expiry.
    pub(crate) fn time_to_expiry(&self) -> Option<Duration> {
        let end_secs =
            self.store.earliest_expiry_secs()?.checked_next_multiple_of(self.tunable(Tunable::ExpiryGroupWidth))?;
        Some(Time { secs: end_secs.try_into().ok()?, nanos: 0 }.since(self.now()))
    }

    /// Starts a pass over the groups that are due.
    pub(super) fn begin_passes(&mut self) {
        if self.time_to_expiry() == Some(Duration::ZERO) {
            self.invalidator.allow_expiries(self.tunable(Tunable::ExpiryPassLimit));
        }
        self.invalidator.set_last_doubt(None);
    }

    fn sweep_expiry_pass(&mut self) -> Result<bool> {
        let allowance = self.invalidator.expiry_allowance();
        let most = FILES_AT_ONCE.min(allowance as usize);
        let count = if most > 0 { self.sweep_expired(self.last_group_end_secs(), most)? } else { 0 };
        self.invalidator.allow_expiries(if count < most { 0 } else { allowance - count as u64 });
        Ok(count > 0)
    }

    /// Loads up to `most` files that expired by `end_secs`, and returns how many.
    fn sweep_expired(&mut self, end_secs: i64, most: usize) -> Result<usize> {
        let (members, next) = self.store.expired_members(end_secs, most)?;
        let count = members.len();
        self.load_members(members)?;
        self.store.skip_expired(next);
        Ok(count)
    }

    fn sweep_doubts(&mut self) -> Result<bool> {
        if !self.store.may_have_doubts() {
            return Ok(false);
        }
        let Some(path) = self.store.next_doubt(self.invalidator.last_doubt())? else {
            if !self.store.may_have_doubts() {
                self.invalidator.set_last_doubt(None);
            }
            return Ok(false);
        };
        let drafts = self.drafts.inos().filter(|&ino| self.nodes.file(ino).is_some_and(|node| node.key.is_some()));
        let depends = drafts.filter_map(|ino| self.drafts.get(ino)).flat_map(|draft| &draft.head.meta.hints().depends);
        let is_awaited = |path: &[u8]| depends.clone().any(|dependency| dependency.id == path);
        Graph(&mut self.store).resolve_doubt(&path, is_awaited)?;
        self.invalidator.set_last_doubt(Some(path));
        Ok(true)
    }

    /// After damage, looks through all listings for names that have lost their files.
    fn sweep_listings(&mut self) -> Result<bool> {
        if !self.store.is_suspect() {
            return Ok(false);
        }
        let (from, at_start) = self.scrub.unwrap_or((Key { parent: Ino::ROOT, hash: 0 }, self.store.lost_heads()));
        let entries = self.store.all_entries(from, FILES_AT_ONCE)?;
        let next = entries.last().map(|&(key, _)| Key { hash: key.hash + 1, ..key });
        for (key, entry) in self.existing(entries)?.into_iter().filter(|(_, entry)| entry.is_directory()) {
            self.store.drop_entry_if_orphaned(key, entry.ino)?;
        }
        self.scrub = next.map(|next| (next, at_start));
        // A head that was lost meanwhile may be of a name that had been passed.
        if next.is_none() && self.store.lost_heads() == at_start {
            self.store.end_suspicion();
        }
        Ok(true)
    }

    /// Whether the invalidations up to `stamp` have been swept. It fails once the tree is closed, as no more will be.
    pub(crate) fn is_swept_through(&self, stamp: Stamp) -> Result<bool> {
        self.require_unclosed()?;
        Ok(self.invalidator.log().oldest().is_none_or(|(oldest, _)| oldest > stamp))
    }
}
