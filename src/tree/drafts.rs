//! Drafts: versions of files that the store does not have yet.
//!
//! Any change to a file opens a draft. Sealing makes it the stored version, and happens only at moments that a crash may
//! leave the file at: when it has been closed, renamed or synced, or at any moment if it is pinned. A draft that may be
//! sealed is *due*. Due drafts are sealed in bunches, always before a commit and before their contents change again.

use std::collections::BTreeSet;

use super::Tree;
use super::body::Body;
use super::events::{Event, Loss};
use super::nodes::FileNode;
use super::recognition::Watch;
use crate::error::{Error, Result};
use crate::policy::Queue;
use crate::store::ids::{Ino, Key};
use crate::store::index::MAX_USES;
use crate::store::meta::{Meta, Pin, Priority};
use crate::store::record::Head;
use crate::store::{Place, Standing, Store};
use crate::transactions::Operation;

/// This many wait, so that a rename or a group's other members can catch up.
const MAX_DUE: usize = 48;
pub(super) const SEALED_AT_ONCE: usize = 4;
/// The most heads that are read to find one that a new name may evict.
const MAX_RIVALS: usize = 4;

pub(super) struct Draft {
    /// Without extents.
    pub head: Head,
    pub body: Body,
    pub standing: Standing,
    /// Whether its contents differ from the stored version's.
    pub written: bool,
    /// Whether somebody has been told where its bytes lie.
    pub is_located: bool,
    /// The burst of its writer that it was created in.
    pub burst: Option<u64>,
    pub watch: Watch,
    /// The version of the dependents when whatever depends on it last heard of a change.
    pub told_version: Option<u64>,
    /// While it is due, the room promised to its head.
    due_bytes: Option<usize>,
}

impl Draft {
    pub(super) fn new(head: Head, body: Body, standing: Standing) -> Box<Self> {
        Box::new(Self {
            head,
            body,
            standing,
            written: false,
            is_located: false,
            burst: None,
            watch: Watch::default(),
            told_version: None,
            due_bytes: None,
        })
    }

    pub(super) fn is_due(&self) -> bool {
        self.due_bytes.is_some()
    }

    pub(super) fn is_overflowed(&self) -> bool {
        self.body.overflow.is_some()
    }

    /// Whether its writer may have more to write.
    pub(super) fn is_unfinished(&self) -> bool {
        self.written && !self.is_due()
    }

    /// At least the room that its head takes, without an inline body.
    pub(super) fn head_bytes(&self) -> usize {
        176 + self.head.meta.name.len() + self.head.meta.hint_bytes() + 32 * self.body.piece_count()
    }

    /// Moves what it has in RAM from `offset` on to the log.
    pub(super) fn spill(&mut self, store: &mut Store, offset: u64) -> Result<()> {
        self.body.spill(store, (&self.head, self.standing.queue), offset..u64::MAX)
    }
}

#[derive(Default)]
pub(super) struct Drafts {
    pub all: BTreeSet<Ino>,
    /// Oldest first.
    pub due: Vec<Ino>,
    due_bytes: usize,
    /// Open files whose last write failed, so that they may be less than their writers meant. A rename may have sealed one.
    pub cut: BTreeSet<Ino>,
    pub dirty_bytes: usize,
    /// Whether a pinned draft was left out of a commit for lack of room.
    pub has_postponed: bool,
}

impl Drafts {
    /// The room in the log that sealing and spilling may take without asking.
    pub(super) fn promised_bytes(&self) -> usize {
        self.due_bytes + self.dirty_bytes
    }
}

fn no_draft() -> Error {
    Error::plain(libc::EBADF)
}

impl Tree {
    pub(super) fn draft(&mut self, ino: Ino) -> Result<&mut Draft> {
        self.nodes.file(ino)?.draft.as_deref_mut().ok_or_else(no_draft)
    }

    /// Changes a draft, and keeps count of its RAM.
    pub(super) fn edit<T>(&mut self, ino: Ino, change: impl FnOnce(&mut Draft, &mut Store) -> Result<T>) -> Result<T> {
        let draft = self.nodes.file(ino)?.draft.as_deref_mut().ok_or_else(no_draft)?;
        let before_bytes = draft.body.dirty_bytes;
        let outcome = change(draft, &mut self.store);
        self.drafts.dirty_bytes = self.drafts.dirty_bytes + draft.body.dirty_bytes - before_bytes;
        outcome
    }

