//! Opening drafts, and writing them back to the store. Related files go side by side, so that one read fetches them all.

use crate::control::words::MAX_IDS_PER_FILE;
use crate::error::{Error, Result};
use crate::policy::Queue;
use crate::store::device::BLOCK_BYTES;
use crate::store::ids::{Ino, Key};
use crate::store::index::MAX_USES;
use crate::store::listings::group_row;
use crate::store::meta::{Meta, Pin, Priority};
use crate::store::reader::gather;
use crate::store::record::{Cluster, Head, chunk_record_bytes};
use crate::store::{EvictionState, Place, Store};
use crate::transactions::Operation;
use crate::tree::Tree;
use crate::tree::drafts::Draft;
use crate::tree::drafts::body::Body;
use crate::tree::events::{Event, Loss};
use crate::tree::inode_refs::Flag;
use crate::tree::life_cycle::FileState;

/// This many ready drafts wait, so that a rename or a group's other members can catch up.
const MAX_READY: usize = 48;
pub(crate) const WRITTEN_BACK_AT_ONCE: usize = 4;
/// The most heads that are read to find one that a new name may evict.
const MAX_COLLISION_VICTIMS: usize = 4;
/// A disk reads about this much in the time of one seek.
const MAX_CLUSTER_BYTES: usize = 1 << 20;
/// A larger group is clustered as its members arrive, and never gathered again.
const MAX_MEMBERS: usize = 32;

/// What a draft shares with those that it is stored beside. They also share a queue, so they have one owner.
fn cluster_id(store: &Store, draft: &Draft) -> Option<u64> {
    let meta = &draft.head.meta;
    meta.xattrs().group.as_ref().map(|group| store.disks().secret().hash(meta.uid.into(), group)).or(draft.burst)
}

impl Tree {
    /// Changes a draft's body, which may take room in the log or give some back.
    pub(super) fn edit<T>(&mut self, ino: Ino, change: impl FnOnce(&mut Draft, &mut Store) -> Result<T>) -> Result<T> {
        self.drafts.edit(ino, |draft| change(draft, &mut self.store))
    }

    pub(super) fn attach_draft(&mut self, draft: Draft) {
        let ino = draft.head.ino;
        self.drafts.open(draft);
        self.weigh(ino);
    }

    /// Gives a file a draft that equals its stored version, unless it has one.
    pub(super) fn open_draft(&mut self, ino: Ino) -> Result<()> {
        if self.file(ino)?.draft.is_none() {
            self.validate(ino)?;
        }
        if self.file(ino)?.damaged {
            return Err(Error::plain(libc::EIO));
        }
        let (None, Some(stored)) = (self.drafts.get(ino), self.nodes.stored(ino)) else { return Ok(()) };
        let inline = match self.store.read_inline(stored) {
            Ok(inline) => inline,
            Err(error) => return Err(self.read_failed(ino, error)),
        };
        let body = Body::new(&mut self.store, inline, &stored.head.extents);
        let head = Head { ino, meta: stored.head.meta.clone(), extents: Vec::new(), cluster: None, ..stored.head };
        let draft = Draft::new(head, body, self.store.eviction_state(stored));
        // No crash can bring an orphan back, so it needs no version but the draft.
        if matches!(stored.place, Place::Orphan(_)) {
            self.remove_stored(ino);
        }
        self.attach_draft(draft);
        Ok(())
    }

    /// Takes a file's stored version out of the store, if it has one.
    pub(super) fn remove_stored(&mut self, ino: Ino) {
        if let Some(stored) = self.nodes.replace_stored(ino, None) {
            self.store.remove(&stored, false);
        }
    }

    /// Lets the draft of a file with a name be written back.
    pub(super) fn mark_ready(&mut self, ino: Ino) {
        if self.can_write_back(ino) {
            self.drafts.mark_ready(ino);
        }
    }

    /// A file that was being written has been closed.
    pub(crate) fn finish_draft(&mut self, ino: Ino) {
        if self.is_overflowed(ino) {
            self.drop_file(ino, Loss::Overflowed);
        } else if !self.drop_if_write_failed(ino) {
            self.mark_ready(ino);
        }
    }

