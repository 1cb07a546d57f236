//! Emptying a segment: each file with a record in it is evicted or copied forward.

use super::lookup::File;
use super::read::SMALL_FILE_BYTES;
use crate::error::Result;
use crate::policy::Queue;
use crate::policy::cleaning::{CleanMode, Decision, FileFacts};
use crate::policy::resource::{Moment, Reaccess};
use crate::store::ids::Ino;
use crate::store::log::Claim;
use crate::store::log::walk::Record;
use crate::store::meta::{Meta, Pin, Priority};
use crate::store::reader::{Reuse, gather};
use crate::store::record::{self, Extent, Head};
use crate::store::{EvictionState, Place, Store, Stored};
use crate::tree::Tree;
use crate::tree::events::{Event, Loss};
use crate::tree::eviction;
use crate::tree::eviction::victim::{self, Victim, spares_pins};
use crate::tree::inode_refs::Flag;

/// A file that a probe showed to be open is taken to be so for this many ticks.
const OPEN_TICKS: u64 = 2;

/// What cleaning a segment has copied.
#[derive(Default)]
pub(crate) struct Copies {
    /// The room that the copies took.
    pub spent_bytes: u64,
    /// The part of that room which went to files that could have been evicted.
    pub spared_bytes: u64,
    /// The copied files that the kernel holds, and that have spent a use.
    pub used_files: Vec<Ino>,
    /// The large ones among the copied files that the kernel holds and has read.
    pub large_files: Vec<Ino>,
}

/// Bytes of a file, with their offset.
type Runs = Vec<(u64, Vec<u8>)>;

/// Reads `extents`, which are in order, and joins those that are neighbours in the file.
fn read_runs(store: &mut Store, extents: &[Extent]) -> Result<Runs> {
    let mut runs = Runs::new();
    gather(extents, |extent| {
        if runs.last().is_none_or(|(offset, bytes)| offset + bytes.len() as u64 != extent.offset) {
            runs.push((extent.offset, Vec::new()));
        }
        let bytes = &mut runs.last_mut().expect("there is a run").1;
        let start = bytes.len();
        bytes.resize(start + extent.len_bytes as usize, 0);
        store.read_extent(extent, &mut bytes[start..], Reuse::Unlikely)
    })?;
    Ok(runs)
}

/// The first of `extents` that lie in the victim, up to about `limit_bytes`.
fn portion<'a>(extents: impl Iterator<Item = &'a Extent>, victim: &Victim, limit_bytes: usize) -> Vec<Extent> {
    let mut total_bytes = 0;
    let fits = |extent: &&Extent| {
        total_bytes += extent.len_bytes as usize;
        total_bytes - (extent.len_bytes as usize) < limit_bytes
    };
    extents.filter(|extent| victim.holds(extent.chunk)).take_while(fits).copied().collect()
}

fn has_extents_in(node: File<'_>, victim: &Victim) -> bool {
    let stored = node.stored.iter().flat_map(|stored| &stored.head.extents);
    stored.chain(node.draft.iter().flat_map(|draft| draft.body.extents())).any(|extent| victim.holds(extent.chunk))
}

impl Tree {
    /// Whether anything still needs the victim.
    pub(crate) fn is_needed(&self, victim: &Victim) -> bool {
        self.store
            .segments()
            .current(victim.start)
            .is_some_and(|segment| segment.usage.stored_bytes | segment.held_bytes != 0)
    }

    fn is_known_open(&self, ino: Ino) -> bool {
        self.refs.held_at_tick(ino).is_some_and(|tick| tick + OPEN_TICKS > self.ticks)
    }

    /// Those of `inos` that the kernel holds, and that no recent probe has shown to be open.
    pub(crate) fn not_known_open(&self, mut inos: Vec<Ino>) -> Vec<Ino> {
        inos.retain(|&ino| self.refs.is_held(ino) && !self.is_known_open(ino));
        inos
    }

