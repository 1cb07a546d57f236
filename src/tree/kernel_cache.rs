//! Telling the kernel which of the names, attributes and inodes that it caches must go.
//!
//! The kernel does not say when it opens or closes a file. But when it is asked to drop a name, it forgets the file at
//! once if that is closed. Such a *probe* finds written files complete, frees files for eviction, and bounds the table
//! of inodes. The notifications are only queued here, because sending one from a request's handler can deadlock.

use std::collections::VecDeque;
use std::time::Duration;

use crossbeam_channel::Sender;

use crate::store::ids::Ino;
use crate::time::Time;

/// Beyond this many queued notifications, probes that can be made later are left out.
const MAX_QUEUED: usize = 1024;
/// The kernel drops up to this many names one by one in some 20 ms.
const MANY_FILES: usize = 2048;
/// A listing is remembered for this long, unless this many newer ones displace it.
const LISTING_TIME: Duration = Duration::from_secs(2);
const MAX_LISTINGS: usize = 32;

#[derive(Debug)]
pub(crate) enum Notification {
    /// Forget those of these that are not in use.
    Probe(Vec<Ino>),
    /// The same for somebody who waits, ahead of all other notifications. Answer once the kernel has acted.
    ProbeNow(Vec<Ino>, Sender<()>),
    /// Drop this name.
    Gone { parent: Ino, name: Box<[u8]> },
    /// Drop the attributes of this file.
    Changed(Ino),
    /// Drop the first page of this file, which the daemon has changed.
    Rewritten(Ino),
    /// Drop the attributes of these files, so that their next use shows.
    Sample(Vec<Ino>),
    /// Drop the names of these files.
    AllGone(Vec<Ino>),
    /// The same for most of what the kernel holds, so dropping every name in one step would cost little more.
    MostGone(Vec<Ino>),
    /// Answer once the earlier notifications have had their effect.
    Barrier(Awaited, Sender<()>),
    /// Say whether any of these has been forgotten. If the tree thinks that it is held, a FORGET is on its way.
    HasForgotten(Vec<Ino>, Sender<bool>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Awaited {
    Probes,
    All,
}

/// Whether stored files have been left without a sample.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Unsampled {
    #[default]
    None,
    /// They may be anywhere in the table of inodes.
    Anywhere,
    /// They are being sampled, and are left only at the positions below this one.
    Below(usize),
}

#[derive(Default)]
pub(crate) struct KernelCache {
    /// It is `None` without a mount. Only names that the kernel holds wait in it, so the table of inodes bounds it.
    notifications: Option<Sender<Notification>>,
    /// The files that were written lately and have yet to be followed up, oldest first.
    ///
    /// Invariant 1: it is empty without a mount, and no file follows itself.
    fresh: VecDeque<Ino>,
    /// Whether a probe that somebody waits for needs the locks of directories, as every probe does before Linux 6.18.
    awaits_directory_locks: bool,
    /// Which thread has listed which directory and when, latest first.
    listings: VecDeque<(u32, Ino, Time)>,
    unsampled: Unsampled,
}

impl KernelCache {
    pub(crate) fn connect(&mut self, notifications: Sender<Notification>) {
        self.notifications = Some(notifications);
    }

    pub(super) fn disconnect(&mut self) {
        *self = Self::default();
    }

    /// For those who wait for an answer, which they must do outside the engine's lock.
    pub(crate) fn sender(&self) -> Option<Sender<Notification>> {
        self.notifications.clone()
    }

    fn send(&self, notification: Notification) {
        if let Some(notifications) = &self.notifications {
            // The receiver goes only when the mount has.
            _ = notifications.send(notification);
        }
    }

    pub(crate) fn drop_entry(&self, parent: Ino, name: &[u8]) {
        self.send(Notification::Gone { parent, name: name.into() });
    }

    pub(super) fn drop_attributes(&self, ino: Ino) {
        self.send(Notification::Changed(ino));
    }

    pub(super) fn drop_first_page(&self, ino: Ino) {
        self.send(Notification::Rewritten(ino));
    }

    /// Drops the names of these files, of the `held_count` inodes that the kernel holds.
    pub(super) fn drop_all(&self, inos: Vec<Ino>, held_count: usize) {
        if inos.len() > MANY_FILES.max(held_count / 2) {
            self.send(Notification::MostGone(inos));
        } else if !inos.is_empty() {
            self.send(Notification::AllGone(inos));
        }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.notifications.is_some()
    }

