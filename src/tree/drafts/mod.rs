//! Drafts: the versions of files that the store does not have yet.
//!
//! Any change to a file opens a draft. Writing it back makes it the stored version. That must happen only at a moment
//! that a crash may leave the file at: when it has been closed, renamed or synced, or at any moment if it is pinned.
//! The draft is then *ready*. Ready drafts wait a little, so that a create, writes, a chmod and a rename cost one head,
//! but they are always written back before a commit and before their contents change again.

pub(super) mod body;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use self::body::Body;
use super::life_cycle::FileState;
use crate::error::{Error, Result};
use crate::proxy::MAX_HEADER_BYTES;
use crate::store::ids::Ino;
use crate::store::overflow::OverflowFile;
use crate::store::record::Head;
use crate::store::{EvictionState, Store};
use crate::time::Time;

/// Files that one process creates no further apart than this are taken for parts of one page.
const BURST_GAP: Duration = Duration::from_millis(100);
const MAX_BURST_FILES: u32 = 16;
const MAX_WRITERS: usize = 64;

/// What is known of the proxy's header at the start of a draft.
#[derive(Debug, Clone, Copy)]
pub(super) struct Watch {
    /// Writes from here on cannot change the header.
    pub end_bytes: u64,
    /// When it was last truncated to nothing, as the next inode number then.
    pub begun: Option<Ino>,
    pub is_recognised: bool,
}

impl Default for Watch {
    fn default() -> Self {
        Self { end_bytes: MAX_HEADER_BYTES as u64, begun: None, is_recognised: false }
    }
}

impl Watch {
    pub(super) fn covers(&self, offset: u64) -> bool {
        offset < self.end_bytes
    }
}

pub(super) struct Draft {
    /// Its extents are in the body instead.
    pub head: Head,
    /// It may be changed only within `Drafts::edit`.
    pub body: Body,
    pub eviction_state: EvictionState,
    /// Whether its contents differ from the stored version's.
    pub written: bool,
    /// Whether somebody has been told where its bytes lie.
    pub is_located: bool,
    /// The burst of its writer that it was created in.
    pub burst: Option<u64>,
    pub watch: Watch,
    /// The version of the dependents when they last heard that it had changed.
    pub told_version: Option<u64>,
    /// This is `Writing`, `Ready` or `Overflowed`.
    state: FileState,
    /// The room that is promised to its head while it is ready.
    reserved_bytes: usize,
}

impl Draft {
    pub(super) fn new(head: Head, body: Body, eviction_state: EvictionState) -> Self {
        Self {
            head,
            body,
            eviction_state,
            written: false,
            is_located: false,
            burst: None,
            watch: Watch::default(),
            told_version: None,
            state: FileState::Writing,
            reserved_bytes: 0,
        }
    }

    pub(super) fn state(&self) -> FileState {
        self.state
    }

    pub(super) fn is_ready(&self) -> bool {
        self.state == FileState::Ready
    }

    pub(super) fn is_overflowed(&self) -> bool {
        self.state == FileState::Overflowed
    }

    /// Whether its writer may have more to write.
    pub(super) fn is_unfinished(&self) -> bool {
        self.written && !self.is_ready()
    }

    /// At least the room that its head takes, without an inline body.
    pub(super) fn head_bytes(&self) -> usize {
        176 + self.head.meta.name.len() + self.head.meta.xattr_bytes() + 32 * self.body.piece_count()
    }

    /// Moves what it has in RAM from `offset` on to the log.
    pub(super) fn spill(&mut self, store: &mut Store, offset: u64) -> Result<()> {
        self.body.spill(store, (&self.head, self.eviction_state.queue), offset..u64::MAX)
    }
}

/// The files that one process has created in quick succession.
struct Burst {
    pid: u32,
    id: u64,
    files: u32,
    last: Time,
}

