//! Invalidations that hold already, though the files that they hit may still be in the store.
//!
//! Recording one takes the same time however many files it hits. Each head says up to which stamp it has been checked,
//! and is checked against later invalidations whenever it is loaded. A sweep loads every file that an invalidation can
//! hit, and then the invalidation is dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::control::RemovedCount;
use crate::error::Result;
use crate::proxy::whole_url;
use crate::store::Store;
use crate::store::checksum::Secret;
use crate::store::ids::{IdHash, Ino, Stamp};
use crate::store::meta::{Dependency, Meta, Staleness};

/// Commands wait for the sweep beyond this many invalidations of ids, or this many of the kinds that are checked one by one.
const MAX_PENDING: usize = 16 << 10;
const MAX_PENDING_BROAD: usize = 128;
/// The RAM for swept invalidations that a response still being stored may have to be checked against.
const HISTORY_BYTES: usize = 512 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Target {
    /// Files that depend on an id.
    Dependents(IdHash),
    /// The same files, which only lose that dependency.
    Forgotten(IdHash),
    Url(ByteBuf),
    UrlPrefix(ByteBuf),
    Beneath(Ino),
    Unpinned,
}

impl Target {
    fn id(&self) -> Option<IdHash> {
        match *self {
            Self::Dependents(id) | Self::Forgotten(id) => Some(id),
            _ => None,
        }
    }

    /// Whether its sweep goes through directories, and would miss one that moved behind it.
    fn walks_directories(&self) -> bool {
        matches!(self, Self::Beneath(_) | Self::Unpinned)
    }

    fn ram_bytes(&self) -> usize {
        192 + if let Self::Url(url) | Self::UrlPrefix(url) = self { url.len() } else { 0 }
    }

    /// Whether it hits a file, for the kinds that name no id.
    fn hits(&self, meta: &Meta, above: &[Ino]) -> bool {
        let url = meta.xattrs().url.as_ref();
        match self {
            Self::Url(wanted) => url.is_some_and(|url| url.starts_with(wanted) && whole_url(url) == whole_url(wanted)),
            Self::UrlPrefix(prefix) => url.is_some_and(|url| whole_url(url).starts_with(prefix)),
            Self::Beneath(directory) => above.contains(directory),
            Self::Unpinned => !meta.is_pinned(),
            Self::Dependents(_) | Self::Forgotten(_) => false,
        }
    }
}

/// What invalidations need to know of a file beyond its head.
#[derive(Default)]
pub(crate) struct Ancestry {
    /// The directories that it lies in.
    pub above: Vec<Ino>,
    /// Whether a pattern of this mount matches it. Its head may be from another.
    pub has_pinned_name: bool,
}

pub(crate) struct Invalidation {
    pub target: Target,
    pub removed: RemovedCount,
    /// Files with lower numbers were begun before it.
    next_ino: Ino,
}

/// What invalidations do to a file.
pub(crate) enum Effect<'a> {
    None,
    /// It stays valid, with these in place of what it had.
    Staler(Staleness, Vec<Dependency>),
    Invalid(&'a Invalidation),
}

#[derive(Default)]
pub(crate) struct InvalidationLog {
    all: BTreeMap<Stamp, Invalidation>,
    by_id: BTreeSet<(IdHash, Stamp)>,
    broad: BTreeSet<Stamp>,
    /// Those up to here are history.
    swept: Stamp,
    /// Those up to here are from earlier mounts, so the patterns of this one must not bring back what they removed.
    inherited: Stamp,
    pending: usize,
    pending_broad: usize,
    pending_walks: usize,
    pending_beneath: usize,
    history_bytes: usize,
    /// Files with lower numbers may have been begun before an invalidation that is no longer known.
    history_start: u64,
}

impl InvalidationLog {
    pub(crate) fn load(store: &mut Store) -> Result<Self> {
        let next_ino = store.next_ino();
        let mut log = Self { history_start: next_ino.0, inherited: store.stamp(), ..Self::default() };
        let is_complete = store.load_invalidations(|stamp, target| {
            log.insert(stamp, Invalidation { target, removed: RemovedCount::default(), next_ino });
        })?;
        if !is_complete {
            log::error!("damage has taken the record of recent removals, so every file is dropped");
            log.record(store, Target::Beneath(Ino::ROOT), &RemovedCount::default());
        }
        Ok(log)
    }

    /// Writes again the rows of the pending invalidations.
    pub(crate) fn save(&self, store: &mut Store) {
        for (&stamp, invalidation) in self.all.range((Excluded(self.swept), Unbounded)) {
            store.save_invalidation(stamp, &invalidation.target);
        }
    }

    pub(crate) fn record(&mut self, store: &mut Store, target: Target, removed: &RemovedCount) {
        let stamp = store.new_stamp();
        store.save_invalidation(stamp, &target);
        self.insert(stamp, Invalidation { target, removed: removed.clone(), next_ino: store.next_ino() });
    }

    fn insert(&mut self, stamp: Stamp, invalidation: Invalidation) {
        match invalidation.target.id() {
            Some(id) => self.by_id.insert((id, stamp)),
            None => self.broad.insert(stamp),
        };
        self.pending += 1;
        self.pending_broad += usize::from(invalidation.target.id().is_none());
        self.pending_walks += usize::from(invalidation.target.walks_directories());
        self.pending_beneath += usize::from(matches!(invalidation.target, Target::Beneath(_)));
        self.all.insert(stamp, invalidation);
    }