    pub(super) fn attach_draft(&mut self, ino: Ino, draft: Box<Draft>) -> Result<()> {
        let node = self.nodes.file(ino)?;
        self.drafts.dirty_bytes += draft.body.dirty_bytes;
        self.drafts.all.insert(ino);
        node.draft = Some(draft);
        self.nodes.weigh(ino);
        Ok(())
    }

    /// Gives a file a draft that equals its stored version, unless it has one.
    pub(super) fn open_draft(&mut self, ino: Ino) -> Result<()> {
        if self.nodes.file(ino)?.draft.is_none() {
            self.validate(ino)?;
        }
        let node = self.nodes.file(ino)?;
        if node.damaged {
            return Err(Error::plain(libc::EIO));
        }
        let (None, Some(stored)) = (&node.draft, &node.stored) else { return Ok(()) };
        let inline = match self.store.read_inline(stored) {
            Ok(inline) => inline,
            Err(error) => return Err(self.read_failed(ino, error)),
        };
        let body = Body::new(&mut self.store, inline, &stored.head.extents);
        let head = Head { ino, meta: stored.head.meta.clone(), extents: Vec::new(), cluster: None, ..stored.head };
        let draft = Draft::new(head, body, self.store.standing(stored));
        if let Some(loose) = node.stored.take_if(|stored| matches!(stored.place, Place::Loose(_))) {
            self.store.remove(&loose, false);
        }
        self.attach_draft(ino, draft)
    }

    pub(super) fn close_draft(&mut self, ino: Ino) {
        self.cancel_due(ino);
        if let Some(mut draft) = self.nodes.files.get_mut(&ino).and_then(|node| node.draft.take()) {
            self.drafts.all.remove(&ino);
            self.drafts.dirty_bytes -= draft.body.dirty_bytes;
            draft.body.punch(&mut self.store, 0..u64::MAX);
        }
    }

    pub(super) fn make_due(&mut self, ino: Ino) {
        let Some(FileNode { key: Some(_), draft: Some(draft), .. }) = self.nodes.files.get_mut(&ino).map(Box::as_mut)
        else {
            return;
        };
        if draft.is_overflowed() {
            return;
        }
        let head_bytes = draft.head_bytes();
        self.drafts.due_bytes += head_bytes;
        match draft.due_bytes.replace(head_bytes) {
            Some(before_bytes) => self.drafts.due_bytes -= before_bytes,
            None => self.drafts.due.push(ino),
        }
    }

    pub(super) fn cancel_due(&mut self, ino: Ino) {
        if let Some(head_bytes) = self.draft(ino).ok().and_then(|draft| draft.due_bytes.take()) {
            self.drafts.due_bytes -= head_bytes;
            self.drafts.due.retain(|&other| other != ino);
        }
    }

    /// A file that was being written has been closed.
    pub(super) fn finish_draft(&mut self, ino: Ino) {
        if self.is_overflowed(ino) {
            self.drop_file(ino, Loss::Overflowed);
        } else if !self.drop_if_cut(ino) {
            self.make_due(ino);
        }
    }

    pub(super) fn drop_if_cut(&mut self, ino: Ino) -> bool {
        let is_cut = self.drafts.cut.remove(&ino) && self.meta(ino).is_ok_and(|meta| !meta.is_pinned());
        if is_cut {
            self.drop_file(ino, Loss::Failed);
        }
        is_cut
    }

    /// Whether drafts keep a part of the log that matters from being cleaned.
    pub(super) fn holds_much(&self) -> bool {
        self.store.segments().held_bytes > self.store.layout().log_capacity_bytes() / 16
    }

