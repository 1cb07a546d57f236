//! Making the catalog durable: the journal, and the checkpoint that says where it starts. Each is stored twice.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::memtable::Memtable;
use super::page::{Page, Rows};
use super::writer::RunWriter;
use super::{Catalog, List, Run};
use crate::error::{Error, Result};
use crate::store::check::Twins;
use crate::store::checksum::ChecksumSalt;
use crate::store::device::{BLOCK_BYTES, Buffer};
use crate::store::disks::Disks;
use crate::store::ids::{Generation, MAX_COUNT, SegmentId};
use crate::store::layout::Spot;
use crate::store::record::encode;

/// The generations of segments stay far below these, so no checksum salt is used twice.
const CHECKPOINT_GENERATION: u64 = u64::MAX;
const FIRST_JOURNAL_GENERATION: u64 = 1 << 62;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Checkpoint {
    /// Of the two copies, the one with the higher number is the newer.
    sequence: u64,
    /// The generation of the journal that follows these runs. It rises whenever the journal is emptied.
    generation: u64,
    next_generation: Generation,
    runs: Vec<Run>,
    /// The row of totals is repeated here, because it could not be rebuilt if its page were lost.
    totals: ByteBuf,
}

/// What one commit makes durable.
pub(crate) enum Changes {
    /// To append to the journal.
    Frame(Buffer),
    /// To write as a run.
    Run(Box<Flush>),
}

pub(crate) struct Flush {
    frozen: Arc<Memtable>,
    writer: RunWriter,
}

impl Flush {
    pub(crate) fn write(&mut self, mut take_pair: impl FnMut() -> Result<[SegmentId; 2]>) -> Result<()> {
        let mut items = self.frozen.from(&[]);
        loop {
            while self.writer.wants_rows() {
                self.writer.push(items.next());
            }
            if self.writer.write(&mut take_pair)? {
                return Ok(());
            }
        }
    }
}

/// Belongs to the one thread that is committing.
pub(crate) struct Journal {
    disks: Arc<Disks>,
    sequence: u64,
    generation: u64,
    /// Where the next frame goes. `None` until a checkpoint succeeds: after recovery or a failure, what the journal
    /// holds past its last good frame is unknown.
    end: Option<u64>,
    /// The twin that is stale or torn, if one is. It is overwritten first, so that a good one always exists.
    first_twin: usize,
    /// The row of totals as the newest run has it.
    totals: ByteBuf,
}

impl Journal {
    /// The journal and catalog of a new store.
    pub(crate) fn create(disks: &Arc<Disks>, page_bytes: usize) -> Result<(Self, Catalog)> {
        let layout = &disks.layout;
        for spot in layout.checkpoint_spots() {
            let allocated =
                disks.devices[spot.disk].allocate(spot.offset, layout.checkpoint_bytes + layout.journal_bytes);
            allocated
                .map_err(|error| Error::io("cannot make room for the journal; free some space on the disk", &error))?;
        }
        let journal = Self {
            disks: Arc::clone(disks),
            sequence: 0,
            generation: 0,
            end: None,
            first_twin: 0,
            totals: ByteBuf::new(),
        };
        Ok((journal, Catalog::new(Arc::clone(disks), Vec::new(), Memtable::default(), page_bytes)))
    }

    /// Loads the newer checkpoint and replays the journal. Also returns a lap that no run has reached.
    pub(crate) fn recover(disks: &Arc<Disks>, page_bytes: usize) -> Result<(Self, Catalog, Generation)> {
        let twins = Copies::read(disks, disks.layout.checkpoint_spots(), disks.layout.checkpoint_bytes)?.both;
        let twins = twins.map(|bytes| decode_checkpoint(disks, &bytes));
        let newer = |(_, checkpoint): &(usize, Checkpoint)| checkpoint.sequence;
        let found = twins.into_iter().enumerate().filter_map(|(twin, found)| Some((twin, found?))).max_by_key(newer);
        let (twin, Checkpoint { sequence, generation, next_generation, runs, totals }) = found.ok_or_else(|| {
            Error::damaged("both checkpoints of the store are damaged; start empty with `hashcachefs format --force`")
        })?;
        let journal = Self { disks: Arc::clone(disks), sequence, generation, end: None, first_twin: 1 - twin, totals };
        let (memtable, has_gap) = journal.replay()?;
        let mut catalog =
            Catalog::new(Arc::clone(disks), runs.into_iter().map(Arc::new).collect(), memtable, page_bytes);
        catalog.has_lost_removals = has_gap;
        Ok((journal, catalog, next_generation))
    }