    /// Whether forced cleaning would free the room of this file, or of its older version.
    fn could_evict(&self, node: File<'_>) -> bool {
        let is_free_to_go = match node.draft {
            Some(draft) => draft.written && node.stored.is_some(),
            None => !self.is_known_open(node.head().ino),
        };
        is_free_to_go && node.key.is_some() && !node.head().meta.is_pinned()
    }

    /// The files among `records` that the kernel holds and that would be evicted if it turns out that they are closed.
    pub(crate) fn files_to_probe(&mut self, victim: &Victim, records: &[Record]) -> Result<Vec<Ino>> {
        let mut inos = Vec::new();
        gather(records, |record| {
            let ino = record.owner();
            if self.refs.is_held(ino) && !self.is_known_open(ino) && self.owner_of(record)?.is_some() {
                inos.push(ino);
            }
            Ok(())
        })?;
        inos.dedup();
        inos.retain(|&ino| {
            self.loaded(ino).is_some_and(|node| {
                let is_kept = node.key.is_none() || node.draft.is_some() || node.head().meta.pin == Pin::ByAttribute;
                !is_kept && self.eviction.would_evict(&self.facts(victim, node, Pin::No), victim, self.moment())
            })
        });
        Ok(inos)
    }

    /// Of files that were probed, those that the kernel still holds. They are noted as open.
    pub(crate) fn still_held(&mut self, inos: &[Ino]) -> Vec<Ino> {
        self.refs.still_held(inos, self.ticks)
    }

    /// Notes that those of these files that are still held are certainly open.
    pub(crate) fn mark_open(&mut self, inos: &[Ino]) -> Result<()> {
        self.refs.mark_open(inos, self.ticks);
        // An open file keeps its node, for its size.
        gather(inos, |&ino| self.load_file(ino).map(drop))
    }

    /// The node of the file that `record` is or was a part of, and whether the record is its present head.
    fn owner_of(&mut self, record: &Record) -> Result<Option<(Ino, bool)>> {
        let ino = record.owner();
        let Record::Head { head, span, inline_bytes } = record else {
            if self.load_file(ino)? {
                return Ok(Some((ino, false)));
            }
            let found = self.store.owner(ino)?.map(|key| self.load(key)).transpose()?.flatten();
            return Ok(found.filter(|&found| found == ino).map(|ino| (ino, false)));
        };
        if let Some(node) = self.nodes.file(ino) {
            let Some(stored) = &node.stored else { return Ok(None) };
            let is_staged = stored.place.span().is_none() && self.store.is_indexed_at(stored.key, *span)?;
            return Ok((is_staged || stored.place.span() == Some(*span)).then_some((ino, true)));
        }
        let key = self.store.key(head.meta.parent, &head.meta.name);
        let stored = |place| Stored { head: Head::clone(head), key, place, inline_bytes: *inline_bytes };
        Ok(self.store.place_of(key, *span)?.map(|place| (self.adopt(stored(place)), true)))
    }

    /// Evicts the owner of `record`, or copies a portion of it. Returns whether that leaves more to copy.
    pub(crate) fn clean(&mut self, victim: &Victim, record: &Record, copies: &mut Copies) -> Result<bool> {
        let Some((ino, has_head)) = self.owner_of(record)? else { return Ok(false) };
        self.validate(ino)?;
        let Some(node) = self.loaded(ino) else { return Ok(false) };
        let has_extents = has_extents_in(node, victim);
        let is_choice = victim.mode != CleanMode::Force && self.could_evict(node);
        let before_bytes = self.store.consumed_bytes();
        let outcome = if has_head || has_extents { self.evict_or_copy(victim, ino, has_head) } else { Ok(()) };
        let spent_bytes = self.store.consumed_bytes() - before_bytes;
        copies.spent_bytes += spent_bytes;
        if is_choice {
            copies.spared_bytes += spent_bytes;
        }
        if let Err(error) = outcome.map_err(|error| self.read_failed(ino, error))
            && (error.errno() != libc::EIO || self.loaded(ino).is_some_and(|node| !node.damaged))
        {
            return Err(error);
        }
        let Some(node) = self.loaded(ino) else { return Ok(false) };
        if node.is_held() && victim.mode != CleanMode::Compact {
            let (is_used, is_large) = (node.refs.has(Flag::Used), node.head().size_bytes > SMALL_FILE_BYTES);
            copies.used_files.extend(is_used.then_some(ino));
            copies.large_files.extend((is_large && (is_used || node.refs.has(Flag::Read))).then_some(ino));
        }
        let has_more = !node.damaged && has_extents_in(node, victim);
        self.release_if_idle(ino);
        Ok(has_more)
    }

