//! Sealing due drafts, with related files side by side so that one read fetches them all.

use super::Tree;
use super::drafts::Draft;
use super::events::Loss;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::device::BLOCK_BYTES;
use crate::store::ids::Ino;
use crate::store::listings::group_row;
use crate::store::reader::gather;
use crate::store::record::{Cluster, Head, chunk_record_bytes};

/// A disk reads about this much in the time of one seek.
const MAX_CLUSTER_BYTES: usize = 1 << 20;
/// A larger group is clustered as its members arrive, and never gathered again.
const MAX_MEMBERS: usize = 32;

/// What a draft shares with those that it is stored beside. They also share a queue, so they have one owner.
fn kin(store: &Store, draft: &Draft) -> Option<u64> {
    let meta = &draft.head.meta;
    meta.hints().group.as_ref().map(|group| store.disks().secret().hash(meta.uid.into(), group)).or(draft.burst)
}

impl Tree {
    fn kin_of(&self, ino: Ino) -> Option<u64> {
        kin(&self.store, self.drafts.get(ino)?)
    }

    fn cluster_bytes(&self) -> usize {
        MAX_CLUSTER_BYTES.min(self.store.layout().segment_bytes() as usize).min(self.store.budget().tier_bytes / 4)
    }

    /// Seals the `count` oldest due drafts, and the due drafts related to them.
    pub(crate) fn seal_due(&mut self, count: usize) -> Result<()> {
        let oldest: Vec<Ino> = self.drafts.ready().iter().copied().take(count).collect();
        gather(oldest, |ino| {
            if !self.drafts.get(ino).is_some_and(|draft| draft.is_due()) {
                return Ok(());
            }
            match self.kin_of(ino) {
                Some(kin) => self.seal_kin(ino, kin),
                None => self.seal(ino),
            }
            .or_else(|error| self.sealing_failed(ino, error))
        })
    }

    /// Seals a draft now, and beside the other members of its group if it has one.
    pub(super) fn seal_in_group(&mut self, ino: Ino) -> Result<()> {
        let is_member = self.file(ino)?.key.is_some() && self.meta(ino)?.hints().group.is_some();
        let Some(kin) = self.kin_of(ino).filter(|_| is_member) else { return self.seal(ino) };
        self.make_due(ino);
        self.seal_kin(ino, kin)
    }

    /// A commit cannot leave a due draft out, so one that cannot be sealed is lost. A pinned one waits for room.
    fn sealing_failed(&mut self, ino: Ino, error: Error) -> Result<()> {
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

    fn seal_kin(&mut self, first: Ino, kin: u64) -> Result<()> {
        self.gather_group(first)?;
        let mut members: Vec<Ino> =
            self.drafts.ready().iter().copied().filter(|&ino| self.kin_of(ino) == Some(kin)).collect();
        members.sort_unstable();
        let (mut cluster, mut total_bytes) = (Vec::new(), 0);
        for ino in members {
            let size_bytes = self.drafts.get_mut(ino)?.head.size_bytes;
            if size_bytes > self.cluster_bytes() as u64 / 2 {
                self.seal(ino)?;
                continue;
            }
            self.pull_into_ram(ino)?;
            let head_bytes = self.drafts.get_mut(ino)?.head_bytes();
            let records = [head_bytes, chunk_record_bytes(size_bytes as usize)];
            let member_bytes: usize = records.map(|bytes| self.store.layout().aligned_bytes(bytes)).iter().sum();
            if total_bytes + member_bytes > self.cluster_bytes() {
                self.seal_cluster(&std::mem::take(&mut cluster), kin, std::mem::take(&mut total_bytes))?;
            }
            cluster.push(ino);
            total_bytes += member_bytes;
        }
        self.seal_cluster(&cluster, kin, total_bytes)
    }

    /// Makes the stored members of a small group due again, so that they are written beside the new ones.
    fn gather_group(&mut self, member: Ino) -> Result<()> {
        let Some(group) = self.meta(member)?.hints().group.clone() else { return Ok(()) };
        let keys = self.store.members(&group_row(self.store.disks().secret(), &group), MAX_MEMBERS + 1)?;
        if keys.len() > MAX_MEMBERS {
            return Ok(());
        }
        let mut stored = Vec::new();
        gather(keys, |key| self.load(key).map(|found| stored.extend(found)))?;
        let owner_uid = self.meta(member)?.uid;
        let size = |tree: &Self, ino: &Ino| {
            let head = tree.loaded(*ino).filter(|node| node.draft.is_none())?.head();
            (head.meta.uid == owner_uid).then(|| head.size_bytes + head.meta.hint_bytes() as u64)
        };
        let total_bytes: u64 = stored.iter().filter_map(|ino| size(self, ino)).sum();
        let is_worth_it = total_bytes <= self.cluster_bytes() as u64 && self.space().can_copy();
        for ino in stored {
            if is_worth_it && size(self, &ino).is_some() {
                match self.open_draft(ino) {
                    Err(error) if error.needs_read() => return Err(error),
                    _ => self.make_due(ino),
                }
            }
            // A pinned draft that waits for room must not become due again.
            self.release_if_idle(ino);
        }
        Ok(())
    }

    /// A small file that was spilled for want of RAM goes back into its head, or every hit would take two reads.
    pub(super) fn reunite(&mut self, ino: Ino) -> Result<()> {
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

    fn seal_cluster(&mut self, members: &[Ino], kin: u64, total_bytes: usize) -> Result<()> {
        let [first, _, ..] = *members else { return members.iter().try_for_each(|&ino| self.seal(ino)) };
        let cluster = Cluster { home: kin as u16, behind_bytes: 0, ahead_bytes: 0 };
        for &ino in members {
            self.drafts.get_mut(ino)?.head.cluster = Some(cluster);
        }
        gather(members, |&ino| self.make_vacancy(ino))?;
        self.choose_queue(first)?;
        let (queue, head) = self.drafts.get_mut(first).map(|draft| (draft.standing.queue, draft.head.clone()))?;
        let stream = self.store.stream(&head, 0, queue);
        let room_bytes = self.store.reserve(stream, total_bytes)?;
        for &ino in members {
            self.drafts.get_mut(ino)?.standing.queue = queue;
            self.without_deferring(|tree| tree.make_vacancy(ino))?;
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
