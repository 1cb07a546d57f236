//! Following the kernel's cache: which files it holds, which of them are used, and which it must drop.
//!
//! A hit on a cached file never reaches the daemon, so eviction learns of use by *sampling*. The kernel is told to drop
//! a file's attributes, and keeps its name and its pages. To check the permissions of the next open, it must then ask
//! for the attributes once. A file is sampled after it has been stored, and each time that cleaning has kept it.
//! While the store is far from evicting, that first sample is put off, and first hits cost no request at all.

use crate::error::{Error, Result};
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::index::MAX_USES;
use crate::store::reader::gather;
use crate::tree::inode_refs::Flag;
use crate::tree::invalidator::announcements::Step;
use crate::tree::invalidator::log::Effect;
use crate::tree::invalidator::{Batch, Progress};
use crate::tree::kernel_cache::Unsampled;
use crate::tree::life_cycle::FileState;
use crate::tree::{Stat, Tree};

/// Written files are followed up in bunches of this many.
const WRITTEN_BUNCH: usize = 32;
/// The rows of a list, and the entries of the table of inodes, that one step of an announcement goes through.
const ROWS_AT_ONCE: usize = 512;
const INODES_AT_ONCE: usize = 32;
/// The samples that were put off are caught up on at this many for each tick.
const SAMPLES_PER_TICK: usize = 8192;

/// The inode number of a directory, and a name in it.
pub(crate) type CachedName = (Ino, Box<[u8]>);

impl Tree {
    /// Queues a file that has been written or renamed, to be followed up once its writer has had time to finish.
    pub(super) fn follow_up_soon(&mut self, ino: Ino) {
        // A file that is not yet known to be closed cannot be evicted, so better ones would go in its place. And one that
        // is spilled for lack of RAM is written twice. In both cases files are followed up sooner.
        let bunch = if self.holds_much() {
            1
        } else if self.drafts.dirty_bytes() > self.store.budget().dirty_bytes / 2 {
            WRITTEN_BUNCH / 8
        } else {
            WRITTEN_BUNCH
        };
        let oldest = self.kernel.note_written(ino, bunch);
        self.follow_up(oldest);
    }

    /// Probes those written files that cannot be stored until they are closed. A probe drops a file's pages, so the
    /// files that a rename or an `fsync` has completed are only sampled.
    pub(super) fn follow_up(&mut self, mut inos: Vec<Ino>) {
        inos.retain(|&ino| self.refs.get(ino).has(Flag::Authored));
        inos.retain(|&ino| self.nodes.file(ino).is_none_or(|node| node.key.is_some()));
        let (unfinished, complete): (Vec<_>, Vec<_>) = inos.into_iter().partition(|&ino| self.drafts.awaits_close(ino));
        if !self.kernel.is_behind() {
            self.kernel.probe(unfinished);
        }
        for &ino in &complete {
            self.refs.clear(ino, Flag::Authored);
            self.refs.clear(ino, Flag::Read);
        }
        if !complete.is_empty() && self.space().is_far_from_evicting() {
            complete.into_iter().for_each(|ino| self.refs.clear(ino, Flag::Used));
            self.kernel.set_unsampled(Unsampled::Anywhere);
        } else {
            self.sample(complete);
        }
    }

    /// Once eviction is in sight, samples some of the files that were stored before. Returns whether more are left.
    pub(super) fn catch_up_on_samples(&mut self) -> bool {
        let below = match self.kernel.unsampled() {
            Unsampled::Anywhere if !self.space().is_far_from_evicting() => self.refs.count(),
            Unsampled::Below(position) => position,
            _ => return false,
        };
        let start = below.saturating_sub(SAMPLES_PER_TICK);
        let inos = (start..below).filter_map(|position| self.refs.at(position));
        self.sample(inos.filter(|&ino| self.counts_next_use(ino) && !self.is_directory(ino)).collect());
        self.kernel.set_unsampled(if start > 0 { Unsampled::Below(start) } else { Unsampled::None });
        start > 0
    }

    /// Makes the next use of each of these files visible, and lets it count.
    pub(crate) fn sample(&mut self, inos: Vec<Ino>) {
        inos.iter().for_each(|&ino| self.refs.clear(ino, Flag::Used));
        if self.eviction.retention().counts_uses() {
            self.kernel.sample(inos);
        }
    }

    fn counts_next_use(&self, ino: Ino) -> bool {
        let refs = self.refs.get(ino);
        !refs.has(Flag::Authored) && !refs.has(Flag::Used) && self.eviction.retention().counts_uses()
    }

    /// Counts a use of a file for eviction, unless it is the writer's own or one has been counted since the last sample.
    pub(super) fn count_use(&mut self, ino: Ino) {
        if !self.counts_next_use(ino) {
            return;
        }
        self.refs.mark(ino, Flag::Used);
        if let Ok(draft) = self.drafts.get_mut(ino) {
            draft.eviction_state.uses = (draft.eviction_state.uses + 1).min(MAX_USES);
        }
        if let Some(stored) = self.nodes.stored(ino) {
            self.store.note_use(stored);
        } else if let Some(key) = self.refs.key_of(ino) {
            self.store.note_use_of(key);
        }
    }

