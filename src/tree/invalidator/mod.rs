//! What has to be known to keep invalid files from being found, and how far their removal has come.
//!
//! An invalidation holds from the moment that it is recorded in the log, because every file is checked against the log
//! when it is loaded. The rest is tidying up, in three steps: the tree *announces* the invalidation to drafts and the
//! kernel, follows it through the files that others depend on, and *sweeps* the files that it hits out of the store.

pub(super) mod announcements;
pub(super) mod graph;
pub(super) mod log;
mod repeats;
pub(super) mod urls;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use self::announcements::Announcements;
use self::log::{Ancestry, Effect, Invalidation, InvalidationLog, Strength, Target};
use self::repeats::Repeats;
use crate::control::RemovedCount;
use crate::error::Result;
use crate::proxy::{KeyTemplate, UrlPattern};
use crate::store::checksum::Secret;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::listings::{Entry, dependents_row};
use crate::store::meta::Meta;
use crate::store::{Row, Store};
use crate::time::Time;

/// An expiry must be durable before it happens, or a crash would bring the file back. One that is nearer than this is
/// committed at the next tick.
const EXPIRES_SOON: Duration = Duration::from_secs(6);

/// What an operation has done to a path that others may depend on.
pub(super) enum SourceEvent {
    /// Something has come to depend on the path.
    Wanted,
    /// The file's own dependencies are new.
    Redescribed,
    Changed(RemovedCount),
}

/// Where the sweep or the announcement of an invalidation goes on.
#[derive(Clone)]
pub(crate) enum Progress {
    Rows {
        prefix: Row,
        from: Row,
    },
    Urls {
        pattern: Arc<UrlPattern>,
        from: Row,
    },
    /// Where to go on in each directory that has been entered.
    Directories(Vec<Key>),
}

/// Some of the files that an invalidation may hit.
pub(super) enum Batch {
    /// Files with their rows in the list of an id, or in the list of URLs.
    Members(Vec<(Row, Key)>),
    /// A part of one directory's listing.
    Entries(Vec<(Key, Entry)>),
}

impl Progress {
    /// Finds the next files, and where to go on. It reads up to `most` rows, but a search for a URL sets its own pace.
    pub(super) fn advance(self, store: &mut Store, most: usize) -> Result<(Batch, Option<Self>)> {
        match self {
            Self::Rows { prefix, from } => {
                let members = store.members_from(&prefix, &from, most)?;
                let next = members.get(most - 1).map(|(row, _)| Self::Rows { prefix, from: row.clone().successor() });
                Ok((Batch::Members(members), next))
            }
            Self::Urls { pattern, from } => {
                let (members, next) = urls::next_matches(store, &pattern, &from)?;
                Ok((Batch::Members(members), next.map(|from| Self::Urls { pattern, from })))
            }
            Self::Directories(mut entered) => {
                let Some(from) = entered.pop() else { return Ok((Batch::Entries(Vec::new()), None)) };
                let entries = store.entries(from, most)?;
                entered.extend(entries.get(most - 1).map(|&(key, _)| Key { hash: key.hash + 1, ..key }));
                let below = entries.iter().filter(|(_, entry)| entry.is_directory());
                entered.extend(below.map(|(_, entry)| Key { parent: entry.ino, hash: 0 }));
                Ok((Batch::Entries(entries), (!entered.is_empty()).then_some(Self::Directories(entered))))
            }
        }
    }
}

fn start(invalidation: &Invalidation) -> Progress {
    let directory = match (&invalidation.url, &invalidation.target) {
        (Some(pattern), _) => return Progress::Urls { pattern: Arc::clone(pattern), from: urls::first_row(pattern) },
        (_, &(Target::Dependents(id) | Target::Forgotten(id))) => {
            return Progress::Rows { prefix: dependents_row(id), from: dependents_row(id) };
        }
        (_, &Target::Beneath(directory)) => directory,
        _ => Ino::ROOT,
    };
    Progress::Directories(vec![Key { parent: directory, hash: 0 }])
}

