//! Invalidations that hold already, though the files that they hit may still be in the store.
//!
//! Recording one takes the same time however many files it hits. Each head says up to which stamp it has been checked,
//! and is checked against later invalidations whenever it is loaded. A sweep loads every file that an invalidation can
//! hit, and then the invalidation is dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::control::RemovedCount;
use crate::error::Result;
use crate::proxy::{KeyTemplate, UrlPattern};
use crate::store::Store;
use crate::store::checksum::Secret;
use crate::store::ids::{IdHash, Ino, Stamp};
use crate::store::meta::{Dependency, Meta, Staleness};
use crate::store::record::or_default;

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
        // A URL is also kept parsed.
        192 + if let Self::Url(url) | Self::UrlPrefix(url) = self { 128 + 4 * url.len() } else { 0 }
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
    pub strength: Strength,
    /// What a target with a URL matches.
    pub url: Option<Arc<UrlPattern>>,
    pub removed: RemovedCount,
    /// Files with lower numbers were begun before it.
    next_ino: Ino,
}

impl Invalidation {
    /// Whether it hits a file, for the kinds that name no id.
    fn hits(&self, meta: &Meta, above: &[Ino]) -> bool {
        match self.target {
            Target::Beneath(directory) => above.contains(&directory),
            Target::Unpinned => !meta.is_pinned(),
            _ => self.url.as_ref().zip(meta.xattrs().url.as_ref()).is_some_and(|(url, key)| url.matches(key)),
        }
    }

    fn save(&self, store: &mut Store, stamp: Stamp) {
        store.save_invalidation(stamp, &Saved { target: self.target.clone(), strength: self.strength });
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Strength {
    /// The files that it hits are removed.
    #[default]
    Hard,
    /// A proxy's responses stay, but expire.
    Soft,
}

/// An invalidation's row in the catalog. In format 1 it ends after the target.
#[derive(Serialize, Deserialize)]
struct Saved {
    target: Target,
    #[serde(deserialize_with = "or_default")]
    strength: Strength,
}

/// What invalidations do to a file.
pub(crate) enum Effect<'a> {
    None,
    /// It stays valid, with these in place of what it had.
    Staler(Staleness, Vec<Dependency>),
    Invalid(&'a Invalidation),
    /// Only a soft invalidation hits it.
    Softened(&'a Invalidation),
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
    template: Option<KeyTemplate>,
}

impl InvalidationLog {
    pub(crate) fn load(store: &mut Store, template: Option<KeyTemplate>) -> Result<Self> {
        let next_ino = store.next_ino();
        let mut log = Self { history_start: next_ino.0, inherited: store.stamp(), template, ..Self::default() };
        let is_complete = store.load_invalidations(|stamp, Saved { target, strength }| {
            log.insert(stamp, log.invalidation(target, strength, &RemovedCount::default(), next_ino));
        })?;
        if !is_complete {
            log::error!("damage has taken the record of recent removals, so every file is dropped");
            log.record(store, Target::Beneath(Ino::ROOT), Strength::Hard, &RemovedCount::default());
        }
        Ok(log)
    }

    /// Writes again the rows of the pending invalidations.
    pub(crate) fn save(&self, store: &mut Store) {
        for (&stamp, invalidation) in self.all.range((Excluded(self.swept), Unbounded)) {
            invalidation.save(store, stamp);
        }
    }

    pub(crate) fn record(&mut self, store: &mut Store, target: Target, strength: Strength, removed: &RemovedCount) {
        let (stamp, invalidation) = (store.new_stamp(), self.invalidation(target, strength, removed, store.next_ino()));
        invalidation.save(store, stamp);
        self.insert(stamp, invalidation);
    }

    fn invalidation(&self, target: Target, strength: Strength, removed: &RemovedCount, next_ino: Ino) -> Invalidation {
        let url = match &target {
            Target::Url(url) => Some(self.url_pattern(url, false)),
            Target::UrlPrefix(prefix) => Some(self.url_pattern(prefix, true)),
            _ => None,
        };
        Invalidation { target, strength, url, removed: removed.clone(), next_ino }
    }

    pub(crate) fn url_pattern(&self, text: &[u8], is_prefix: bool) -> Arc<UrlPattern> {
        Arc::new(UrlPattern::new(text, is_prefix, self.template.as_ref()))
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

    pub(crate) fn after(&self, stamp: Stamp) -> impl Iterator<Item = (Stamp, &Invalidation)> {
        self.all.range((Excluded(stamp), Unbounded)).map(|(&stamp, invalidation)| (stamp, invalidation))
    }

    /// The invalidation to sweep next.
    pub(crate) fn oldest(&self) -> Option<(Stamp, &Invalidation)> {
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
        let effect_of = |strength| {
            self.effect_after(secret, meta, &place.above, checked.max(self.swept), |stamp, invalidation| {
                invalidation.strength == strength && !is_spared(stamp, &invalidation.target)
            })
        };
        match effect_of(Strength::Hard) {
            hard @ Effect::Invalid(_) => hard,
            hard => match (hard, effect_of(Strength::Soft)) {
                (hard, Effect::None) => hard,
                (Effect::None, Effect::Invalid(soft)) => Effect::Softened(soft),
                (Effect::None, staler) => staler,
                // Both kinds add to its staleness, which is so rare that their sum is simply taken to be enough.
                _ => self.oldest().map_or(Effect::None, |(_, oldest)| Effect::Invalid(oldest)),
            },
        }
    }

    /// Whether a file whose tags and URL have just become known was hit by an invalidation since it was `begun`, up to `last`.
    pub(crate) fn was_overtaken(&self, secret: &Secret, meta: &Meta, begun: Ino, last: Stamp) -> bool {
        let since =
            self.all.iter().rev().find(|(_, invalidation)| invalidation.next_ino <= begun).map(|(&stamp, _)| stamp);
        let is_by_head = |stamp, invalidation: &Invalidation| stamp <= last && !invalidation.target.walks_directories();
        begun.0 < self.history_start
            || matches!(self.effect_after(secret, meta, &[], since.unwrap_or_default(), is_by_head), Effect::Invalid(_))
    }

    fn effect_after(
        &self,
        secret: &Secret,
        meta: &Meta,
        above: &[Ino],
        after: Stamp,
        counts: impl Fn(Stamp, &Invalidation) -> bool,
    ) -> Effect<'_> {
        let mut broad = self.broad.range((Excluded(after), Unbounded)).map(|stamp| (*stamp, &self.all[stamp]));
        let hits = |(stamp, invalidation): &(Stamp, &Invalidation)| {
            counts(*stamp, invalidation) && invalidation.hits(meta, above)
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
                if !counts(*stamp, invalidation) {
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
