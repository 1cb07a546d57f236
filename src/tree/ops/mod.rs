//! The operations: everything that takes more than one component of the tree.
//!
//! An operation runs under the engine's lock in three steps, so that the engine can run it again when it has to wait:
//! it is *admitted* if there is room, then it does all its reading, and only then does it change anything. This file
//! has those steps, and the periodic work.

pub(super) mod clean;
mod flags;
mod indexing;
pub(super) mod invalidate;
pub(super) mod kernel;
pub(super) mod lookup;
pub(super) mod namespace;
pub(super) mod objects;
pub(super) mod proxy;
pub(super) mod read;
pub(super) mod repair;
pub(super) mod report;
mod soft_purge;
pub(super) mod write;
pub(super) mod write_back;
pub(super) mod xattr;

use std::sync::Arc;

use self::repair::Rebuild;
use super::eviction::space::{Need, Space};
use super::kernel_cache::{self, KernelCache};
use super::remembered::ProxySetup;
use super::{
    Config, Membership, Op, Settings, Tree, drafts, events, eviction, inode_refs, invalidator, nodes, overflow,
    prefetcher, stat,
};
use crate::control::tunables::Tunable;
use crate::error::{Error, Result};
use crate::proxy::KeyTemplate;
use crate::store::Store;
use crate::store::ids::Ino;
use crate::store::settings::Setting;
use crate::time::Time;

/// The most directories whose times are saved by one periodic commit.
const SAVED_PER_COMMIT: usize = 256;

pub(crate) fn store_full() -> Error {
    Error::new(libc::ENOSPC, "directories, pinned files and open files fill the store; remove some, or resize it")
}

impl Tree {
    pub(crate) fn new(mut store: Store, settings: &Settings) -> Result<Self> {
        let budget = store.budget();
        // A table of inodes that has RAM of its own leaves its share to the cache of attributes.
        let (table_bytes, stat_bytes) = match settings.inode_table_bytes {
            Some(own_bytes) => (own_bytes as usize, budget.stat_bytes + budget.inode_table_bytes),
            None => (budget.inode_table_bytes, budget.stat_bytes),
        };
        let proxy = ProxySetup::load(&mut store, &settings.proxy)?;
        let key_template = proxy.key.as_deref().map(KeyTemplate::parse).transpose().map_err(Error::invalid)?;
        Ok(Self {
            eviction: eviction::Eviction::new(&store, settings)?,
            config: Config {
                clock: Arc::clone(&settings.clock),
                proxy,
                fleet: store.setting(Setting::FleetFlags)?.flatten(),
                tunables: store.setting(Setting::Tunables)?.unwrap_or_default(),
                owner_uid: nix::unistd::geteuid().as_raw(),
            },
            invalidator: invalidator::Invalidator::load(&mut store, key_template)?,
            rebuild: Rebuild::default(),
            scrub: None,
            prefetcher: prefetcher::Prefetcher::new(&store),
            overflow: overflow::Overflow::default(),
            store,
            nodes: nodes::Nodes::default(),
            drafts: drafts::Drafts::default(),
            refs: inode_refs::InodeRefs::new(table_bytes),
            stat_cache: stat::StatCache::new(stat_bytes),
            kernel: kernel_cache::KernelCache::default(),
            ticks: 0,
            events: events::Events::new(settings.transactions.clone()),
            op: Op::default(),
            closed: false,
        })
    }