pub(super) struct Invalidator {
    secret: Secret,
    log: InvalidationLog,
    /// The invalidations up to this one have been applied to drafts, and queued for the kernel.
    ///
    /// Invariant 1: whenever the engine's lock is free, this is the store's latest stamp.
    announced: Stamp,
    announcements: Announcements,
    repeats: Repeats,
    /// Invariant 2: whenever the engine's lock is free, this is empty.
    source_events: VecDeque<(Vec<u8>, SourceEvent)>,
    /// This rises with each new dependent. While it stays the same, a second write to a file is no news to anybody.
    dependents_version: u64,
    /// Invariant 3: if there is a sweep under way, it is that of the oldest pending invalidation.
    sweep: Option<(Stamp, Progress)>,
    /// How many more expired files the present pass may remove.
    expiry_allowance: u64,
    /// Whether a file may expire before the next periodic commit makes its expiry durable.
    expires_soon: bool,
    /// The sources up to this one that may be unused wait for drafts, and are looked at again at the next tick.
    last_checked_source: Option<Vec<u8>>,
    /// While this is set, files with lower numbers are treated as absent, as purges of them may have been missed.
    hidden_below: Option<Ino>,
}

impl Invalidator {
    pub(super) fn load(store: &mut Store, template: Option<KeyTemplate>) -> Result<Self> {
        Ok(Self {
            secret: *store.disks().secret(),
            log: InvalidationLog::load(store, template)?,
            announced: store.stamp(),
            announcements: Announcements::default(),
            repeats: Repeats::default(),
            source_events: VecDeque::new(),
            dependents_version: 0,
            sweep: None,
            expiry_allowance: 0,
            expires_soon: false,
            last_checked_source: None,
            hidden_below: None,
        })
    }

    pub(super) fn log(&self) -> &InvalidationLog {
        &self.log
    }

    pub(super) fn record(&mut self, store: &mut Store, target: Target, strength: Strength, removed: &RemovedCount) {
        self.log.record(store, target, strength, removed);
    }

    pub(super) fn repeats(&self) -> &Repeats {
        &self.repeats
    }

    pub(super) fn repeats_mut(&mut self) -> &mut Repeats {
        &mut self.repeats
    }