    pub(super) fn sample(&self, inos: Vec<Ino>) {
        if !inos.is_empty() {
            self.send(Notification::Sample(inos));
        }
    }

    pub(super) fn unsampled(&self) -> Unsampled {
        self.unsampled
    }

    pub(super) fn set_unsampled(&mut self, unsampled: Unsampled) {
        self.unsampled = unsampled;
    }

    pub(super) fn note_listing(&mut self, pid: u32, directory: Ino, now: Time) {
        self.listings.retain(|&(other_pid, other, _)| (other_pid, other) != (pid, directory));
        self.listings.truncate(MAX_LISTINGS - 1);
        self.listings.push_front((pid, directory, now));
    }

    pub(super) fn has_just_listed(&self, pid: u32, directory: Ino, now: Time) -> bool {
        let mut recent = self.listings.iter().take_while(|&&(.., time)| now.since(time) < LISTING_TIME);
        recent.any(|&(other_pid, other, _)| (other_pid, other) == (pid, directory))
    }

    /// Returns whether there was anybody to ask.
    pub(crate) fn probe(&self, inos: Vec<Ino>) -> bool {
        let asks = !inos.is_empty() && self.notifications.is_some();
        if asks {
            self.send(Notification::Probe(inos));
        }
        asks
    }

    /// Whether probes are being asked for faster than they are made.
    pub(super) fn is_behind(&self) -> bool {
        self.notifications.as_ref().is_some_and(|notifications| notifications.len() > MAX_QUEUED)
    }

    /// Notes a written file. Returns the older ones, whose writers have had time to close them, once `bunch` newer ones
    /// have followed as many.
    pub(super) fn note_written(&mut self, ino: Ino, bunch: usize) -> Vec<Ino> {
        if self.notifications.is_some() && self.fresh.back() != Some(&ino) {
            self.fresh.push_back(ino);
        }
        let count = if self.fresh.len() >= 2 * bunch { self.fresh.len() - bunch } else { 0 };
        self.fresh.drain(..count).collect()
    }

    /// All the written files that have yet to be followed up.
    pub(super) fn take_fresh(&mut self) -> Vec<Ino> {
        debug_assert!(self.notifications.is_some() || self.fresh.is_empty(), "invariant 1 of the kernel's cache");
        let fresh: Vec<Ino> = self.fresh.drain(..).collect();
        debug_assert!(fresh.windows(2).all(|pair| pair[0] != pair[1]), "invariant 1 of the kernel's cache");
        fresh
    }

    pub(super) fn awaits_directory_locks(&self) -> bool {
        self.awaits_directory_locks
    }

    pub(crate) fn set_awaits_directory_locks(&mut self, awaits: bool) {
        self.awaits_directory_locks = awaits;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_mount_nobody_is_asked_and_nothing_is_kept() {
        let mut kernel = KernelCache::default();
        assert!(!kernel.probe(vec![Ino(2)]));
        assert_eq!(kernel.note_written(Ino(2), 4), []);
        assert_eq!(kernel.take_fresh(), []);
    }

    #[test]
    fn a_written_file_is_followed_up_once_a_bunch_has_followed_it() {
        let (mut kernel, (sender, _receiver)) = (KernelCache::default(), crossbeam_channel::unbounded());
        kernel.connect(sender);
        let probed: Vec<_> = [2, 2, 3, 4, 5, 6].map(|ino| kernel.note_written(Ino(ino), 2)).into();
        assert_eq!(probed, [vec![], vec![], vec![], vec![], vec![Ino(2), Ino(3)], vec![]]);
        assert_eq!(kernel.take_fresh(), [Ino(4), Ino(5), Ino(6)]);
    }

    #[test]
    fn a_long_queue_counts_as_behind_until_it_is_read() {
        let (mut kernel, (sender, receiver)) = (KernelCache::default(), crossbeam_channel::unbounded());
        kernel.connect(sender);
        (0..=MAX_QUEUED).for_each(|_| kernel.drop_attributes(Ino(2)));
        assert!(kernel.is_behind());
        receiver.recv().unwrap();
        assert!(!kernel.is_behind());
    }
}