    /// Brings drafts back within their RAM.
    pub(super) fn relieve(&mut self) -> Result<()> {
        let limit_bytes = self.store.budget().dirty_bytes;
        // Until it is sealed a file cannot be evicted, so better ones would go in its place.
        if self.drafts.due.len() > MAX_DUE || self.holds_much() {
            self.seal_due(SEALED_AT_ONCE)?;
        }
        while self.drafts.promised_bytes() > limit_bytes && !self.drafts.due.is_empty() {
            self.seal_due(SEALED_AT_ONCE)?;
        }
        if self.drafts.dirty_bytes > limit_bytes {
            let dirty_bytes = |ino: &Ino| Some((self.nodes.files.get(ino)?.draft.as_ref()?.body.dirty_bytes, *ino));
            let mut by_size: Vec<_> = self.drafts.all.iter().filter_map(dirty_bytes).collect();
            by_size.sort_unstable();
            while self.drafts.dirty_bytes > limit_bytes / 2
                && let Some((_, ino)) = by_size.pop()
            {
                self.edit(ino, |draft, store| draft.spill(store, 0))?;
            }
        }
        Ok(())
    }

    /// Evicts a file if that is the only way for the draft to get a slot.
    pub(super) fn make_vacancy(&mut self, ino: Ino) -> Result<()> {
        let node = self.nodes.file(ino)?;
        let has_slot = node.stored.as_ref().is_some_and(|old| matches!(old.place, Place::Log(_) | Place::Bin(_)));
        let Some(key) = node.key.filter(|_| !has_slot && self.store.takes_slot(node.head())) else { return Ok(()) };
        for slot in self.store.rivals(key)?.into_iter().take(MAX_RIVALS) {
            let Some(rival) = self.store.occupant(slot)? else { break };
            let may_be_open = self.nodes.files.get(&rival.head.ino).is_some_and(|node| !node.is_idle());
            if !may_be_open && self.pin_for(&rival.head.meta)? == Pin::No {
                let ino = self.adopt(rival);
                if self.validate(ino)? {
                    self.drop_file(ino, Loss::Evicted);
                }
                break;
            }
        }
        Ok(())
    }

    /// Makes the draft of a file with a name its stored version.
    pub(super) fn seal(&mut self, ino: Ino) -> Result<()> {
        if self.can_seal(ino) {
            self.reunite(ino)?;
        }
        self.seal_as_it_lies(ino)
    }

    /// A due draft that finds no room is left out of the commit. After a rename that would leave a pinned file with no
    /// version at all, so it is sealed while it has the room that the rename was admitted with.
    pub(super) fn seal_if_pinned(&mut self, ino: Ino) {
        if self.draft(ino).is_ok_and(|draft| draft.head.meta.is_pinned()) {
            // Its head must say that its own change has spared it, in case a cycle leads back here.
            self.without_deferring(Self::follow_source_events);
            // The rename has happened. If this fails, the draft stays due.
            _ = self.seal_in_group(ino);
        }
    }

    fn can_seal(&mut self, ino: Ino) -> bool {
        self.nodes.file(ino).is_ok_and(|node| node.draft.is_some() && node.key.is_some()) && !self.is_overflowed(ino)
    }

    /// The same, leaving in the log what is there.
    pub(super) fn seal_as_it_lies(&mut self, ino: Ino) -> Result<()> {
        if self.can_seal(ino) {
            self.make_vacancy(ino)?;
            self.choose_queue(ino)?;
            let (now, has_space) = (self.moment(), self.space().is_roomy());
            if let Some(draft) = self.nodes.file(ino)?.draft.as_mut().filter(|draft| draft.written) {
                self.eviction.admit(&mut draft.head, &mut draft.standing.queue, has_space, now);
            }
            self.write_draft(ino, |_, _| {})?;
        }
        Ok(())
    }

    pub(super) fn choose_queue(&mut self, ino: Ino) -> Result<()> {
        let draft = self.nodes.file(ino)?.draft.as_deref_mut().ok_or_else(no_draft)?;
        let key = self.store.key(draft.head.meta.parent, &draft.head.meta.name);
        let priority = draft.head.meta.hints().priority;
        if draft.head.meta.is_pinned() || priority == Some(Priority::High) {
            draft.standing = Standing { queue: Queue::Main, uses: MAX_USES };
        } else if priority == Some(Priority::Low) {
            draft.standing.queue = Queue::Low;
        } else if draft.standing.queue == Queue::Low {
            draft.standing.queue = Queue::Probation;
        } else if self.store.remembers(key) {
            // What is in probation already gets out of it by being copied.
            let uses = draft.standing.uses.max(draft.body.extents().next().is_some().into());
            draft.standing = Standing { queue: Queue::Main, uses };
        }
        Ok(())
    }

