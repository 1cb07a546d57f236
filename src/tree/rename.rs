//! Renaming. All of it happens under one hold of the lock, so it falls within one commit.

use super::Tree;
use super::events::{Event, Loss};
use super::eviction::space::Need;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::store::meta::{Meta, Pin};

/// What a rename does about something that has the new name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replace {
    Yes,
    No,
    Exchange,
}

/// A directory and a name in it.
pub(crate) type Name<'a> = (Ino, &'a [u8]);

impl Tree {
    pub(crate) fn rename(&mut self, from: Name<'_>, to: Name<'_>, replace: Replace) -> Result<()> {
        self.admit(Need::Name)?;
        let source = self.require(from.0, from.1)?;
        let target = self.resolve_for_reuse(to.0, to.1)?;
        match (replace, target) {
            (Replace::No, Some(_)) => return Err(Error::plain(libc::EEXIST)),
            (Replace::Exchange, None) => return Err(Error::plain(libc::ENOENT)),
            (_, Some(target)) if target == source => return Ok(()),
            (Replace::Exchange, Some(other)) => {
                let pins = [self.prepare_move(source, to)?, self.prepare_move(other, from)?];
                self.begin_mutation();
                self.take_name(source)?;
                self.take_name(other)?;
                self.give_name(source, to, pins[0])?;
                self.give_name(other, from, pins[1])?;
                self.log_rename(from, to);
                self.log_rename(to, from);
                self.seal_if_pinned(source);
                self.seal_if_pinned(other);
                return Ok(());
            }
            _ => {}
        }
        self.directory(from.0)?;
        self.note_move(source, from, to.0)?;
        self.move_over(source, to, target)?;
        self.log_rename(from, to);
        self.seal_if_pinned(source);
        Ok(())
    }

    /// Gives `source` the name `to`, in place of `target`, which has it.
    pub(super) fn move_over(&mut self, source: Ino, to: Name<'_>, target: Option<Ino>) -> Result<()> {
        match target {
            Some(target) if self.is_directory(source) => self.require_empty(target)?,
            Some(target) => self.prepare_removal(target)?,
            None => self.events.record(Event::Named(self.store.key(to.0, to.1))),
        }
        let pin = self.prepare_move(source, to)?;
        self.begin_mutation();
        match target {
            Some(target) if self.is_directory(target) => self.drop_directory(target)?,
            Some(target) => self.drop_file(target, Loss::Removed),
            None => {}
        }
        self.take_name(source)?;
        self.give_name(source, to, pin)
    }

    /// Does all that can fail, and returns the pin that goes with the new name.
    fn prepare_move(&mut self, ino: Ino, (parent, name): Name<'_>) -> Result<Pin> {
        self.live_directory(parent)?;
        let old = self.meta(ino)?.clone();
        if self.is_directory(ino) {
            // A purge of a directory goes by where its files are.
            if self.invalidator.log().holds_directories() {
                return Err(Error::MUST_WAIT);
            }
            let mut is_inside = false;
            self.ascend(parent, |above, _| is_inside |= above == ino)?;
            return if is_inside { Err(Error::plain(libc::EINVAL)) } else { Ok(old.pin) };
        }
        let was_pinned = old.is_pinned();
        let pin = self.pin_for(&Meta { parent, name: name.into(), ..old })?;
        if pin != Pin::No && self.is_overflowed(ino) {
            return Err(super::store_full());
        }
        if pin != Pin::No && !was_pinned {
            let size_bytes = self.file(ino)?.head().size_bytes;
            self.admit_fixed(size_bytes)?;
        }
        self.open_draft(ino).map(|()| pin)
    }

    fn take_name(&mut self, ino: Ino) -> Result<()> {
        self.note_changed(ino);
        if self.is_directory(ino) {
            let meta = self.meta(ino)?.clone();
            self.store.remove_directory(ino, &meta);
            self.nodes.take_name(ino);
            return self.count_subdirectory(meta.parent, -1);
        }
        let Some(key) = self.nodes.take_name(ino) else { return Ok(()) };
        self.remove_stored(ino);
        self.touch_directory(key.parent)
    }

    fn give_name(&mut self, ino: Ino, (parent, name): Name<'_>, pin: Pin) -> Result<()> {
        let (key, now) = (self.store.key(parent, name), self.config.clock.now());
        let rename = |meta: &mut Meta| (meta.parent, meta.name, meta.pin, meta.ctime) = (parent, name.into(), pin, now);
        self.nodes.give_name(ino, key);
        if self.is_directory(ino) {
            let node = self.nodes.edit_directory(ino, |record| rename(&mut record.meta));
            self.store.add_directory(ino, &node.record);
            self.note_changed(ino);
            return self.count_subdirectory(parent, 1);
        }
        rename(&mut self.drafts.get_mut(ino)?.head.meta);
        if self.refs.get(ino).has_lasting_name {
            self.kernel.drop_entry(parent, name);
        }
        let expires = self.meta(ino)?.hints().expires;
        self.invalidator.note_expiry(expires, self.config.clock.now());
        self.op.reply_wait.commit |= self.expires_at_once(expires);
        self.note_rewritten(ino)?;
        self.make_due(ino);
        self.probe_soon(ino);
        self.touch_directory(parent)
    }
}