    /// Answers the kernel's request for the attributes of an inode that it holds, which is how a sampled use shows.
    pub(crate) fn refresh_stat(&mut self, ino: Ino, pid: u32) -> Result<Stat> {
        let stat = match self.refs.key_of(ino).and_then(|_| self.stat_cache.get(ino)) {
            Some(stat) => stat,
            // The kernel takes this errno as a reason to look the name up again, and then finds it absent.
            None if self.is_lost(ino)? => return Err(Error::plain(libc::ESTALE)),
            None => self.stat(ino)?,
        };
        let key = self.refs.key_of(ino).or_else(|| self.nodes.file(ino)?.key);
        if let Some(key) = key.filter(|_| self.refs.is_held(ino) && self.counts_next_use(ino)) {
            // `du` and `ls -l` send the same request as an open, but only after they have listed the directory.
            if self.kernel.has_just_listed(pid, key.parent, self.now()) {
                self.sample(vec![ino]);
            } else {
                self.count_use(ino);
            }
        }
        Ok(stat)
    }

    pub(crate) fn note_listing(&mut self, pid: u32, directory: Ino) {
        self.kernel.note_listing(pid, directory, self.config.clock.now());
    }

    /// Has the kernel forget some files if it holds more than the table of inodes may have.
    ///
    /// A directory is never probed, because dropping its name would detach what is mounted on it and break `getcwd`
    /// beneath it.
    pub(super) fn trim_inodes(&mut self) {
        let mut passed = self.refs.next_to_trim();
        passed.retain(|&ino| self.refs.is_held(ino) && !self.is_directory(ino));
        if !passed.is_empty() && !self.kernel.is_behind() {
            self.kernel.probe(passed);
        }
    }

    pub(crate) fn is_held(&self, ino: Ino) -> bool {
        self.refs.is_held(ino)
    }

    /// The names by which the kernel knows those of these files that it still holds.
    pub(crate) fn cached_names(&mut self, inos: &[Ino]) -> Result<Vec<CachedName>> {
        let mut names = Vec::new();
        gather(inos, |&ino| {
            // The listing has the names of many files in one page, whereas each head would take a read of its own.
            if let Some(key) = self.refs.key_of(ino)
                && let Some((_, entry)) = self.store.entries(key, 1)?.pop().filter(|(_, entry)| entry.ino == ino)
            {
                names.push((key.parent, entry.name));
            } else if self.refs.is_held(ino) && self.load_file(ino)? {
                let meta = &self.file(ino)?.head().meta;
                names.push((meta.parent, meta.name.clone()));
            }
            Ok(())
        })?;
        Ok(names)
    }

    /// Takes one step in telling the kernel of the invalidations up to `last`. Returns whether there was one to take.
    pub(crate) fn announce_to_kernel(&mut self, last: Stamp) -> Result<bool> {
        let Some(step) = self.invalidator.announcements().next_step(last) else { return Ok(false) };
        let (mut hit, mut row_count) = (Vec::new(), 0);
        let next = match step {
            Step::List(progress) => {
                let (keys, next) = match self.keys_from(progress) {
                    Err(error) if error.needs_read() => return Err(error),
                    Ok(found) if !self.store.is_rebuilding() => found,
                    // The lists may be incomplete.
                    _ => {
                        self.invalidator.announcements().scan_instead(self.refs.count());
                        return Ok(true);
                    }
                };
                row_count = keys.len();
                gather(keys, |key| match self.nodes.by_key(key) {
                    Some(ino) => self.note_if_invalid(ino, &mut hit),
                    None => {
                        // Reading its head to make sure would cost more than a needless lookup.
                        hit.extend(self.refs.by_key(key));
                        Ok(())
                    }
                })?;
                next.map(Step::List)
            }
            Step::Inodes { below } => {
                let start = below.saturating_sub(INODES_AT_ONCE);
                let inos: Vec<Ino> = (start..below).filter_map(|position| self.refs.at(position)).collect();
                gather(inos, |ino| self.load_file(ino).and_then(|_| self.note_if_invalid(ino, &mut hit)))?;
                (start > 0).then_some(Step::Inodes { below: start })
            }
        };
        let announcements = self.invalidator.announcements();
        self.kernel.drop_all(announcements.end_step(next, row_count, hit), self.refs.count());
        if announcements.is_scan_cheaper(self.refs.count(), self.refs.unloaded_count()) {
            announcements.scan_instead(self.refs.count());
        }
        Ok(true)
    }

    /// The keys of the next files that an invalidation may hit, and where to go on.
    fn keys_from(&mut self, progress: Progress) -> Result<(Vec<Key>, Option<Progress>)> {
        let (files, next) = progress.advance(&mut self.store, ROWS_AT_ONCE)?;
        let keys = match files {
            Batch::Members(members) => members.into_iter().map(|(_, key)| key).collect(),
            Batch::Entries(entries) => {
                // A pinned file is seldom hit, and may be open for long, so it is loaded to be checked exactly.
                let pinned = entries.iter().filter(|(_, entry)| entry.is_pinned);
                gather(pinned, |(_, entry)| self.load_file(entry.ino).map(drop))?;
                entries.into_iter().map(|(key, _)| key).collect()
            }
        };
        Ok((keys, next))
    }

    /// Adds a loaded file to `hit` if it is held and invalid. One with a draft has been checked already.
    fn note_if_invalid(&mut self, ino: Ino, hit: &mut Vec<Ino>) -> Result<()> {
        if !self.loaded(ino).is_some_and(|file| file.is_held() && file.state() == FileState::Stored) {
            return Ok(());
        }
        let is_invalid = match self.ancestry(ino) {
            Err(error) if error.needs_read() => return Err(error),
            Err(_) => true,
            Ok(place) => {
                let file = self.file(ino)?;
                matches!(self.invalidator.check(&file.head().meta, &place, file.checked), Effect::Invalid(_))
            }
        };
        hit.extend(is_invalid.then_some(ino));
        Ok(())
    }
}
