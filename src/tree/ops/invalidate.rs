//! Control commands, and keeping the files that they hit or that have expired from being found.
//!
//! A stored file is checked when it is loaded or used, and a draft as soon as there is a new invalidation. A sweep then
//! only has to load the files that an invalidation may hit, since loading drops those that are no longer valid.
//!
//! An operation only notes what it has done to a path that others depend on. The consequences follow when it has ended,
//! in the same hold of the lock, so that no file vanishes in the middle of it.

use std::time::Duration;

use serde_bytes::ByteBuf;

use super::soft_purge::Softening;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::control::tunables::Tunable;
use crate::control::words::MAX_ID_BYTES;
use crate::error::{Error, Result};
use crate::store::Row;
use crate::store::graph::{Edge, EdgeOrigin, is_path};
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::meta::{Dependency, Meta, Pin, Staleness, UNREAD_TAGS};
use crate::store::reader::gather;
use crate::store::settings::Setting;
use crate::time::Time;
use crate::tree::Tree;
use crate::tree::events::Loss;
use crate::tree::eviction::space::Need;
use crate::tree::invalidator::graph::{Graph, MAX_REACH, Reach};
use crate::tree::invalidator::log::{Ancestry, Effect, Strength, Target};
use crate::tree::invalidator::{Batch, SourceEvent};

/// The kernel counts a name's lifetime in its ticks, from when it gets the reply.
const LIFETIME_MARGIN: Duration = Duration::from_millis(25);
/// The files loaded in one hold of the lock.
pub(super) const FILES_AT_ONCE: usize = 32;

pub(crate) fn is_expired(expires: Option<Time>, now: impl FnOnce() -> Time) -> bool {
    expires.is_some_and(|expires| expires <= now())
}

impl Tree {
    /// Carries out a command with all that follows from it. A commit makes it durable.
    pub(crate) fn execute(&mut self, command: &Command, removed: &RemovedCount) -> Result<()> {
        self.apply(command.bare(), if command.is_soft() { Strength::Soft } else { Strength::Hard }, removed)?;
        self.log_command(command);
        self.without_deferring(Self::follow_source_events);
        let Command::Again(delay, purge) = command else { return Ok(()) };
        let time = self.now().plus(*delay);
        self.invalidator.repeats_mut().add(time, Command::clone(purge))
    }

    fn apply(&mut self, command: &Command, strength: Strength, removed: &RemovedCount) -> Result<()> {
        self.admit(if matches!(command, Command::Link { .. }) { Need::Name } else { Need::Removal })?;
        if self.invalidator.log().is_full() && !self.op.may_overcommit {
            return Err(Error::MUST_WAIT);
        }
        let target = match command {
            Command::Changed(id) => {
                let mut reach = Graph(&mut self.store).reach(id, MAX_REACH)?;
                reach.ids.extend(self.proxy().map(|_| self.store.id_hash(UNREAD_TAGS)));
                return self.without_deferring(|tree| tree.spread(&reach, strength, removed, None));
            }
            Command::Link { from, to, weight } => {
                self.admit_fixed(0)?;
                let (from, to) = (ByteBuf::from(&from[..]), ByteBuf::from(&to[..]));
                let edge = Edge { from, to, origin: EdgeOrigin::Link, weight: *weight };
                self.store.add_edge(&edge)?;
                self.invalidator.note_new_dependent();
                [edge.from, edge.to].iter().filter(|id| is_path(id)).for_each(|path| self.want_source(path));
                return Ok(());
            }
            Command::Unlink { from, to } => return self.unlink_ids(from, to),
            Command::Forget(id) => {
                Graph(&mut self.store).forget(id)?;
                Target::Forgotten(self.store.id_hash(id))
            }
            Command::Purge(path) => match self.resolve_path(path)? {
                Some(ino) if !self.is_directory(ino) => {
                    let softening =
                        if strength == Strength::Soft { self.plan_softening(ino)? } else { Softening::Remove };
                    self.soften(ino, softening, removed);
                    self.release_if_idle(ino);
                    return Ok(());
                }
                found => {
                    self.without_deferring(|tree| tree.purge_sources(path, removed))?;
                    let Some(directory) = found else { return Ok(()) };
                    Target::Beneath(directory)
                }
            },
            Command::PurgeUrl(url) => Target::Url(ByteBuf::from(&url[..])),
            Command::PurgeUrlPrefix(prefix) => Target::UrlPrefix(ByteBuf::from(&prefix[..])),
            Command::Clear => Target::Unpinned,
            Command::Sync => return Ok(()),
            Command::Soft(_) | Command::Again(..) => unreachable!("the command is bare"),
            Command::Set(tunable, value) => {
                self.config.tunables.set(*tunable, *value);
                self.store.save_setting(Setting::Tunables, &self.config.tunables);
                return Ok(());
            }
        };
        self.invalidator.record(&mut self.store, target, strength, removed);
        Ok(())
    }

