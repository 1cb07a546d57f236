//! Keeping expired and invalidated files from being found, here and in the kernel's cache.
//!
//! A stored file is checked when it is loaded or used. A draft is checked as soon as there is a new change.

use std::time::Duration;

use super::Tree;
use super::events::Loss;
use super::eviction::space::Need;
use super::invalidator::log::{Effect, Target, Whereabouts};
use super::life_cycle::FileState;
use super::loading::File;
use crate::control::Tally;
use crate::error::Result;
use crate::store::ids::Ino;
use crate::store::meta::{Dependency, Meta, Pin, Wear};
use crate::time::Time;

/// The kernel counts a name's lifetime in its ticks, from when it gets the reply.
const LIFETIME_MARGIN: Duration = Duration::from_millis(25);

pub(crate) fn is_expired(expires: Option<Time>, now: impl FnOnce() -> Time) -> bool {
    expires.is_some_and(|expires| expires <= now())
}

impl Tree {
    pub(super) fn name_lifetime(&self, meta: &Meta) -> Option<Duration> {
        meta.hints().expires.map(|expires| expires.since(self.now()).saturating_sub(LIFETIME_MARGIN))
    }

    /// As far as the pending changes ask.
    fn whereabouts(&mut self, ino: Ino) -> Result<Whereabouts> {
        let mut place = Whereabouts::default();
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
        if is_expired(node.head().meta.hints().expires, || self.now()) {
            self.drop_file(ino, Loss::Expired);
            return Ok(false);
        }
        if node.checked == self.store.stamp() || self.invalidator.log().pending() == 0 {
            return Ok(true);
        }
        let place = match self.whereabouts(ino) {
            // It lies too deep to tell whether a change means it.
            Err(error) if error.errno() == libc::ELOOP => {
                self.drop_file(ino, Loss::Invalidated);
                return Ok(false);
            }
            place => place?,
        };
        let checked = self.file(ino)?.checked;
        self.nodes.mark_checked(ino, self.store.stamp());
        let node = self.file(ino)?;
        // The version in the store may depend on other things than the one being written.
        let is_hit = |old: &Meta| match self.invalidator.check(old, &place, checked) {
            Effect::None => false,
            Effect::Worn(..) => node.wears_apart(),
            Effect::Invalid(_) => true,
        };
        if node.draft.is_some() && node.stored.is_some_and(|old| is_hit(&old.head.meta)) {
            self.drop_older_version(ino)?;
        }
        let node = self.file(ino)?;
        match self.invalidator.check(&node.head().meta, &place, checked) {
            Effect::None => Ok(true),
            Effect::Worn(wear, depends) => Ok(self.wear(ino, wear, depends)),
            Effect::Invalid(change) => {
                // A change to an id has been followed through this file already.
                let (is_news, tally) = (!matches!(change.target, Target::Dependents(_)), change.tally.clone());
                self.invalidate(ino, is_news, &tally);
                Ok(false)
            }
        }
    }

    /// Records changes that leave a file valid. If they cannot be written, the file goes. Returns whether it stays.
    pub(super) fn wear(&mut self, ino: Ino, wear: Wear, depends: Vec<Dependency>) -> bool {
        if self.drafts.get(ino).is_some_and(|draft| draft.is_unfinished())
            && self.file(ino).is_ok_and(|node| node.wears_apart())
        {
            _ = self.drop_older_version(ino);
        }
        let has_room = self.space().has_room(Need::Removal) || self.meta(ino).is_ok_and(|meta| meta.is_pinned());
        let change = |meta: &mut Meta| meta.edit_hints(|hints| (hints.wear, hints.depends) = (wear, depends));
        let stays = has_room && self.without_deferring(|tree| tree.change_file(ino, true, change)).is_ok();
        if !stays {
            self.drop_file(ino, Loss::Failed);
        }
        stays
    }

    /// With `is_news`, whatever depends on the file has yet to learn of it.
    pub(super) fn invalidate(&mut self, ino: Ino, is_news: bool, tally: &Tally) {
        let Some((parent, name)) = self.name_of(ino) else { return };
        if is_news {
            self.note_source_changed(parent, &name, tally);
        }
        tally.add_one();
        let owner_uid = self.meta(ino).ok().map(|meta| meta.uid);
        self.drop_file(ino, Loss::Invalidated);
        self.drop_body_of(parent, &name, owner_uid);
    }

    /// Ends every hold of the lock: follows up the changes that the operation made or caused.
    pub(super) fn conclude(&mut self) {
        self.follow_source_events();
        while self.announce() {
            self.follow_source_events();
        }
    }

    /// Applies new changes to drafts, and takes the names that they hit from the kernel. Returns whether there were any.
    fn announce(&mut self) -> bool {
        let Some(since) = self.invalidator.take_unannounced(&self.store) else { return false };
        for ino in self.drafts.inos().collect::<Vec<_>>() {
            if self.validate(ino).is_err() {
                self.drop_file(ino, Loss::Damaged);
            }
        }
        let is_broad = self.invalidator.log().has_broad_after(since);
        let is_exposed = |file: File<'_>| {
            file.is_held() && file.state() == FileState::Stored && (is_broad || file.head().meta.hints.is_some())
        };
        let mut hit: Vec<Ino> = self.nodes.files().filter(|&ino| self.loaded(ino).is_some_and(is_exposed)).collect();
        hit.retain(|&ino| {
            let Ok(place) = self.whereabouts(ino) else { return true };
            let Some(node) = self.loaded(ino) else { return false };
            let effect = self.invalidator.check(&node.head().meta, &place, node.checked);
            matches!(effect, Effect::Invalid(_))
        });
        self.op.reply_wait.kernel |= !hit.is_empty();
        self.kernel.drop_all(hit);
        true
    }
}