    /// Also returns whether commits have been lost.
    fn replay(&self) -> Result<(Memtable, bool)> {
        let layout = &self.disks.layout;
        let copies = Copies::read(&self.disks, layout.journal_spots(), layout.journal_bytes)?.patched();
        let frame_at =
            |offset: usize| copies.iter().find_map(|copy| Page::decode(copy.get(offset..)?, self.salt(offset as u64)));
        let (mut memtable, mut offset) = (Memtable::default(), 0);
        memtable.set((&List::Totals.row(), Some(&self.totals)));
        while let Some(frame) = frame_at(offset) {
            frame.items().for_each(|item| memtable.set(item));
            offset += frame.disk_bytes;
        }
        // A frame or an end mark is written only after the frame before it is durable, so one past a gap means damage,
        // not a crash.
        let mut beyond = (offset + BLOCK_BYTES..layout.journal_bytes as usize).step_by(BLOCK_BYTES);
        let has_gap = beyond.any(|at| frame_at(at).is_some() || self.has_end_mark(&copies, at));
        Ok((memtable, has_gap))
    }

    /// Counts the damaged checkpoints and frames. Unless the store `was_closed`, a crash may have come between the two
    /// writes of the last frame.
    pub(crate) fn verify(&self, was_closed: bool) -> Result<(u64, Twins)> {
        let (disks, layout) = (&*self.disks, &self.disks.layout);
        let twins = Copies::read(disks, layout.checkpoint_spots(), layout.checkpoint_bytes)?.both;
        let checkpoints = twins.iter().filter(|bytes| decode_checkpoint(disks, bytes).is_none()).count() as u64;
        let copies = Copies::read(disks, layout.journal_spots(), layout.journal_bytes)?.both;
        let (mut frames, mut offset, mut end, mut last) = (Twins::default(), 0, 0, [true; 2]);
        while offset < layout.journal_bytes as usize {
            let found = copies.each_ref().map(|copy| Page::decode(&copy[offset..], self.salt(offset as u64)));
            let Some(frame) = found.iter().flatten().next() else {
                frames.both_copies += u64::from(offset > end && self.has_end_mark(&copies, offset));
                offset += BLOCK_BYTES;
                continue;
            };
            frames.note(std::mem::replace(&mut last, found.each_ref().map(Option::is_some)));
            frames.both_copies += u64::from(offset > end);
            offset += frame.disk_bytes;
            end = offset;
        }
        frames.note(last.map(|is_sound| is_sound || !was_closed));
        Ok((checkpoints, frames))
    }

    fn salt(&self, offset: u64) -> ChecksumSalt {
        self.disks.secret().salt(FIRST_JOURNAL_GENERATION + self.generation, offset)
    }

    /// The salt of an end mark. It differs from every frame's, because no frame starts at an odd offset.
    fn end_salt(&self, offset: u64) -> ChecksumSalt {
        self.salt(offset + 1)
    }

    fn has_end_mark(&self, copies: &[Buffer; 2], offset: usize) -> bool {
        copies.iter().any(|copy| Page::decode(&copy[offset..], self.end_salt(offset as u64)).is_some())
    }

    pub(crate) fn needs_checkpoint(&self) -> bool {
        self.end.is_none()
    }

    /// Takes the uncommitted changes: as a frame if they fit and `checkpoint` is not asked for.
    pub(crate) fn take(
        &mut self,
        catalog: &mut Catalog,
        checkpoint: bool,
        new_generation: impl FnOnce() -> Generation,
    ) -> Changes {
        let rows = std::mem::take(&mut catalog.uncommitted);
        let fits = |end: &u64| {
            !checkpoint && end + (rows.page_bytes() + BLOCK_BYTES) as u64 <= self.disks.layout.journal_bytes
        };
        self.end = self.end.filter(fits);
        if let Some(end) = self.end {
            return Changes::Frame(rows.to_page(self.salt(end)));
        }
        catalog.frozen = Arc::new(std::mem::take(&mut catalog.active));
        Changes::Run(Box::new(Flush { frozen: Arc::clone(&catalog.frozen), writer: catalog.writer(new_generation()) }))
    }

    /// After a failed commit, the next must be a checkpoint: the frame's rows are only in the memtable now.
    pub(crate) fn skip_frame(&mut self) {
        self.end = None;
    }