    /// Sources at or beneath `path` are purged at once, since one could be evicted or expire before the sweep comes to
    /// it. Those that are absent are purged all the same, as far as their dependents go.
    fn purge_sources(&mut self, path: &[u8], removed: &RemovedCount) -> Result<()> {
        for source in self.store.sources_beneath(path)? {
            match self.resolve_file(&source)? {
                Some(ino) => self.invalidate(ino, true, removed),
                None => self.note_path_changed(&source, removed),
            }
        }
        Ok(())
    }

    /// The edge may be a link, or a dependency of the file at `to`.
    fn unlink_ids(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        Graph(&mut self.store).unlink(from, to)?;
        let Some(ino) = is_path(to).then(|| self.resolve_file(to)).transpose()?.flatten() else { return Ok(()) };
        let mut xattrs = self.meta(ino)?.xattrs().clone();
        if xattrs.depends.extract_if(.., |dependency| dependency.id == from).count() > 0 {
            self.record_staleness(ino, xattrs.staleness, xattrs.depends);
        }
        self.release_if_idle(ino);
        Ok(())
    }

    pub(super) fn name_lifetime(&self, meta: &Meta) -> Option<Duration> {
        meta.xattrs().expires.map(|expires| expires.since(self.now()).saturating_sub(LIFETIME_MARGIN))
    }

    /// Where a file lies, as far as the pending invalidations need to know.
    pub(super) fn ancestry(&mut self, ino: Ino) -> Result<Ancestry> {
        let mut place = Ancestry::default();
        if self.invalidator.log().needs_ancestors() {
            let parent = self.meta(ino)?.parent;
            self.ascend(parent, |ino, _| place.above.push(ino))?;
        }
        if self.invalidator.log().needs_pins() {
            let meta = self.meta(ino)?.clone();
            place.has_pinned_name = self.pin_for(&meta)? == Pin::ByName;
        }
        Ok(place)
    }

    /// Applies to a file all that has happened since it was last checked. Returns whether it still has its name.
    pub(super) fn validate(&mut self, ino: Ino) -> Result<bool> {
        let Some(node) = self.loaded(ino).filter(|node| node.key.is_some()) else { return Ok(false) };
        if is_expired(node.head().meta.xattrs().expires, || self.now()) {
            self.drop_file(ino, Loss::Expired);
            return Ok(false);
        }
        if !self.index_if_due(ino)? {
            return Ok(false);
        }
        if self.file(ino)?.checked == self.store.stamp() || self.invalidator.log().pending() == 0 {
            return Ok(true);
        }
        let place = match self.ancestry(ino) {
            // It lies too deep to tell whether an invalidation hits it.
            Err(error) if error.errno() == libc::ELOOP => {
                self.drop_file(ino, Loss::Invalidated);
                return Ok(false);
            }
            place => place?,
        };
        let (checked, meta) = self.file(ino).map(|file| (file.checked, &file.head().meta))?;
        let is_softened = matches!(self.invalidator.check(meta, &place, checked), Effect::Softened(_));
        let softening = if is_softened { self.plan_softening(ino)? } else { Softening::Remove };
        // That read may have found damage.
        if self.loaded(ino).is_none_or(|file| file.key.is_none()) {
            return Ok(false);
        }
        self.nodes.mark_checked(ino, self.store.stamp());
        let node = self.file(ino)?;
        // The version in the store may depend on other things than the one being written.
        let is_hit = |old: &Meta| match self.invalidator.check(old, &place, checked) {
            Effect::None => false,
            Effect::Staler(..) => node.goes_stale_apart(),
            Effect::Invalid(_) | Effect::Softened(_) => true,
        };
        if node.draft.is_some() && node.stored.is_some_and(|old| is_hit(&old.head.meta)) {
            self.drop_older_version(ino)?;
        }
        let node = self.file(ino)?;
        match self.invalidator.check(&node.head().meta, &place, checked) {
            Effect::None => Ok(true),
            Effect::Staler(staleness, depends) => Ok(self.record_staleness(ino, staleness, depends)),
            Effect::Softened(invalidation) => {
                let removed = invalidation.removed.clone();
                Ok(self.soften(ino, softening, &removed))
            }
            Effect::Invalid(change) => {
                // A change to an id has been followed through this file already.
                let (is_news, removed) = (!matches!(change.target, Target::Dependents(_)), change.removed.clone());
                self.invalidate(ino, is_news, &removed);
                Ok(false)
            }
        }
    }

