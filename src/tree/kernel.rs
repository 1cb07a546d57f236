//! The periodic work, and the probes that it makes.

use super::Tree;
use super::kernel_cache::KernelCache;

use crate::store::ids::{Ino, Key};

/// Files are probed in bunches of this many.
const PROBE_BUNCH: usize = 32;
/// The most directories whose times are saved by one periodic commit.
const SAVED_PER_COMMIT: usize = 256;

impl Tree {
    /// The name by which the kernel knows a node, or did.
    pub(crate) fn last_name_of(&self, ino: Ino) -> Option<(Ino, Box<[u8]>)> {
        let lost = || self.loaded(ino).map(|node| (node.head().meta.parent, node.head().meta.name.clone()));
        self.name_of(ino).or_else(lost)
    }

    pub(super) fn name_of(&self, ino: Ino) -> Option<(Ino, Box<[u8]>)> {
        let meta = match self.loaded(ino) {
            Some(node) => node.key.map(|_| &node.head().meta)?,
            None => &self.nodes.directory(ino).filter(|node| !node.removed)?.record.meta,
        };
        Some((meta.parent, meta.name.clone()))
    }

    pub(super) fn probe_soon(&mut self, ino: Ino) {
        // A file that is not yet known to be closed cannot be evicted, so better ones would go in its place. And one that
        // is spilled for lack of RAM is written twice. In both cases files are probed sooner.
        let bunch = if self.holds_much() {
            1
        } else if self.drafts.dirty_bytes() > self.store.budget().dirty_bytes / 2 {
            PROBE_BUNCH / 8
        } else {
            PROBE_BUNCH
        };
        let oldest = self.kernel.probe_later(ino, bunch);
        self.probe_authored(oldest);
    }

    fn probe_authored(&self, mut inos: Vec<Ino>) {
        inos.retain(|ino| self.loaded(*ino).is_some_and(|node| node.refs.authored && node.key.is_some()));
        if !self.kernel.is_behind() {
            self.kernel.probe(inos);
        }
    }

    /// The files that are stored or dropped once they are closed.
    pub(crate) fn unfinished(&self) -> Vec<Ino> {
        self.drafts
            .awaiting_close()
            .into_iter()
            .filter(|&ino| self.loaded(ino).is_some_and(|file| file.key.is_some()))
            .collect()
    }

    /// The sizes of the stored files that cannot be evicted because they are known to be open. They count as none
    /// unless they take a good part of the store, since only a probe at every tick keeps the figure true.
    pub(super) fn open_bytes(&self) -> u64 {
        let nodes = self.refs.open_files().filter_map(|ino| self.loaded(ino));
        let stored = nodes.filter(|node| node.key.is_some() && node.draft.is_none()).map(|node| node.head());
        let bytes = stored.filter(|head| !head.meta.is_pinned()).map(|head| head.size_bytes).sum();
        if bytes > self.store.layout().log_capacity_bytes() / 16 { bytes } else { 0 }
    }

    /// The periodic work. Returns whether there will be more without another request.
    pub(crate) fn tick(&mut self) -> bool {
        self.ticks += 1;
        self.begin_passes();
        self.prefetcher.tick(&mut self.store, self.config.clock.now());
        self.store.review_buffers();
        let fresh = self.kernel.take_fresh();
        self.probe_authored(fresh);
        self.review_overflow();
        let mut unfinished = self.unfinished();
        if self.open_bytes() > 0 {
            unfinished.extend(self.refs.open_files());
        }
        let is_busy = !unfinished.is_empty()
            || self.has_sweeping()
            || self.has_changes()
            || self.prefetcher.needs_tick()
            || self.store.holds_buffers();
        if !self.kernel.is_behind() {
            self.kernel.probe(unfinished);
        }
        is_busy
    }

    pub(super) fn has_changes(&self) -> bool {
        self.store.has_changes() || !self.drafts.ready().is_empty() || self.nodes.has_dirty_directories()
    }

    /// Hands the store what is saved only from time to time: pinned files as they are now, and directories' times.
    /// Returns whether it has saved some times and left others.
    pub(crate) fn catch_up(&mut self, all: bool) -> bool {
        self.drafts.end_postponement();
        for ino in self.unfinished() {
            if self.meta(ino).is_ok_and(|meta| meta.is_pinned()) {
                self.make_due(ino);
            }
        }
        self.nodes.review_dirty_directories();
        let (mut count, most) = (0, if all { usize::MAX } else { SAVED_PER_COMMIT });
        while count < most
            && !self.has_full_commit()
            && let Some(ino) = self.nodes.next_dirty_directory()
        {
            self.save_times(ino);
            count += 1;
        }
        self.store.offer_cached_pages();
        count > 0 && self.nodes.has_dirty_directories()
    }

    pub(super) fn has_too_many_nodes(&self) -> bool {
        self.nodes.weight_bytes() > self.store.budget().node_bytes
    }

    /// While the table is over its size, lets go of two nodes for each one that is taken up.
    pub(super) fn trim_nodes(&mut self) {
        if self.nodes.note_taken(self.store.budget().node_bytes) && !self.kernel.is_behind() {
            let mut passed = self.nodes.next_to_trim();
            passed.retain(|&ino| self.let_go(ino));
            self.kernel.probe(passed);
        }
    }

    /// Drops a node if that takes no help from the kernel. Returns whether to probe it instead.
    ///
    /// A directory is never probed, because dropping its name would detach what is mounted on it and break `getcwd`
    /// beneath it. Its node can go even while the kernel holds it, since it is loaded again by its number.
    fn let_go(&mut self, ino: Ino) -> bool {
        let Some(node) = self.nodes.directory(ino) else {
            self.release_if_idle(ino);
            return self.refs.is_held(ino);
        };
        let is_leaf = self.nodes.children(Key { parent: ino, hash: 0 }).next().is_none();
        if (!self.refs.is_held(ino) || is_leaf) && (!node.is_dirty || !self.has_full_commit()) {
            self.drop_directory_node(ino);
        }
        false
    }

    /// Makes every later change fail. Returns false if that has been done before.
    pub(crate) fn begin_close(&mut self) -> bool {
        self.kernel.disconnect();
        !std::mem::replace(&mut self.closed, true)
    }

    pub(crate) fn has_dirty_directories(&self) -> bool {
        self.nodes.has_dirty_directories()
    }

    /// Hands the store every change that has been acknowledged, so that the commit which follows includes it.
    pub(crate) fn prepare_commit(&mut self) {
        self.invalidator.note_commit();
        while !self.drafts.ready().is_empty() {
            self.seal_due(usize::MAX).expect("only deferring fails, and nothing is deferred here");
            self.conclude();
        }
        self.end_maintenance();
        if cfg!(debug_assertions) {
            self.check_invariants();
        }
    }

    pub(crate) fn kernel(&self) -> &KernelCache {
        &self.kernel
    }

    pub(crate) fn kernel_mut(&mut self) -> &mut KernelCache {
        &mut self.kernel
    }

    pub(crate) fn ticks(&self) -> u64 {
        self.ticks
    }

    /// Whether a tick has anything to do, without counting the expiry of files.
    pub(crate) fn needs_tick(&self) -> bool {
        self.has_changes() || self.drafts.inos().len() > 0 || self.store.holds_buffers() || self.prefetcher.needs_tick()
    }

    pub(crate) fn has_prefetch(&self) -> bool {
        self.prefetcher.has_job()
    }

    pub(crate) fn expires_soon(&self) -> bool {
        self.invalidator.expires_soon()
    }
}