    pub(super) fn drop_if_write_failed(&mut self, ino: Ino) -> bool {
        let has_failed = self.drafts.clear_failed(ino) && self.meta(ino).is_ok_and(|meta| !meta.is_pinned());
        if has_failed {
            self.drop_file(ino, Loss::Failed);
        }
        has_failed
    }

    /// Whether drafts keep a part of the log that matters from being cleaned.
    pub(crate) fn holds_much(&self) -> bool {
        self.store.segments().held_bytes > self.store.layout().log_capacity_bytes() / 16
    }

    /// Brings drafts back within their RAM.
    pub(crate) fn limit_dirty(&mut self) -> Result<()> {
        let limit_bytes = self.store.budget().dirty_bytes;
        // Until it is written back a file cannot be evicted, so better ones would go in its place.
        if self.drafts.ready().len() > MAX_READY || self.holds_much() {
            self.write_back_ready(WRITTEN_BACK_AT_ONCE)?;
        }
        // Each tag is a row, so several such drafts in one hold of the lock would keep other requests waiting.
        let newest = self.drafts.ready().last().and_then(|&ino| self.drafts.get(ino));
        if newest.is_some_and(|draft| draft.head.meta.xattrs().depends.len() > MAX_IDS_PER_FILE) {
            self.write_back_ready(usize::MAX)?;
        }
        while self.drafts.promised_bytes() > limit_bytes && !self.drafts.ready().is_empty() {
            self.write_back_ready(WRITTEN_BACK_AT_ONCE)?;
        }
        if self.drafts.dirty_bytes() > limit_bytes {
            let dirty_bytes = |ino: Ino| Some((self.drafts.get(ino)?.body.dirty_bytes, ino));
            let mut by_size: Vec<_> = self.drafts.inos().filter_map(dirty_bytes).collect();
            by_size.sort_unstable();
            while self.drafts.dirty_bytes() > limit_bytes / 2
                && let Some((_, ino)) = by_size.pop()
            {
                self.edit(ino, |draft, store| draft.spill(store, 0))?;
            }
        }
        Ok(())
    }

    /// Evicts a file if that is the only way for the draft to get a slot.
    pub(super) fn free_slot(&mut self, ino: Ino) -> Result<()> {
        let node = self.file(ino)?;
        let has_slot = node.stored.is_some_and(|old| matches!(old.place, Place::Log(_) | Place::Bin(_)));
        let Some(key) = node.key.filter(|_| !has_slot && self.store.takes_slot(node.head())) else { return Ok(()) };
        let mut held = Vec::new();
        for slot in self.store.collision_victims(key)?.into_iter().take(MAX_COLLISION_VICTIMS) {
            let Some(victim) = self.store.occupant(slot)? else { return Ok(()) };
            let other = victim.head.ino;
            if self.drafts.get(other).is_some() || self.pin_for(&victim.head.meta)? != Pin::No {
                continue;
            }
            if self.refs.is_held(other) {
                held.push(other);
                continue;
            }
            self.adopt(victim);
            if self.validate(other)? {
                self.drop_file(other, Loss::Evicted);
            }
            return Ok(());
        }
        // They may be open, so this file goes without a slot. After a probe, the next files of the set can have theirs.
        let unused: Vec<Ino> = held.iter().copied().filter(|&other| !self.refs.get(other).has(Flag::Used)).collect();
        held.truncate(1);
        if !self.kernel.is_behind() {
            self.kernel.probe(if unused.is_empty() { held } else { unused });
        }
        Ok(())
    }

    /// Makes the draft of a file with a name its stored version.
    pub(super) fn write_back(&mut self, ino: Ino) -> Result<()> {
        if self.can_write_back(ino) {
            self.reinline(ino)?;
        }
        self.write_back_in_place(ino)
    }

    /// A ready draft that finds no room is left out of the commit. After a rename that would leave a pinned file with no
    /// version at all, so it is written back while it has the room that the rename was admitted with.
    pub(super) fn write_back_if_pinned(&mut self, ino: Ino) {
        if self.drafts.get(ino).is_some_and(|draft| draft.head.meta.is_pinned()) {
            // Its head must say that its own change has spared it, in case a cycle leads back here.
            self.without_deferring(Self::follow_source_events);
            // The rename has happened. If this fails, the draft stays ready.
            _ = self.write_back_in_group(ino);
        }
    }