    /// Records changes that leave a file valid. If they cannot be written, the file goes. Returns whether it stays.
    pub(super) fn record_staleness(&mut self, ino: Ino, staleness: Staleness, depends: Vec<Dependency>) -> bool {
        if self.drafts.get(ino).is_some_and(|draft| draft.is_unfinished())
            && self.file(ino).is_ok_and(|node| node.goes_stale_apart())
        {
            _ = self.drop_older_version(ino);
        }
        let has_room = self.space().has_room(Need::Removal) || self.meta(ino).is_ok_and(|meta| meta.is_pinned());
        let change =
            |meta: &mut Meta| meta.edit_xattrs(|xattrs| (xattrs.staleness, xattrs.depends) = (staleness, depends));
        let stays = has_room && self.without_deferring(|tree| tree.change_file(ino, true, change)).is_ok();
        if !stays {
            self.drop_file(ino, Loss::Failed);
        }
        stays
    }

    /// With `is_news`, whatever depends on the file has yet to learn of it.
    pub(super) fn invalidate(&mut self, ino: Ino, is_news: bool, removed: &RemovedCount) {
        let Some((parent, name)) = self.name_of(ino) else { return };
        if is_news {
            self.note_source_changed(parent, &name, removed);
        }
        removed.add_one();
        let owner_uid = self.meta(ino).ok().map(|meta| meta.uid);
        self.drop_file(ino, Loss::Invalidated);
        self.drop_body_of(parent, &name, owner_uid);
    }

    /// Ends every hold of the lock: follows up the invalidations that the operation made or caused.
    pub(super) fn conclude(&mut self) {
        self.follow_source_events();
        while self.announce() {
            self.follow_source_events();
        }
    }

    /// Applies new invalidations to drafts, and queues them for the kernel. Returns whether there were any.
    fn announce(&mut self) -> bool {
        let Some(since) = self.invalidator.take_unannounced(&self.store) else { return false };
        for ino in self.drafts.inos().collect::<Vec<_>>() {
            if self.validate(ino).is_err() {
                self.drop_file(ino, Loss::Damaged);
            }
        }
        if self.kernel.is_connected() {
            self.invalidator.queue_announcements(since);
            self.op.reply_wait.kernel |= self.invalidator.has_announcements();
        }
        true
    }