    pub(crate) fn space(&self) -> Space<'_> {
        Space { store: &self.store, promised_bytes: self.drafts.promised_bytes() }
    }

    /// The first step of every change. It may write drafts back and drop idle nodes.
    fn admit(&mut self, need: Need) -> Result<()> {
        self.require_unclosed()?;
        if self.invalidator.log().is_overfull() && !self.op.may_overcommit {
            return Err(Error::MUST_WAIT);
        }
        self.find_room(need)
    }

    fn require_unclosed(&self) -> Result<()> {
        if self.closed { Err(Error::plain(libc::EROFS)) } else { Ok(()) }
    }

    /// Like `admit`, for the engine's own changes, which go on while it closes.
    pub(crate) fn find_room(&mut self, need: Need) -> Result<()> {
        self.limit_dirty()?;
        let space = self.space();
        let (has_room, is_behind) = (space.has_room(need), space.is_behind());
        if has_room && matches!(need, Need::Data(_)) {
            self.overflow.note_room_in_store();
        }
        let may_go = match need {
            _ if has_room && !is_behind => true,
            Need::Removal => self.op.may_overcommit,
            Need::Name => {
                let cannot_wait = self.kernel.awaits_directory_locks() || !has_room && self.is_store_full();
                cannot_wait && self.space().has_reserve(0)
            }
            Need::Data(_) => false,
        };
        if may_go { Ok(()) } else { Err(Error::MUST_WAIT) }
    }

    /// Whether the changed rows are as many as a commit has room for. A larger one could never succeed.
    fn has_full_commit(&self) -> bool {
        let space = self.space();
        !space.has_room(Need::Removal) || space.commit_backlog_percent() > 100
    }

    /// An operation on many files calls this before each removal. When it is run again, it finds the earlier ones gone.
    fn pace_removals(&self) -> Result<()> {
        if self.has_full_commit() && !self.op.may_overcommit { Err(Error::MUST_WAIT) } else { Ok(()) }
    }

    /// Admits a change that adds to the bytes that can never be evicted.
    fn admit_fixed(&self, bytes: u64) -> Result<()> {
        if self.space().can_fix(bytes) { Ok(()) } else { Err(store_full()) }
    }

    fn is_privileged(&self, uid: u32) -> bool {
        uid == 0 || uid == self.config.owner_uid
    }

    /// Runs one round of an operation for the request that owns `op`.
    pub(crate) fn run_round<T>(&mut self, op: &mut Op, operation: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.store.begin_round(std::mem::take(&mut op.reads));
        self.op = std::mem::take(op);
        self.op.begin_round();
        let outcome = operation(self);
        let needs_read = outcome.as_ref().is_err_and(Error::needs_read);
        debug_assert!(
            !(needs_read && self.op.has_changed()),
            "an operation deferred a read after it had changed things"
        );
        self.without_deferring(Self::conclude);
        // An operation that runs again still needs the nodes that it has loaded.
        if !needs_read {
            self.without_deferring(Self::trim_nodes);
        }
        *op = std::mem::take(&mut self.op);
        op.reads = self.store.end_round();
        outcome
    }

    /// Ends an operation's reading. It is about to change things, so from here on it cannot be run again.
    fn begin_mutation(&mut self) {
        self.store.set_defers(false);
        self.op.note_change();
    }

    /// Runs a change that is complete in itself, within an operation that may still be run again.
    fn without_deferring<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let (defers, had_changed) = (self.store.set_defers(false), self.op.has_changed());
        let outcome = change(self);
        self.store.set_defers(defers);
        if !had_changed {
            self.op.note_restart_point();
        }
        outcome
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    /// Ends a hold of the lock that belongs to no request.
    pub(crate) fn end_maintenance(&mut self) {
        self.conclude();
        self.store.reset_reads(Vec::new());
        self.op = Op::default();
    }

    /// Debug builds call this before each commit.
    fn check_invariants(&self) {
        self.nodes.check_invariants();
        self.drafts.check_invariants();
        self.invalidator.check_invariants(&self.store);
        self.refs.check_invariants(|ino| self.nodes.file(ino).is_some() || self.nodes.directory(ino).is_some());
        assert!(self.drafts.inos().all(|ino| self.nodes.file(ino).is_some()), "a draft has no node");
        let has_version = |ino| self.nodes.stored(ino).is_some() || self.drafts.get(ino).is_some();
        assert!(self.nodes.files().all(has_version), "a file has neither a stored version nor a draft");
    }

    /// The files that are stored or dropped once they are closed.
    pub(crate) fn unfinished(&self) -> Vec<Ino> {
        self.drafts
            .awaiting_close()
            .into_iter()
            .filter(|&ino| self.loaded(ino).is_some_and(|file| file.key.is_some()))
            .collect()
    }

    /// The periodic work. Returns whether there will be more without another request.
    pub(crate) fn tick(&mut self) -> bool {
        self.ticks += 1;
        self.begin_passes();
        self.prefetcher.tick(&mut self.store, self.config.clock.now());
        self.store.review_buffers();
        let fresh = self.kernel.take_fresh();
        self.follow_up(fresh);
        let has_samples_left = self.catch_up_on_samples();
        self.review_overflow();
        let mut unfinished = self.unfinished();
        if self.open_bytes() > 0 {
            unfinished.extend(self.refs.open_files());
        }
        let is_busy = has_samples_left
            || !unfinished.is_empty()
            || self.has_sweeping()
            || !self.invalidator.repeats().is_empty()
            || self.has_changes()
            || self.prefetcher.needs_tick()
            || self.store.holds_buffers();
        if !self.kernel.is_behind() {
            self.kernel.probe(unfinished);
        }
        is_busy
    }

    pub(super) fn has_changes(&self) -> bool {
        self.store.has_changes()
            || !self.drafts.ready().is_empty()
            || self.nodes.has_dirty_directories()
            || self.has_uses_to_save()
    }

    /// The counts of uses are only a hint, so they leave alone the segments that are kept for cleaning and merging.
    pub(crate) fn has_uses_to_save(&self) -> bool {
        self.store.unsaved_use_portions() > 0 && self.space().has_room(Need::Name)
    }

    /// Hands the store a portion of those counts, if the next commit has room for it.
    pub(crate) fn save_uses(&mut self) {
        if self.has_uses_to_save() && !self.has_full_commit() {
            self.store.save_uses();
        }
    }

    /// Hands the store what is saved only from time to time: pinned files as they are now, and directories' times.
    /// Returns whether it has saved some times and left others.
    pub(crate) fn catch_up(&mut self, all: bool) -> bool {
        self.drafts.end_postponement();
        for ino in self.unfinished() {
            if self.meta(ino).is_ok_and(|meta| meta.is_pinned()) {
                self.mark_ready(ino);
            }
        }
        self.nodes.review_dirty_directories();
        let (mut count, most) = (0, if all { usize::MAX } else { SAVED_PER_COMMIT });
        while count < most
            && !self.has_full_commit()
            && let Some(ino) = self.nodes.next_dirty_directory()
        {
            self.save_times(ino);
            count += 1;
        }
        self.store.offer_cached_pages();
        count > 0 && self.nodes.has_dirty_directories()
    }

    /// Makes every later change fail. Returns false if that has been done before.
    pub(crate) fn begin_close(&mut self) -> bool {
        self.kernel.disconnect();
        !std::mem::replace(&mut self.closed, true)
    }

    pub(crate) fn has_dirty_directories(&self) -> bool {
        self.nodes.has_dirty_directories()
    }

    /// Hands the store every change that has been acknowledged, so that the commit which follows includes it.
    pub(crate) fn prepare_commit(&mut self) {
        self.invalidator.note_commit();
        while !self.drafts.ready().is_empty() {
            self.write_back_ready(usize::MAX).expect("only deferring fails, and nothing is deferred here");
            self.conclude();
        }
        self.end_maintenance();
        if cfg!(debug_assertions) {
            self.check_invariants();
        }
    }

    pub(crate) fn kernel(&self) -> &KernelCache {
        &self.kernel
    }

    pub(crate) fn kernel_mut(&mut self) -> &mut KernelCache {
        &mut self.kernel
    }

    pub(crate) fn ticks(&self) -> u64 {
        self.ticks
    }

    /// Whether a tick has anything to do, without counting the expiry of files.
    pub(crate) fn needs_tick(&self) -> bool {
        !self.invalidator.repeats().is_empty()
            || self.has_changes()
            || self.drafts.inos().len() > 0
            || self.store.holds_buffers()
            || self.prefetcher.needs_tick()
    }

    pub(crate) fn expires_soon(&self) -> bool {
        self.invalidator.expires_soon()
    }

    pub(crate) fn device_minor(&mut self) -> Result<Option<u32>> {
        self.store.setting(Setting::Device)
    }

    /// A commit makes it durable.
    pub(crate) fn set_device_minor(&mut self, minor: u32) -> Result<()> {
        self.admit(Need::Removal)?;
        self.store.save_setting(Setting::Device, &minor);
        Ok(())
    }

    /// It is `None` only if the store has certainly never been in a fleet.
    pub(crate) fn membership(&mut self) -> Result<Option<Membership>> {
        let found = self.store.setting(Setting::Fleet)?;
        Ok(found.or_else(|| self.store.is_rebuilding().then(Membership::default)))
    }

    /// A commit makes it durable.
    pub(crate) fn set_membership(&mut self, membership: &Membership) -> Result<()> {
        self.admit(Need::Removal)?;
        self.store.save_setting(Setting::Fleet, membership);
        Ok(())
    }

    /// After damage that may have taken the row, the store must not pass for one that has never been in a fleet.
    pub(super) fn reset_membership(&mut self) {
        self.store.save_setting(Setting::Fleet, &Membership::default());
    }

    pub(crate) fn now(&self) -> Time {
        self.config.clock.now()
    }

    pub(super) fn tunable(&self, tunable: Tunable) -> u64 {
        self.config.tunables.get(tunable, self.store.layout())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::testing::blank_store;

    fn run(operation: impl FnOnce(&mut Tree) -> Result<()>) -> Result<()> {
        Tree::new(blank_store(), &Settings::default()).unwrap().run_round(&mut Op::default(), operation)
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "deferred a read after it had changed things")]
    fn a_read_that_is_deferred_after_a_change_is_caught() {
        _ = run(|tree| tree.touch_directory(Ino::ROOT).and(Err(Error::NEEDS_READ)));
    }

    #[test]
    fn a_change_that_is_complete_in_itself_may_be_followed_by_a_read() {
        let outcome =
            run(|tree| tree.without_deferring(|tree| tree.touch_directory(Ino::ROOT)).and(Err(Error::NEEDS_READ)));
        assert!(outcome.unwrap_err().needs_read());
    }
}
