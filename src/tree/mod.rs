//! POSIX meaning: names, attributes, files being written and listings.
//!
//! A `Tree` is the store with the nodes that are in use. Its operations run under the engine's lock and in three steps,
//! so that the engine can run them again when they have to wait: `admit`, then all reading, then the change.

mod attributes;
pub(crate) mod cleaning;
mod clusters;
mod commands;
mod contents;
mod counters;
mod device;
mod drafts;
mod events;
pub(crate) mod eviction;
mod hiding;
mod hints;
mod import;
mod inode_refs;
mod invalidator;
mod inventory;
mod kernel;
mod kernel_cache;
mod life_cycle;
mod listing;
mod loading;

mod membership;
mod names;
mod nodes;
pub(crate) mod objects;
mod op;
mod overflow;
mod overflowing;
mod prefetcher;
mod rebuild;
mod recognition;
mod rename;
mod settings;
mod shortcuts;
mod sources;
mod stat;
mod sweeps;
mod transactions;
pub(crate) mod validity;
pub(crate) mod write_back;

use std::sync::Arc;

#[cfg(test)]
pub(crate) use events::Loss;

pub(crate) use attributes::SetMode;
pub(crate) use contents::{Allocation, Reading};
pub(crate) use counters::Stats;
pub(crate) use hints::{Hint, Texts};
pub(crate) use inventory::{Inventory, Item, Query};
pub(crate) use kernel_cache::{Notice, Notices};

pub(crate) use membership::{EntryId, Epoch, Membership, Position};
pub(crate) use names::{MAX_NAME_BYTES, NewFile};
pub(crate) use op::Op;
pub(crate) use rename::Replace;
pub(crate) use settings::Settings;
pub(crate) use stat::{Change, Stat};

use crate::control::tunables::Tunables;
use crate::error::{Error, Result};
use crate::proxy::Proxy;
use crate::store::Store;
use crate::store::ids::Key;
use crate::store::settings::Setting;
use crate::time::Clock;
use crate::tree::eviction::space::{Need, Space};

/// Who asks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

struct Config {
    clock: Arc<dyn Clock>,
    proxy: Option<Proxy>,
    tunables: Tunables,
    /// Who mounted the store.
    owner_uid: u32,
}

/// Aligned, so that its lock shares no cache line with what is read without it.
#[repr(align(64))]
pub(crate) struct Tree {
    store: Store,
    nodes: nodes::Nodes,
    drafts: drafts::Drafts,
    refs: inode_refs::InodeRefs,
    kernel: kernel_cache::KernelCache,
    /// How often the periodic work has been done.
    ticks: u64,
    prefetcher: prefetcher::Prefetcher,
    overflow: overflow::Overflow,
    eviction: eviction::Eviction,
    config: Config,
    events: events::Events,

    invalidator: invalidator::Invalidator,
    /// Where the rebuild of the catalog goes on.
    rebuild: rebuild::Rebuild,
    /// Where the scrub of the listings goes on, and the count of lost heads when it began.
    scrub: Option<(Key, u64)>,

    /// That of the request whose round it is. Between rounds it is blank.
    op: Op,
    closed: bool,
}

impl Tree {
    pub(crate) fn new(mut store: Store, settings: &Settings) -> Result<Self> {
        Ok(Self {
            eviction: eviction::Eviction::new(&store, settings)?,
            config: Config {
                clock: Arc::clone(&settings.clock),
                proxy: settings.proxy,
                tunables: store.setting(Setting::Tunables)?.unwrap_or_default(),
                owner_uid: nix::unistd::geteuid().as_raw(),
            },
            invalidator: invalidator::Invalidator::load(&mut store)?,
            rebuild: rebuild::Rebuild::default(),
            scrub: None,
            prefetcher: prefetcher::Prefetcher::new(&store),
            overflow: overflow::Overflow::new(settings.overflow.clone()),
            store,
            nodes: nodes::Nodes::default(),
            drafts: drafts::Drafts::default(),
            refs: inode_refs::InodeRefs::default(),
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

    /// The first step of every change. It may seal drafts and drop idle nodes.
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
        self.relieve()?;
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

    /// Goes before each file that an operation on many may remove. Run again, it finds the earlier ones gone.
    fn pace_removals(&self) -> Result<()> {
        if self.has_full_commit() && !self.op.may_overcommit { Err(Error::MUST_WAIT) } else { Ok(()) }
    }

    /// For what adds to the bytes that can never be evicted.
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
}

pub(crate) fn store_full() -> Error {
    Error::new(libc::ENOSPC, "directories, pinned files and open files fill the store; remove some, or resize it")
}