    /// The node at a path from the root. Symbolic links are not followed.
    pub(super) fn resolve_path(&mut self, path: &[u8]) -> Result<Option<Ino>> {
        let mut ino = Ino::ROOT;
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            if !self.is_directory(ino) {
                self.release_if_idle(ino);
                return Ok(None);
            }
            let Some(child) = self.load(self.store.key(ino, name))? else { return Ok(None) };
            ino = child;
        }
        Ok(Some(ino))
    }

    pub(super) fn resolve_file(&mut self, path: &[u8]) -> Result<Option<Ino>> {
        Ok(self.resolve_path(path)?.filter(|&ino| !self.is_directory(ino)))
    }

    /// A name as an id, if the store has sources at all.
    fn source_id(&mut self, parent: Ino, name: &[u8]) -> Option<Vec<u8>> {
        let path = (self.store.totals().sources > 0).then(|| self.without_deferring(|tree| tree.path(parent, name)))?;
        Some([&b"/"[..], &path.ok()?].concat()).filter(|id| id.len() <= MAX_ID_BYTES)
    }

    pub(super) fn note_source_changed(&mut self, parent: Ino, name: &[u8], removed: &RemovedCount) {
        if let Some(id) = self.source_id(parent, name) {
            self.invalidator.note_source(id, SourceEvent::Changed(removed.clone()));
        }
    }

    /// The contents at a node's name are other than they were, or it is about to lose or has just got that name.
    pub(super) fn note_changed(&mut self, ino: Ino) {
        let named = (self.store.totals().sources > 0).then(|| self.name_of(ino)).flatten();
        let Some(id) = named.and_then(|(parent, name)| self.source_id(parent, &name)) else { return };
        let ids = if self.is_directory(ino) {
            let beneath = self.without_deferring(|tree| tree.store.sources_beneath(&id));
            beneath.unwrap_or_default()
        } else {
            vec![id]
        };
        for id in ids {
            self.invalidator.note_source(id, SourceEvent::Changed(RemovedCount::default()));
        }
    }

    /// The same for a file with a draft. Further writes to it are no news until something else depends on something.
    pub(super) fn note_rewritten(&mut self, ino: Ino) -> Result<()> {
        self.drafts.get_mut(ino)?.told_version = Some(self.invalidator.dependents_version());
        self.note_changed(ino);
        Ok(())
    }

    pub(super) fn note_path_changed(&mut self, path: &[u8], removed: &RemovedCount) {
        self.invalidator.note_source(path.to_vec(), SourceEvent::Changed(removed.clone()));
    }

    /// A file's dependencies or its threshold have been set.
    pub(super) fn note_dependencies(&mut self, meta: &Meta) {
        self.note_dependent(meta);
        if let Some(id) = self.source_id(meta.parent, &meta.name) {
            self.invalidator.note_source(id, SourceEvent::Redescribed);
        }
    }

    /// A file has come to depend on its ids. A link may lead to any of them from a source that is being written.
    pub(super) fn note_dependent(&mut self, meta: &Meta) {
        if self.store.totals().edges > 0 && !meta.xattrs().depends.is_empty() {
            self.invalidator.note_new_dependent();
        }
        meta.xattrs().depends.iter().filter_map(|dependency| dependency.path()).for_each(|path| self.want_source(path));
    }

    pub(super) fn want_source(&mut self, path: &[u8]) {
        self.invalidator.note_new_dependent();
        self.invalidator.note_source(path.to_vec(), SourceEvent::Wanted);
    }

    pub(super) fn follow_source_events(&mut self) {
        while let Some((path, event)) = self.invalidator.next_source_event() {
            // Nothing is deferred here, and damage reads as absence, so only a malformed row can fail.
            if let Err(error) = self.follow(&path, event) {
                log::error!("{error}");
            }
        }
    }

    fn follow(&mut self, path: &[u8], event: SourceEvent) -> Result<()> {
        let is_source = self.store.source(path)?.is_some();
        if is_source == matches!(event, SourceEvent::Wanted) {
            return Ok(());
        }
        let file = self.resolve_file(path)?;
        let xattrs = file.map(|ino| self.meta(ino).map(|meta| meta.xattrs().clone())).transpose()?;
        Graph(&mut self.store).describe(path, xattrs.as_ref())?;
        if let SourceEvent::Changed(removed) = event {
            let reach = Graph(&mut self.store).reach(path, usize::MAX)?;
            self.spread(&reach, Strength::Hard, &removed, file)?;
        }
        file.inspect(|&ino| self.release_if_idle(ino));
        Ok(())
    }

    /// Makes a change hold. It spares `origin`, the file that it started from, even if a cycle leads back there.
    pub(super) fn spread(
        &mut self,
        reach: &Reach,
        strength: Strength,
        removed: &RemovedCount,
        origin: Option<Ino>,
    ) -> Result<()> {
        for &id in &reach.ids {
            self.invalidator.record(&mut self.store, Target::Dependents(id), strength, removed);
        }
        if let Some(ino) = origin {
            self.nodes.mark_checked(ino, self.store.stamp());
        }
        Graph(&mut self.store).record_staleness(reach)?;
        for (path, weight) in &reach.linked {
            let Some(ino) = self.resolve_file(path)? else { continue };
            let mut xattrs = self.meta(ino)?.xattrs().clone();
            if xattrs.staleness.add(*weight) {
                self.invalidate(ino, false, removed);
            } else {
                self.record_staleness(ino, xattrs.staleness, xattrs.depends);
            }
        }
        Ok(())
    }

    pub(crate) fn has_pending_changes(&self) -> bool {
        self.invalidator.log().pending() > 0
    }

    pub(crate) fn has_sweeping(&self) -> bool {
        self.has_pending_changes()
            || self.invalidator.has_announcements()
            || !self.invalidator.repeats().is_empty()
                && self.invalidator.repeats().first_due(Some(self.now())).is_some()
            || self.store.is_rebuilding()
            || self.is_indexing()
            || self.store.needs_scrub()
            || self.overflow.next_to_move().is_some()
            || self.store.may_have_empty_dirs()
            || self.store.may_have_unused_sources() && self.invalidator.last_checked_source().is_none()
            || self.invalidator.expiry_allowance() > 0
    }

    /// Takes one step, and returns whether there was one to take.
    pub(crate) fn sweep(&mut self) -> Result<bool> {
        if self.announce_to_kernel(self.store.stamp())? || self.move_to_overflow()? {
            return Ok(true);
        }
        if self.repeat_purge(false)? {
            return Ok(true);
        }
        // A soft purge writes files again, so it waits for room like any other change.
        self.find_room(if self.is_sweeping_softly() && !self.op.may_overcommit { Need::Name } else { Need::Removal })?;
        // The other sweeps trust the lists to be complete.
        if self.store.is_rebuilding() {
            return self.rebuild();
        }
        // Each gets a turn, so that a long sweep of one does not keep another's room.
        let swept = self.sweep_invalidation()? | self.sweep_expiry_pass()? | self.index_next_files()?;
        Ok(swept || self.sweep_unused_sources()? || self.sweep_empty_dirs()? || self.scrub_listings()?)
    }

    /// The same for someone who would otherwise evict valid files: no expired file is left for a later pass.
    pub(crate) fn sweep_for_room(&mut self) -> Result<bool> {
        self.limit_dirty()?;
        let has_room = self.space().has_room(Need::Removal) && !self.store.is_rebuilding();
        Ok(has_room
            && (self.sweep_expired(self.now().secs, FILES_AT_ONCE)? > 0
                || !self.is_sweeping_softly() && self.sweep_invalidation()?))
    }

    fn is_sweeping_softly(&self) -> bool {
        self.invalidator.log().oldest().is_some_and(|(_, oldest)| oldest.strength == Strength::Soft)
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

    fn sweep_invalidation(&mut self) -> Result<bool> {
        let Some(batch) = self.invalidator.next_batch().filter(|_| !self.is_indexing()) else { return Ok(false) };
        let (files, next) = batch.advance(&mut self.store, FILES_AT_ONCE)?;
        match files {
            Batch::Members(members) => self.load_members(members)?,
            Batch::Entries(entries) => drop(self.existing(entries)?),
        }
        self.invalidator.end_batch(&mut self.store, next);
        Ok(true)
    }

    /// The end of the last expiration group that lies wholly in the past.
    fn last_group_end_secs(&self) -> i64 {
        let now_secs = self.now().secs;
        now_secs - now_secs.rem_euclid(self.tunable(Tunable::ExpiryGroupWidth) as i64)
    }

    /// How long until a group may have expired, if any file has an expiry.
    pub(crate) fn time_to_expiry(&self) -> Option<Duration> {
        let end_secs =
            self.store.earliest_expiry_secs()?.checked_next_multiple_of(self.tunable(Tunable::ExpiryGroupWidth))?;
        Some(Time { secs: end_secs.try_into().ok()?, nanos: 0 }.since(self.now()))
    }

    /// Starts a pass over the groups that have expired.
    pub(super) fn begin_passes(&mut self) {
        if self.time_to_expiry() == Some(Duration::ZERO) {
            self.invalidator.allow_expiries(self.tunable(Tunable::ExpiryPassLimit));
        }
        self.invalidator.set_last_checked_source(None);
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

    fn sweep_unused_sources(&mut self) -> Result<bool> {
        if !self.store.may_have_unused_sources() {
            return Ok(false);
        }
        let Some(path) = self.store.next_unused_source_candidate(self.invalidator.last_checked_source())? else {
            if !self.store.may_have_unused_sources() {
                self.invalidator.set_last_checked_source(None);
            }
            return Ok(false);
        };
        let drafts = self.drafts.inos().filter(|&ino| self.nodes.file(ino).is_some_and(|node| node.key.is_some()));
        let depends = drafts.filter_map(|ino| self.drafts.get(ino)).flat_map(|draft| &draft.head.meta.xattrs().depends);
        let is_awaited = |path: &[u8]| depends.clone().any(|dependency| dependency.id == path);
        Graph(&mut self.store).drop_if_unused(&path, is_awaited)?;
        self.invalidator.set_last_checked_source(Some(path));
        Ok(true)
    }

    /// Whether the invalidations up to `stamp` have been swept. It fails once the tree is closed, as no more will be.
    pub(crate) fn is_swept_through(&self, stamp: Stamp) -> Result<bool> {
        self.require_unclosed()?;
        Ok(self.invalidator.log().oldest().is_none_or(|(oldest, _)| oldest > stamp))
    }
}