    fn evict_or_copy(&mut self, victim: &Victim, ino: Ino, has_head: bool) -> Result<()> {
        let meta = self.meta(ino)?.clone();
        let pin = if self.file(ino)?.key.is_some() { self.pin_for(&meta)? } else { meta.pin };
        if pin != Pin::No {
            self.store.note_pin(victim.start);
        }
        let node = self.file(ino)?;
        let (facts, now) = (self.facts(victim, node, pin), self.moment());
        let is_rewritten = node.draft.is_some_and(|draft| draft.written);
        let is_orphan = node.stored.is_some_and(|stored| matches!(stored.place, Place::Orphan(_)));
        let Decision::Keep { uses, reaccess } = self.eviction.decide(&facts, victim, now) else {
            self.drop_file(ino, Loss::Evicted);
            return Ok(());
        };
        // Two versions of a large file may not fit.
        if victim.mode == CleanMode::Force && pin == Pin::No && is_rewritten {
            self.drop_older_version(ino)?;
            return self.copy_draft(victim, ino);
        }
        if is_orphan {
            self.open_draft(ino)?;
        }
        self.copy_stored(victim, ino, has_head, (EvictionState { queue: Queue::Main, uses }, pin, reaccess))?;
        self.copy_draft(victim, ino)
    }

    fn copy_stored(
        &mut self,
        victim: &Victim,
        ino: Ino,
        has_head: bool,
        (eviction_state, pin, reaccess): (EvictionState, Pin, Option<Reaccess>),
    ) -> Result<()> {
        let (checked, store) = (self.file(ino)?.checked, &mut self.store);
        let Some(old) = self.nodes.stored(ino) else { return Ok(()) };
        // Each portion writes the head again, which for a huge file would take more room than it frees.
        let limit_bytes = store.budget().window_bytes.max(4 * size_of_val(&old.head.extents[..]));
        let moved = portion(old.head.extents.iter(), victim, limit_bytes);
        if moved.is_empty() && !has_head {
            return Ok(());
        }
        let (runs, inline) = (read_runs(store, &moved), store.read_inline(old));
        let (runs, inline) = (runs?, inline?);
        let mut head = Head { meta: Meta { pin, ..old.head.meta.clone() }, checked, ..old.head.clone() };
        head.reaccess = reaccess.or(head.reaccess);
        let mut copies = Vec::new();
        let written = runs.iter().try_for_each(|(offset, bytes)| {
            store.write_chunks(&head, *offset, bytes, Queue::Main).map(|extents| copies.extend(extents))
        });
        head.extents.retain(|extent| moved.binary_search_by_key(&extent.offset, |moved| moved.offset).is_err());
        head.extents.extend(&copies);
        head.extents.sort_by_key(|extent| extent.offset);
        let stored = written.and_then(|()| store.put(head, &inline, Some(old), eviction_state));
        if stored.is_ok() && self.drafts.get(ino).is_some() {
            // What the draft shares with the stored version stays shared.
            self.drafts.edit(ino, |draft| {
                let is_shared = |piece: &&Extent| record::slices(&moved, piece.range()).any(|part| part == **piece);
                for piece in draft.body.extents().filter(is_shared).copied().collect::<Vec<_>>() {
                    draft.body.adopt(store, piece.range(), record::slices(&copies, piece.range()));
                }
                Ok(())
            })?;
        }
        store.release(&copies, Claim::Held);
        self.nodes.replace_stored(ino, Some(stored?));
        let copied_bytes = inline.len() + runs.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        self.events.record(Event::Copied(copied_bytes as u64));
        self.note_placed(ino)
    }

