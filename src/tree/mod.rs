//! POSIX meaning: names, attributes, files being written and listings.
//!
//! A `Tree` holds the store and the components of this folder. Each component owns one kind of state, keeps its fields
//! private, and knows nothing of the others. Whatever takes several of them is an operation, and stands in `ops`.

mod cache_xattrs;
mod drafts;
mod events;
pub(crate) mod eviction;
mod inode_refs;
mod invalidator;
mod kernel_cache;
mod life_cycle;
mod membership;
mod nodes;
mod op;
mod ops;
mod overflow;
mod prefetcher;
mod remembered;
mod settings;
mod stat;
#[cfg(test)]
mod testing;

pub(crate) use cache_xattrs::{CacheXattr, Texts};
#[cfg(test)]
pub(crate) use events::Loss;
pub(crate) use kernel_cache::{Awaited, Notification};
pub(crate) use membership::{EntryId, Epoch, Membership, Position};
pub(crate) use op::Op;
pub(crate) use ops::clean::Copies;
pub(crate) use ops::invalidate::is_expired;
pub(crate) use ops::kernel::CachedName;
pub(crate) use ops::lookup::MAX_NAME_BYTES;
pub(crate) use ops::namespace::{NewFile, Replace};
pub(crate) use ops::objects::{Anchored, Fetched, Part, STEP_BYTES};
pub(crate) use ops::read::Reading;
pub(crate) use ops::report::{Inventory, Item, Query, Stats};
pub(crate) use ops::store_full;
pub(crate) use ops::write::Allocation;
pub(crate) use ops::write_back::WRITTEN_BACK_AT_ONCE;
pub(crate) use ops::xattr::{SetAttr, SetMode};
pub(crate) use remembered::{FleetFlags, ProxyChoice, ProxyFlags};
pub(crate) use settings::Settings;
pub(crate) use stat::Stat;

use std::sync::Arc;

use crate::control::tunables::Tunables;
use crate::store::Store;
use crate::store::ids::Key;
use crate::time::Clock;

/// The process that has made a request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

struct Config {
    clock: Arc<dyn Clock>,
    proxy: remembered::ProxySetup,
    fleet: Option<FleetFlags>,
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
    stat_cache: stat::StatCache,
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
    rebuild: ops::repair::Rebuild,
    /// Where the scrub of the listings goes on, and the count of lost heads when it began.
    scrub: Option<(Key, u64)>,
    /// The state of the request whose round is running. Between rounds it is blank.
    op: Op,
    closed: bool,
}