    pub(crate) fn pending(&self) -> usize {
        self.pending
    }

    pub(crate) fn is_full(&self) -> bool {
        self.pending >= MAX_PENDING || self.pending_broad >= MAX_PENDING_BROAD
    }

    /// Whether so many sources have changed that all writers must wait for the sweep.
    pub(crate) fn is_overfull(&self) -> bool {
        self.pending >= MAX_PENDING + super::graph::MAX_REACH
    }

    /// Whether a sweep has directories to go through. None may move meanwhile.
    pub(crate) fn holds_directories(&self) -> bool {
        self.pending_walks > 0
    }

    /// Whether checking a file takes the directories above it.
    pub(crate) fn needs_ancestors(&self) -> bool {
        self.pending_beneath > 0
    }

    /// Whether checking a file takes the mount's patterns.
    pub(crate) fn needs_pins(&self) -> bool {
        self.pending_walks > self.pending_beneath
    }

    pub(crate) fn after(&self, stamp: Stamp) -> impl Iterator<Item = (Stamp, &Target)> {
        self.all.range((Excluded(stamp), Unbounded)).map(|(&stamp, invalidation)| (stamp, &invalidation.target))
    }

    /// The invalidation to sweep next.
    pub(crate) fn oldest(&self) -> Option<(Stamp, &Target)> {
        self.after(self.swept).next()
    }

    /// The oldest invalidation has been applied to every file in the store.
    pub(crate) fn finish_oldest(&mut self, store: &mut Store) {
        let Some((&stamp, Invalidation { target, .. })) = self.all.range((Excluded(self.swept), Unbounded)).next()
        else {
            return;
        };
        store.remove_invalidation(stamp);
        self.swept = stamp;
        self.pending -= 1;
        self.pending_broad -= usize::from(target.id().is_none());
        self.pending_walks -= usize::from(target.walks_directories());
        self.pending_beneath -= usize::from(matches!(target, Target::Beneath(_)));
        self.history_bytes += target.ram_bytes();
        while self.history_bytes > HISTORY_BYTES
            && let Some((stamp, invalidation)) = self.all.pop_first()
        {
            self.history_bytes -= invalidation.target.ram_bytes();
            self.history_start = invalidation.next_ino.0;
            self.broad.remove(&stamp);
            invalidation.target.id().inspect(|&id| _ = self.by_id.remove(&(id, stamp)));
        }
    }

    /// What the pending invalidations after `checked` do to a file.
    pub(crate) fn effect(&self, secret: &Secret, meta: &Meta, place: &Ancestry, checked: Stamp) -> Effect<'_> {
        let is_spared =
            |stamp, target: &Target| place.has_pinned_name && *target == Target::Unpinned && stamp > self.inherited;
        self.effect_after(secret, meta, &place.above, checked.max(self.swept), |stamp, target| {
            !is_spared(stamp, target)
        })
    }

    /// Whether a file whose tags and URL have just become known was hit by an invalidation since it was `begun`, up to `last`.
    pub(crate) fn was_overtaken(&self, secret: &Secret, meta: &Meta, begun: Ino, last: Stamp) -> bool {
        let since =
            self.all.iter().rev().find(|(_, invalidation)| invalidation.next_ino <= begun).map(|(&stamp, _)| stamp);
        let is_by_head = |stamp, target: &Target| stamp <= last && !target.walks_directories();
        begun.0 < self.history_start
            || matches!(self.effect_after(secret, meta, &[], since.unwrap_or_default(), is_by_head), Effect::Invalid(_))
    }

    fn effect_after(
        &self,
        secret: &Secret,
        meta: &Meta,
        above: &[Ino],
        after: Stamp,
        counts: impl Fn(Stamp, &Target) -> bool,
    ) -> Effect<'_> {
        let mut broad = self.broad.range((Excluded(after), Unbounded)).map(|stamp| (*stamp, &self.all[stamp]));
        let hits = |(stamp, invalidation): &(Stamp, &Invalidation)| {
            counts(*stamp, &invalidation.target) && invalidation.target.hits(meta, above)
        };
        if let Some((_, invalidation)) = broad.find(hits) {
            return Effect::Invalid(invalidation);
        }
        let (xattrs, mut forgotten) = (meta.xattrs(), Vec::new());
        let mut staleness = xattrs.staleness;
        for dependency in &xattrs.depends {
            let id = IdHash::new(secret, &dependency.id);
            for (_, stamp) in self.by_id.range((Excluded((id, after)), Included((id, Stamp(u64::MAX))))) {
                let invalidation = &self.all[stamp];
                if !counts(*stamp, &invalidation.target) {
                    continue;
                }
                if invalidation.target == Target::Forgotten(id) {
                    forgotten.push(dependency);
                    break;
                }
                if staleness.add(dependency.weight) {
                    return Effect::Invalid(invalidation);
                }
            }
        }
        if staleness == xattrs.staleness && forgotten.is_empty() {
            return Effect::None;
        }
        Effect::Staler(
            staleness,
            xattrs.depends.iter().filter(|dependency| !forgotten.contains(dependency)).cloned().collect(),
        )
    }
}