    pub(crate) fn append(&mut self, frame: &[u8]) -> Result<()> {
        let end = self.end.take().expect("a frame is taken only when it has a place");
        for spot in self.disks.layout.journal_spots() {
            self.disks.write(spot.plus(end), frame)?;
        }
        self.disks.sync()?;
        let end = *self.end.insert(end + frame.len() as u64);
        // Without the mark, the loss of both copies of this frame would pass for a crash before it, and undo its
        // purges. The frame is durable, so the mark is neither synced nor missed. The next frame overwrites it.
        let mark = Rows::default().to_page(self.end_salt(end));
        self.disks.layout.journal_spots().into_iter().for_each(|spot| _ = self.disks.write(spot.plus(end), &mark));
        Ok(())
    }

    /// Puts a run that is durable in place of the frozen memtable. A checkpoint must follow.
    pub(crate) fn end_flush(&mut self, catalog: &mut Catalog, flush: Flush) {
        catalog.runs.splice(0..0, Some(flush.writer.into_run()).filter(|run| run.rows > 0).map(Arc::new));
        self.totals = flush.frozen.get(&List::Totals.row()).flatten().map(ByteBuf::from).unwrap_or_default();
        catalog.frozen = Arc::default();
        self.generation += 1;
    }

    /// Takes the frozen rows back, and returns the segments that the run took.
    pub(crate) fn cancel_flush(catalog: &mut Catalog, flush: Flush) -> Vec<SegmentId> {
        let newer = std::mem::replace(&mut catalog.active, Arc::unwrap_or_clone(flush.frozen));
        newer.from(&[]).for_each(|item| catalog.active.set(item));
        catalog.frozen = Arc::default();
        flush.writer.into_run().segments().collect()
    }

    /// Makes `runs`, which are durable, the store's. With `emptied`, they hold all that the journal did.
    pub(crate) fn checkpoint(&mut self, runs: &[Arc<Run>], next_generation: Generation, emptied: bool) -> Result<()> {
        let end = self.end.take();
        self.sequence += 1;
        let runs = runs.iter().map(|run| Run::clone(run)).collect();
        let checkpoint = Checkpoint {
            sequence: self.sequence,
            generation: self.generation,
            next_generation,
            runs,
            totals: self.totals.clone(),
        };
        let mut rows = Rows::default();
        rows.push((b"checkpoint", Some(&encode(&checkpoint))));
        if rows.page_bytes() as u64 > self.disks.layout.checkpoint_bytes {
            return Err(Error::new(libc::ENOSPC, "the catalog is in too many runs for a checkpoint"));
        }
        let page = rows.to_page(self.disks.secret().salt(CHECKPOINT_GENERATION, 0));
        for _ in 0..2 {
            self.disks.write(self.disks.layout.checkpoint_spots()[self.first_twin], &page)?;
            self.disks.sync()?;
            self.first_twin = 1 - self.first_twin;
        }
        self.end = if emptied { Some(0) } else { end };
        Ok(())
    }
}

fn decode_checkpoint(disks: &Disks, bytes: &[u8]) -> Option<Checkpoint> {
    let page = Page::decode(bytes, disks.secret().salt(CHECKPOINT_GENERATION, 0))?;
    let checkpoint: Checkpoint = postcard::from_bytes(page.get(0)?.1?).ok()?;
    let counts = [checkpoint.sequence, checkpoint.generation, checkpoint.next_generation.0];
    let is_sound =
        counts.iter().all(|&count| count < MAX_COUNT) && checkpoint.runs.iter().all(|run| run.fits(&disks.layout));
    is_sound.then_some(checkpoint)
}

/// Two copies as they were read.
struct Copies {
    both: [Buffer; 2],
    /// The blocks of the first copy that could not be read.
    unread: Vec<usize>,
}

impl Copies {
    /// Fails if some block can be read in neither: an error that passes must not be taken for the end of the journal.
    fn read(disks: &Disks, spots: [Spot; 2], len_bytes: u64) -> Result<Self> {
        let [(first, unread), (second, unread_too)] = spots.map(|spot| disks.salvage(spot, len_bytes as usize));
        if unread.iter().any(|block| unread_too.binary_search(block).is_ok()) {
            return Err(Error::damaged("neither copy of the journal or of the checkpoint can be read; check the disk"));
        }
        Ok(Self { both: [first, second], unread })
    }

    /// Fills the first copy's unreadable blocks from the second, in case a frame has lost a block in each.
    fn patched(self) -> [Buffer; 2] {
        let [mut first, second] = self.both;
        for start in self.unread.into_iter().map(|block| block * BLOCK_BYTES) {
            first[start..][..BLOCK_BYTES].copy_from_slice(&second[start..][..BLOCK_BYTES]);
        }
        [first, second]
    }
}