#[derive(Default)]
pub(super) struct Drafts {
    all: BTreeMap<Ino, Box<Draft>>,
    /// Invariant 1: these are the drafts whose state is `Ready`, oldest first.
    ready: Vec<Ino>,
    /// Invariant 2: these are the sums of the drafts' reserved bytes, and of their bodies' bytes in RAM.
    reserved_bytes: usize,
    dirty_bytes: usize,
    /// The open files whose last write failed, so that they may hold less than their writers meant. A rename may have
    /// had the draft of one written back since.
    write_failed: BTreeSet<Ino>,
    /// Whether a pinned draft was left out of a commit for lack of room.
    has_postponed: bool,
    /// The latest burst of each recent writer.
    bursts: VecDeque<Burst>,
}

impl Drafts {
    pub(super) fn get(&self, ino: Ino) -> Option<&Draft> {
        self.all.get(&ino).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, ino: Ino) -> Result<&mut Draft> {
        self.all.get_mut(&ino).map(Box::as_mut).ok_or(Error::plain(libc::EBADF))
    }

    pub(super) fn inos(&self) -> impl ExactSizeIterator<Item = Ino> + Clone {
        self.all.keys().copied()
    }

    pub(super) fn ready(&self) -> &[Ino] {
        &self.ready
    }

    pub(super) fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    /// The room in the log that writing back and spilling may take without asking.
    pub(super) fn promised_bytes(&self) -> usize {
        self.reserved_bytes + self.dirty_bytes
    }

    pub(super) fn open(&mut self, draft: Draft) {
        self.dirty_bytes += draft.body.dirty_bytes;
        let replaced = self.all.insert(draft.head.ino, Box::new(draft));
        debug_assert!(replaced.is_none(), "a file has two drafts");
    }

    /// Changes a draft's body, and keeps count of its RAM.
    pub(super) fn edit<T>(&mut self, ino: Ino, change: impl FnOnce(&mut Draft) -> Result<T>) -> Result<T> {
        let draft = self.get_mut(ino)?;
        let before_bytes = draft.body.dirty_bytes;
        let outcome = change(draft);
        let after_bytes = draft.body.dirty_bytes;
        self.dirty_bytes = self.dirty_bytes + after_bytes - before_bytes;
        outcome
    }

    /// Drops a file's draft, if it has one, and ends its claims on the log.
    pub(super) fn close(&mut self, ino: Ino, store: &mut Store) {
        self.cancel_ready(ino);
        if let Some(mut draft) = self.all.remove(&ino) {
            self.dirty_bytes -= draft.body.dirty_bytes;
            draft.body.punch(store, 0..u64::MAX);
        }
    }

    /// Queues a draft to be written back, and promises its head room. An overflowed one never is.
    pub(super) fn mark_ready(&mut self, ino: Ino) {
        let Some(draft) = self.all.get_mut(&ino).filter(|draft| !draft.is_overflowed()) else { return };
        if !draft.is_ready() {
            self.ready.push(ino);
        }
        self.reserved_bytes = self.reserved_bytes + draft.head_bytes() - draft.reserved_bytes;
        (draft.state, draft.reserved_bytes) = (FileState::Ready, draft.head_bytes());
    }

    pub(super) fn cancel_ready(&mut self, ino: Ino) {
        let Some(draft) = self.all.get_mut(&ino).filter(|draft| draft.is_ready()) else { return };
        draft.state = FileState::Writing;
        self.reserved_bytes -= std::mem::take(&mut draft.reserved_bytes);
        self.ready.retain(|&other| other != ino);
    }

    pub(super) fn mark_overflowed(&mut self, ino: Ino, file: OverflowFile) -> Result<()> {
        self.cancel_ready(ino);
        let draft = self.get_mut(ino)?;
        (draft.state, draft.body.overflow) = (FileState::Overflowed, Some(file));
        Ok(())
    }

    /// Leaves a pinned draft that has found no room out of this commit.
    pub(super) fn postpone(&mut self, ino: Ino) {
        self.cancel_ready(ino);
        self.has_postponed = true;
    }

    pub(super) fn has_postponed(&self) -> bool {
        self.has_postponed
    }

    /// The postponed drafts are about to be made ready again.
    pub(super) fn end_postponement(&mut self) {
        self.has_postponed = false;
    }

    pub(super) fn mark_failed(&mut self, ino: Ino) {
        self.write_failed.insert(ino);
    }