    /// What the invalidations after `checked` do to a file.
    pub(super) fn check(&self, meta: &Meta, place: &Ancestry, checked: Stamp) -> Effect<'_> {
        self.log.effect(&self.secret, meta, place, checked)
    }

    /// Whether a file whose tags and URL have only now become known was hit since it was `begun`, up to `last`.
    pub(super) fn was_overtaken(&self, meta: &Meta, begun: Ino, last: Stamp) -> bool {
        self.log.was_overtaken(&self.secret, meta, begun, last)
    }

    /// If there are invalidations to announce, the stamp that they follow. They then count as announced.
    pub(super) fn take_unannounced(&mut self, store: &Store) -> Option<Stamp> {
        let since = std::mem::replace(&mut self.announced, store.stamp());
        (since != self.announced).then_some(since)
    }

    /// Queues the invalidations after `since` for the kernel. A soft one takes no name away, and tells it as it is swept.
    pub(super) fn queue_announcements(&mut self, since: Stamp) {
        for (stamp, invalidation) in self.log.after(since) {
            if invalidation.strength == Strength::Hard && !matches!(invalidation.target, Target::Forgotten(_)) {
                self.announcements.push(stamp, start(invalidation));
            }
        }
    }

    pub(super) fn has_announcements(&self) -> bool {
        !self.announcements.is_empty()
    }

    pub(super) fn announcements(&mut self) -> &mut Announcements {
        &mut self.announcements
    }

    pub(super) fn note_source(&mut self, path: Vec<u8>, event: SourceEvent) {
        self.source_events.push_back((path, event));
    }

    pub(super) fn next_source_event(&mut self) -> Option<(Vec<u8>, SourceEvent)> {
        self.source_events.pop_front()
    }

    pub(super) fn dependents_version(&self) -> u64 {
        self.dependents_version
    }

    pub(super) fn note_new_dependent(&mut self) {
        self.dependents_version += 1;
    }

    /// Where the next batch of the oldest invalidation's files begins.
    pub(super) fn next_batch(&self) -> Option<Progress> {
        let (_, oldest) = self.log.oldest()?;
        Some(self.sweep.as_ref().map_or_else(|| start(oldest), |(_, progress)| progress.clone()))
    }

    /// Notes that the batch has been swept. Without a `next` one, the invalidation is dropped.
    pub(super) fn end_batch(&mut self, store: &mut Store, next: Option<Progress>) {
        // A page that was lost during the sweep may have hidden some files, so the sweep is then made again.
        if next.is_none() && !store.is_rebuilding() {
            self.log.finish_oldest(store);
        }
        self.sweep = self.log.oldest().map(|(stamp, _)| stamp).zip(next);
    }

    /// After damage to the catalog, saves the pending invalidations again and starts their sweep anew.
    pub(super) fn restart(&mut self, store: &mut Store) {
        self.sweep = None;
        self.log.save(store);
    }

    /// Notes that a file has been given this expiry, or has taken a name with it.
    pub(super) fn note_expiry(&mut self, expires: Option<Time>, now: Time) {
        self.expires_soon |= expires.is_some_and(|expires| expires.since(now) < EXPIRES_SOON);
    }

    pub(super) fn expires_soon(&self) -> bool {
        self.expires_soon
    }

    pub(super) fn note_commit(&mut self) {
        self.expires_soon = false;
    }

    pub(super) fn expiry_allowance(&self) -> u64 {
        self.expiry_allowance
    }

    pub(super) fn allow_expiries(&mut self, count: u64) {
        self.expiry_allowance = count;
    }

    pub(super) fn last_checked_source(&self) -> Option<&[u8]> {
        self.last_checked_source.as_deref()
    }

    pub(super) fn set_last_checked_source(&mut self, path: Option<Vec<u8>>) {
        self.last_checked_source = path;
    }

    pub(super) fn hide_below(&mut self, first_new: Option<Ino>) {
        self.hidden_below = first_new;
    }

    /// Inode numbers only rise, so they tell the files of earlier mounts from those of this one.
    pub(super) fn hides(&self, ino: Ino) -> bool {
        self.hidden_below.is_some_and(|first_new| ino < first_new)
    }

    pub(super) fn check_invariants(&self, store: &Store) {
        assert_eq!(self.announced, store.stamp(), "invariant 1 of the invalidator");
        assert!(self.source_events.is_empty(), "invariant 2 of the invalidator");
        let oldest = self.log.oldest().map(|(stamp, _)| stamp);
        assert!(self.sweep.as_ref().is_none_or(|(stamp, _)| Some(*stamp) == oldest), "invariant 3 of the invalidator");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::testing::{blank_store, meta};

    fn page(url: &str) -> Meta {
        let mut meta = meta("page");
        meta.edit_xattrs(|xattrs| xattrs.url = Some(url.as_bytes().to_vec().into()));
        meta
    }

    #[test]
    fn an_invalidation_hits_only_files_that_were_checked_before_it() {
        let mut store = blank_store();
        let (mut invalidator, before) = (Invalidator::load(&mut store, None).unwrap(), store.stamp());
        invalidator.record(
            &mut store,
            Target::UrlPrefix(b"/a".to_vec().into()),
            Strength::Hard,
            &RemovedCount::default(),
        );
        let hits =
            |url, checked| matches!(invalidator.check(&page(url), &Ancestry::default(), checked), Effect::Invalid(_));
        assert_eq!([hits("/a/1", before), hits("/b", before), hits("/a/1", store.stamp())], [true, false, false]);
    }

    #[test]
    fn an_invalidation_is_announced_once_and_is_pending_until_it_has_been_swept() {
        let mut store = blank_store();
        let (mut invalidator, before) = (Invalidator::load(&mut store, None).unwrap(), store.stamp());
        invalidator.record(&mut store, Target::Unpinned, Strength::Hard, &RemovedCount::default());
        assert_eq!([invalidator.take_unannounced(&store), invalidator.take_unannounced(&store)], [Some(before), None]);
        let batch = invalidator.next_batch();
        invalidator.end_batch(&mut store, batch);
        invalidator.check_invariants(&store);
        assert_eq!(invalidator.log().pending(), 1);
        invalidator.end_batch(&mut store, None);
        assert!(invalidator.next_batch().is_none());
    }

    #[test]
    fn a_response_that_was_begun_before_a_purge_is_overtaken_by_it() {
        let mut store = blank_store();
        let (mut invalidator, early) = (Invalidator::load(&mut store, None).unwrap(), store.new_ino());
        invalidator.record(&mut store, Target::Url(b"/a".to_vec().into()), Strength::Hard, &RemovedCount::default());
        let late = store.new_ino();
        assert_eq!([early, late].map(|ino| invalidator.was_overtaken(&page("/a"), ino, store.stamp())), [true, false]);
    }
}