    fn copy_draft(&mut self, victim: &Victim, ino: Ino) -> Result<()> {
        let node = self.file(ino)?;
        let shares_more =
            node.stored.iter().flat_map(|stored| &stored.head.extents).any(|extent| victim.holds(extent.chunk));
        if node.draft.is_none() || shares_more {
            return Ok(());
        }
        let copied_bytes = self.edit(ino, |draft, store| {
            let runs = read_runs(store, &portion(draft.body.extents(), victim, store.budget().window_bytes))?;
            runs.iter().try_fold(0, |total_bytes, (offset, bytes)| {
                draft.body.write_through(store, (&draft.head, Queue::Main), *offset, bytes)?;
                Ok(total_bytes + bytes.len() as u64)
            })
        })?;
        self.events.record(Event::Copied(copied_bytes));
        Ok(())
    }

    /// Every record that could be read has been dealt with, so what still claims the victim is damaged.
    pub(crate) fn abandon(&mut self, victim: &Victim) {
        let usage = self.store.segments().get(victim.start.segment).usage;
        if self.is_needed(victim) && (usage.pinned_bytes == 0 || !spares_pins(&self.space())) {
            self.store.abandon(victim.start);
        }
    }

    pub(super) fn moment(&self) -> Moment {
        eviction::moment(&self.store, self.now())
    }

    pub(crate) fn keep_all_pins(&mut self) {
        self.eviction.keep_all_pins();
    }

    pub(crate) fn pick_victim(&self, is_forced: bool) -> Option<Victim> {
        self.eviction.pick_victim(&self.space(), is_forced)
    }

    /// A segment that may hold the remains of a lost pinned file, if there is room to clean one.
    pub(crate) fn segment_to_audit(&mut self) -> Option<Victim> {
        self.space().can_copy().then(|| victim::to_audit(&mut self.store)).flatten()
    }

    /// What the retention policy needs to know of a file in the victim.
    fn facts(&self, victim: &Victim, node: File<'_>, pin: Pin) -> FileFacts {
        let (head, stored, xattrs) = (node.head(), node.stored, node.head().meta.xattrs());
        let is_stale = xattrs.stale_at_secs.is_some_and(|secs| secs <= self.now().secs);
        // A head that is on its way to a bin is as cheap to keep as one whose bytes are elsewhere.
        let has_no_body_here =
            stored.is_some_and(|stored| stored.place.span().is_none() || !stored.head.extents.is_empty());
        FileFacts {
            counted_uses: stored.map_or(0, |stored| self.store.eviction_state(stored).uses),
            is_being_read: node.refs.has(Flag::Used),
            is_little_valued: xattrs.priority == Some(Priority::Low) || is_stale,
            is_pinned: pin != Pin::No,
            may_be_open: !node.is_idle(),
            is_head_only: has_no_body_here && !has_extents_in(node, victim) && victim.queue != Queue::Low,
            ends_here: head.extents.last().is_none_or(|last| victim.holds(last.chunk)),
            resource: self.eviction.describe(head, stored, self.moment()),
        }
    }

    /// The pin that a file with this name and these attributes has on this mount.
    pub(super) fn pin_for(&mut self, meta: &Meta) -> Result<Pin> {
        let path = match self.eviction.needs_path(meta).then(|| self.path(meta.parent, &meta.name)) {
            Some(Ok(path)) => path,
            // A file that lies too deep has no path to match.
            Some(Err(error)) if error.errno() != libc::ELOOP => return Err(error),
            _ => Vec::new(),
        };
        Ok(self.eviction.pin_for(meta, &path))
    }
}