    /// Returns whether the file's last write had failed.
    pub(super) fn clear_failed(&mut self, ino: Ino) -> bool {
        self.write_failed.remove(&ino)
    }

    pub(super) fn awaits_close(&self, ino: Ino) -> bool {
        self.get(ino).is_some_and(|draft| !draft.is_ready()) || self.write_failed.contains(&ino)
    }

    /// The files whose fate waits for their close, in order.
    pub(super) fn awaiting_close(&self) -> BTreeSet<Ino> {
        let unready = self.all.iter().filter(|(_, draft)| !draft.is_ready()).map(|(&ino, _)| ino);
        unready.chain(self.write_failed.iter().copied()).collect()
    }

    /// The burst that a new file belongs to.
    pub(super) fn join_burst(&mut self, pid: u32, ino: Ino, now: Time) -> u64 {
        let earlier = self.bursts.iter().position(|burst| burst.pid == pid).and_then(|nth| self.bursts.remove(nth));
        let going = earlier.filter(|burst| burst.files < MAX_BURST_FILES && now.since(burst.last) <= BURST_GAP);
        let (id, files) = going.map_or((ino.0, 0), |burst| (burst.id, burst.files));
        self.bursts.truncate(MAX_WRITERS - 1);
        self.bursts.push_front(Burst { pid, id, files: files + 1, last: now });
        id
    }

    pub(super) fn check_invariants(&self) {
        let mut queued = self.ready.clone();
        queued.sort_unstable();
        assert!(
            self.all.values().filter(|draft| draft.is_ready()).map(|draft| draft.head.ino).eq(queued),
            "invariant 1 of the drafts"
        );
        let sum = |bytes: fn(&Draft) -> usize| self.all.values().map(|draft| bytes(draft)).sum::<usize>();
        let sums = (sum(|draft| draft.reserved_bytes), sum(|draft| draft.body.dirty_bytes));
        assert_eq!(sums, (self.reserved_bytes, self.dirty_bytes), "invariant 2 of the drafts");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::testing::{blank_store, head};

    fn open(drafts: &mut Drafts, store: &mut Store, name: &str) -> Ino {
        let head = head(store, name);
        let ino = head.ino;
        drafts.open(Draft::new(head, Body::default(), EvictionState::default()));
        ino
    }

    #[test]
    fn room_is_promised_while_a_draft_is_ready_or_has_bytes_in_ram() {
        let (mut store, mut drafts) = (blank_store(), Drafts::default());
        let ino = open(&mut drafts, &mut store, "a");
        drafts.edit(ino, |draft| Ok(draft.body.write(&mut store, 0, &[1; 1000]))).unwrap();
        let dirty_bytes = drafts.dirty_bytes();
        assert!(dirty_bytes >= 1000);
        drafts.mark_ready(ino);
        drafts.mark_ready(ino);
        drafts.check_invariants();
        assert_eq!(drafts.promised_bytes(), dirty_bytes + drafts.get(ino).unwrap().head_bytes());
        drafts.close(ino, &mut store);
        assert_eq!((drafts.promised_bytes(), drafts.ready()), (0, &[][..]));
    }

    #[test]
    fn only_a_file_that_is_unready_or_has_failed_awaits_its_close() {
        let (mut store, mut drafts) = (blank_store(), Drafts::default());
        let [writing, ready, failed] = ["a", "b", "c"].map(|name| open(&mut drafts, &mut store, name));
        drafts.mark_ready(ready);
        drafts.mark_failed(failed);
        drafts.close(failed, &mut store);
        assert_eq!(drafts.awaiting_close(), BTreeSet::from([writing, failed]));
    }

    #[test]
    fn a_burst_ends_with_a_pause_and_belongs_to_one_process() {
        let (mut drafts, start) = (Drafts::default(), Time::default());
        let joins =
            [(1, 10, start), (2, 11, start), (1, 12, start.plus(BURST_GAP)), (1, 13, start.plus(3 * BURST_GAP))];
        assert_eq!(joins.map(|(pid, ino, now)| drafts.join_burst(pid, Ino(ino), now)), [10, 11, 10, 13]);
    }
}