    /// Writes the rest of the body, lets `finish` see the head last, and writes that.
    pub(super) fn write_draft(&mut self, ino: Ino, finish: impl FnOnce(&mut Head, &Store)) -> Result<()> {
        self.count_unrecognised(ino);
        let inline_bytes = self.edit(ino, |draft, store| {
            let inline_bytes = store.inline_bytes(&draft.head, draft.body.front().len(), draft.body.piece_count());
            draft.spill(store, inline_bytes as u64).map(|()| inline_bytes)
        })?;
        let node = self.nodes.file(ino)?;
        let draft = node.draft.as_ref().ok_or_else(no_draft)?;
        let mut head =
            Head { extents: draft.body.extents().copied().collect(), checked: node.checked, ..draft.head.clone() };
        finish(&mut head, &self.store);
        let inline = &draft.body.front()[..inline_bytes];
        node.stored = Some(self.store.put(head, inline, node.stored.as_ref(), draft.standing)?);
        if draft.written {
            self.log_file(Operation::Store, ino);
        }
        self.close_draft(ino);
        self.note_placed(ino)?;
        if self.nodes.file(ino)?.lookups == 0 {
            self.release(ino);
        }
        Ok(())
    }

    /// Follows every `Store::put`.
    pub(super) fn note_placed(&mut self, ino: Ino) -> Result<()> {
        self.nodes.weigh(ino);
        match self.nodes.file(ino)?.stored.as_ref().map(|stored| (stored.place, stored.key)) {
            Some((Place::Resident(_), Key { parent, .. })) => self.without_deferring(|tree| tree.note_resident(parent)),
            _ => Ok(()),
        }
    }

    /// Of a file with a draft. A crash then leaves it absent, like any eviction. A pinned draft takes its place.
    pub(super) fn drop_older_version(&mut self, ino: Ino) -> Result<()> {
        if self.meta(ino)?.is_pinned() {
            self.make_due(ino);
        } else {
            self.events.record(Event::LostOlderVersion(ino));
        }
        self.nodes.file(ino)?.stored.take().inspect(|old| self.store.remove(old, false));
        Ok(())
    }

    /// Changes a file's attributes. With `at_once`, they become durable even while new contents cannot.
    pub(super) fn change_file(&mut self, ino: Ino, at_once: bool, change: impl FnOnce(&mut Meta)) -> Result<()> {
        self.open_draft(ino)?;
        let node = self.nodes.file(ino)?;
        let draft = node.draft.as_deref_mut().ok_or_else(no_draft)?;
        let mut meta = draft.head.meta.clone();
        change(&mut meta);
        // Attributes that are meant for new contents must not prolong the life of the old. If they also shorten it in
        // another way, neither set is safe for the old.
        let old_hints = node.stored.as_ref().filter(|_| at_once).map(|old| old.head.meta.hints());
        let outlasts = old_hints.is_some_and(|old| meta.hints().outlast(old));
        let conflicts = outlasts && old_hints.is_some_and(|old| old.outlast(meta.hints()));
        let can_seal = !draft.is_unfinished() || outlasts && meta.is_pinned();
        let Some(old) = node.stored.as_ref().filter(|_| at_once && !can_seal && !conflicts) else {
            draft.head.meta = meta;
            self.nodes.weigh(ino);
            if can_seal {
                self.make_due(ino);
            } else if conflicts {
                self.drop_older_version(ino)?;
            }
            return Ok(());
        };
        let inline = match self.store.read_inline(old) {
            Ok(inline) => inline,
            Err(error) => return Err(self.read_failed(ino, error)),
        };
        let mut head = Head {
            meta: Meta { mtime: old.head.meta.mtime, ..meta.clone() },
            checked: node.checked,
            ..old.head.clone()
        };
        if outlasts {
            head.meta.edit_hints(|hints| hints.take_life_of(old.head.meta.hints()));
        }
        node.stored = Some(self.store.put(head, &inline, Some(old), draft.standing)?);
        draft.head.meta = meta;
        self.note_placed(ino)
    }
}