    fn can_write_back(&self, ino: Ino) -> bool {
        self.loaded(ino).is_some_and(|file| matches!(file.state(), FileState::Writing | FileState::Ready))
    }

    /// Like `write_back`, but it leaves in the log what is there.
    pub(super) fn write_back_in_place(&mut self, ino: Ino) -> Result<()> {
        if self.can_write_back(ino) {
            self.free_slot(ino)?;
            self.choose_queue(ino)?;
            let (now, has_space) = (self.moment(), self.space().is_roomy());
            let draft = self.drafts.get_mut(ino)?;
            if draft.written {
                self.eviction.admit(&mut draft.head, &mut draft.eviction_state.queue, has_space, now);
            }
            self.write_draft(ino, |_, _| {})?;
        }
        Ok(())
    }

    pub(super) fn choose_queue(&mut self, ino: Ino) -> Result<()> {
        let draft = self.drafts.get_mut(ino)?;
        let key = self.store.key(draft.head.meta.parent, &draft.head.meta.name);
        let priority = draft.head.meta.xattrs().priority;
        if draft.head.meta.is_pinned() || priority == Some(Priority::High) {
            draft.eviction_state = EvictionState { queue: Queue::Main, uses: MAX_USES };
        } else if priority == Some(Priority::Low) {
            draft.eviction_state.queue = Queue::Low;
        } else if draft.eviction_state.queue == Queue::Low {
            draft.eviction_state.queue = Queue::Probation;
        } else if self.store.is_ghost(key) {
            // What is in probation already gets out of it by being copied.
            let uses = draft.eviction_state.uses.max(draft.body.extents().next().is_some().into());
            draft.eviction_state = EvictionState { queue: Queue::Main, uses };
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
        let checked = self.file(ino)?.checked;
        let draft = self.drafts.get_mut(ino)?;
        let mut head = Head { extents: draft.body.extents().copied().collect(), checked, ..draft.head.clone() };
        finish(&mut head, &self.store);
        let stored =
            self.store.put(head, &draft.body.front()[..inline_bytes], self.nodes.stored(ino), draft.eviction_state)?;
        self.nodes.replace_stored(ino, Some(stored));
        if draft.written {
            self.log_file(Operation::Store, ino);
        }
        self.drafts.close(ino, &mut self.store);
        self.note_placed(ino)?;
        self.release(ino);
        Ok(())
    }

    /// Follows every `Store::put`.
    pub(super) fn note_placed(&mut self, ino: Ino) -> Result<()> {
        self.weigh(ino);
        match self.file(ino)?.stored.map(|stored| (stored.place, stored.key)) {
            Some((Place::Unindexed(_), Key { parent, .. })) => {
                self.without_deferring(|tree| tree.note_unindexed(parent))
            }
            _ => Ok(()),
        }
    }

    /// Drops the stored version of a file that has a draft. A crash then leaves the file absent, like any eviction. A
    /// pinned draft is written back instead.
    pub(super) fn drop_older_version(&mut self, ino: Ino) -> Result<()> {
        if self.meta(ino)?.is_pinned() {
            self.mark_ready(ino);
        } else {
            self.events.record(Event::LostOlderVersion(ino));
        }
        self.remove_stored(ino);
        Ok(())
    }

    /// Changes a file's attributes. With `at_once`, they become durable even while new contents cannot.
    pub(super) fn change_file(&mut self, ino: Ino, at_once: bool, change: impl FnOnce(&mut Meta)) -> Result<()> {
        self.open_draft(ino)?;
        let checked = self.file(ino)?.checked;
        let (draft, stored) = (self.drafts.get_mut(ino)?, self.nodes.stored(ino));
        let mut meta = draft.head.meta.clone();
        change(&mut meta);
        // Attributes that are meant for new contents must not prolong the life of the old. If they also shorten it in
        // another way, neither set is safe for the old.
        let old_xattrs = stored.filter(|_| at_once).map(|old| old.head.meta.xattrs());
        let outlasts = old_xattrs.is_some_and(|old| meta.xattrs().outlast(old));
        let conflicts = outlasts && old_xattrs.is_some_and(|old| old.outlast(meta.xattrs()));
        let can_write_back = !draft.is_unfinished() || outlasts && meta.is_pinned();
        let Some(old) = stored.filter(|_| at_once && !can_write_back && !conflicts) else {
            draft.head.meta = meta;
            self.weigh(ino);
            if can_write_back {
                self.mark_ready(ino);
            } else if conflicts {
                self.drop_older_version(ino)?;
            }
            return Ok(());
        };
        let inline = match self.store.read_inline(old) {
            Ok(inline) => inline,
            Err(error) => return Err(self.read_failed(ino, error)),
        };
        let mut head = Head { meta: Meta { mtime: old.head.meta.mtime, ..meta.clone() }, checked, ..old.head.clone() };
        if outlasts {
            head.meta.edit_xattrs(|xattrs| xattrs.take_life_of(old.head.meta.xattrs()));
        }
        let stored = self.store.put(head, &inline, Some(old), draft.eviction_state)?;
        self.nodes.replace_stored(ino, Some(stored));
        draft.head.meta = meta;
        self.note_placed(ino)
    }

    pub(crate) fn ready_count(&self) -> usize {
        self.drafts.ready().len()
    }

    /// Whether the last commit had to leave out a pinned file for lack of room.
    pub(crate) fn has_postponed(&self) -> bool {
        self.drafts.has_postponed()
    }

    fn cluster_id_of(&self, ino: Ino) -> Option<u64> {
        cluster_id(&self.store, self.drafts.get(ino)?)
    }

    fn cluster_bytes(&self) -> usize {
        MAX_CLUSTER_BYTES
            .min(self.store.layout().segment_bytes() as usize)
            .min(self.store.budget().read_cache_bytes / 4)
    }

    /// Writes back the `count` oldest ready drafts, and the ready drafts related to them.
    pub(crate) fn write_back_ready(&mut self, count: usize) -> Result<()> {
        let oldest: Vec<Ino> = self.drafts.ready().iter().copied().take(count).collect();
        gather(oldest, |ino| {
            if !self.drafts.get(ino).is_some_and(|draft| draft.is_ready()) {
                return Ok(());
            }
            match self.cluster_id_of(ino) {
                Some(cluster_id) => self.write_back_related(ino, cluster_id),
                None => self.write_back(ino),
            }
            .or_else(|error| self.write_back_failed(ino, error))
        })
    }

    /// Writes a draft back now, and beside the other members of its group if it has one.
    pub(super) fn write_back_in_group(&mut self, ino: Ino) -> Result<()> {
        let is_member = self.file(ino)?.key.is_some() && self.meta(ino)?.xattrs().group.is_some();
        let Some(cluster_id) = self.cluster_id_of(ino).filter(|_| is_member) else { return self.write_back(ino) };
        self.mark_ready(ino);
        self.write_back_related(ino, cluster_id)
    }

    /// A commit cannot leave a ready draft out, so one that cannot be written back is lost. A pinned one waits for room.
    fn write_back_failed(&mut self, ino: Ino, error: Error) -> Result<()> {
        if error.needs_read() {
            return Err(error);
        }
        if error.errno() == libc::ENOSPC && self.meta(ino).is_ok_and(|meta| meta.is_pinned()) {
            self.drafts.postpone(ino);
            return Ok(());
        }
        log::error!("a file could not be stored, and is dropped: {error}");
        self.drop_file(ino, Loss::Failed);
        Ok(())
    }

    fn write_back_related(&mut self, first: Ino, cluster_id: u64) -> Result<()> {
        self.gather_group(first)?;
        let mut members: Vec<Ino> =
            self.drafts.ready().iter().copied().filter(|&ino| self.cluster_id_of(ino) == Some(cluster_id)).collect();
        members.sort_unstable();
        let (mut cluster, mut total_bytes) = (Vec::new(), 0);
        for ino in members {
            let size_bytes = self.drafts.get_mut(ino)?.head.size_bytes;
            if size_bytes > self.cluster_bytes() as u64 / 2 {
                self.write_back(ino)?;
                continue;
            }
            self.pull_into_ram(ino)?;
            let head_bytes = self.drafts.get_mut(ino)?.head_bytes();
            let records = [head_bytes, chunk_record_bytes(size_bytes as usize)];
            let member_bytes: usize = records.map(|bytes| self.store.layout().aligned_bytes(bytes)).iter().sum();
            if total_bytes + member_bytes > self.cluster_bytes() {
                self.write_back_cluster(&std::mem::take(&mut cluster), cluster_id, std::mem::take(&mut total_bytes))?;
            }
            cluster.push(ino);
            total_bytes += member_bytes;
        }
        self.write_back_cluster(&cluster, cluster_id, total_bytes)
    }

    /// Makes the stored members of a small group ready again, so that they are written beside the new ones.
    fn gather_group(&mut self, member: Ino) -> Result<()> {
        let Some(group) = self.meta(member)?.xattrs().group.clone() else { return Ok(()) };
        let keys = self.store.members(&group_row(self.store.disks().secret(), &group), MAX_MEMBERS + 1)?;
        if keys.len() > MAX_MEMBERS {
            return Ok(());
        }
        let mut stored = Vec::new();
        gather(keys, |key| self.load(key).map(|found| stored.extend(found)))?;
        let owner_uid = self.meta(member)?.uid;
        let size = |tree: &Self, ino: &Ino| {
            let head = tree.loaded(*ino).filter(|node| node.draft.is_none())?.head();
            (head.meta.uid == owner_uid).then(|| head.size_bytes + head.meta.xattr_bytes() as u64)
        };
        let total_bytes: u64 = stored.iter().filter_map(|ino| size(self, ino)).sum();
        let is_worth_it = total_bytes <= self.cluster_bytes() as u64 && self.space().can_copy();
        for ino in stored {
            if is_worth_it && size(self, &ino).is_some() {
                match self.open_draft(ino) {
                    Err(error) if error.needs_read() => return Err(error),
                    _ => self.mark_ready(ino),
                }
            }
            // A pinned draft that waits for room must not become ready again.
            self.release_if_idle(ino);
        }
        Ok(())
    }

    /// A small file that was spilled for want of RAM goes back into its head, or every hit would take two reads.
    pub(super) fn reinline(&mut self, ino: Ino) -> Result<()> {
        let Some(draft) = self.drafts.get(ino) else { return Ok(()) };
        let size_bytes = draft.head.size_bytes as usize;
        let is_whole = draft.written && draft.body.data_bytes == draft.head.size_bytes;
        let fits = is_whole && self.store.inline_bytes(&draft.head, size_bytes, 1) == size_bytes;
        if fits && !draft.is_located && self.space().can_copy() { self.pull_into_ram(ino) } else { Ok(()) }
    }

    /// Takes back what a small draft has in the log already.
    fn pull_into_ram(&mut self, ino: Ino) -> Result<()> {
        self.edit(ino, |draft, store| {
            if draft.body.extents().next().is_none() {
                return Ok(());
            }
            let mut bytes = vec![0; draft.head.size_bytes as usize];
            match draft.body.read(store, 0, &mut bytes) {
                Ok(()) => _ = draft.body.write(store, 0, &bytes),
                Err(error) if error.needs_read() => return Err(error),
                // The damage is found by whoever reads the file.
                Err(_) => {}
            }
            Ok(())
        })
    }

    fn write_back_cluster(&mut self, members: &[Ino], cluster_id: u64, total_bytes: usize) -> Result<()> {
        let [first, _, ..] = *members else { return members.iter().try_for_each(|&ino| self.write_back(ino)) };
        let cluster = Cluster { home: cluster_id as u16, behind_bytes: 0, ahead_bytes: 0 };
        for &ino in members {
            self.drafts.get_mut(ino)?.head.cluster = Some(cluster);
        }
        gather(members, |&ino| self.free_slot(ino))?;
        self.choose_queue(first)?;
        let (queue, head) = self.drafts.get_mut(first).map(|draft| (draft.eviction_state.queue, draft.head.clone()))?;
        let stream = self.store.stream(&head, 0, queue);
        let room_bytes = self.store.reserve(stream, total_bytes)?;
        for &ino in members {
            self.drafts.get_mut(ino)?.eviction_state.queue = queue;
            self.without_deferring(|tree| tree.free_slot(ino))?;
            self.write_draft(ino, |head: &mut Head, store| {
                let behind_bytes = room_bytes.saturating_sub(store.room_bytes(stream));
                // A batch that ends within the cluster is padded.
                let ahead_bytes = (total_bytes + BLOCK_BYTES).saturating_sub(behind_bytes) as u32;
                head.cluster = Some(Cluster { behind_bytes: behind_bytes as u32, ahead_bytes, ..cluster });
            })?;
        }
        Ok(())
    }
}
