//! A model of the kernel's side of a mount, and of the daemon threads that pass notifications to it.
//!
//! It has no thread. It acts when the run gives it a turn, and when the engine waits for it. It changes the engine only
//! through the calls that `fuse` makes, so it does not depend on which nodes the engine keeps in memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use fastrand::Rng;
use parking_lot::Mutex;

use super::model::Name;
use super::plan::{KernelKind, Plan, Sabotage};
use crate::engine::Engine;
use crate::store::ids::Ino;
use crate::time::Time;
use crate::tree::{Awaited, Notification, Stat};

struct Dentry {
    ino: Ino,
    /// When the name was looked up, and for how long it may be trusted. `None` means for ever.
    lifetime: Option<(Time, std::time::Duration)>,
}

/// The kernel keeps an inode while it is open or has a dentry.
#[derive(Default)]
struct Inode {
    lookups: u64,
    opens: u32,
    is_directory: bool,
}

/// A notifier thread that drops names. It is blocked while the directory of its next name is locked.
#[derive(Default)]
struct Dropper {
    notifications: VecDeque<Notification>,
    /// The names that the present notification has yet to drop. `done` is answered after the last.
    names: VecDeque<Name>,
    done: Option<Sender<()>>,
}

/// How often the cases that the model exists for have come up.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) struct KernelCoverage {
    pub cached_opens: u64,
    pub prunes: u64,
    /// Lookups that have overtaken a FORGET of the same inode.
    pub overtaken_forgets: u64,
    pub lock_waits: u64,
}

pub(super) struct Kernel {
    kind: KernelKind,
    sabotage: Option<Sabotage>,
    rng: Rng,
    notifications: Receiver<Notification>,
    ordinary: Dropper,
    /// This one takes the probes that somebody waits for, if the kernel cannot prune.
    urgent: Dropper,
    dentries: BTreeMap<Name, Dentry>,
    inodes: BTreeMap<Ino, Inode>,
    /// The FORGETs that the daemon has yet to read.
    forgets: VecDeque<(Ino, Inode)>,
    /// The directories that the present request has locked.
    locked: Vec<Ino>,
    /// The inodes whose last FORGET has been delivered. The user takes them from here to update the model.
    pub released: Vec<Ino>,
    pub coverage: KernelCoverage,
}

fn name_of(parent: Ino, name: &[u8]) -> Name {
    (parent, String::from_utf8_lossy(name).into_owned())
}

impl Kernel {
    pub(super) fn mount(engine: &Engine, plan: &Plan, rng: Rng, coverage: KernelCoverage) -> Arc<Mutex<Self>> {
        let (sender, notifications) = crossbeam_channel::unbounded();
        let kernel = Arc::new(Mutex::new(Self {
            kind: plan.kernel,
            sabotage: plan.sabotage,
            rng,
            notifications,
            ordinary: Dropper::default(),
            urgent: Dropper::default(),
            dentries: BTreeMap::new(),
            inodes: BTreeMap::new(),
            forgets: VecDeque::new(),
            locked: Vec::new(),
            released: Vec::new(),
            coverage,
        }));
        if plan.kernel != KernelKind::Absent {
            let shared = Arc::clone(&kernel);
            engine.connect(sender);
            engine.simulate_kernel(Box::new(move |engine| shared.lock().answer_waiter(engine)));
        }
        kernel
    }

    /// Returns the inode that a path walk finds without asking the daemon.
    pub(super) fn cached(&self, name: &Name, now: Time) -> Option<Ino> {
        let dentry = self.dentries.get(name)?;
        dentry.lifetime.is_none_or(|(start, lifetime)| now.since(start) < lifetime).then_some(dentry.ino)
    }

    pub(super) fn has_valid_dentry(&self, ino: Ino, now: Time) -> bool {
        self.dentries.iter().any(|(name, dentry)| dentry.ino == ino && self.cached(name, now).is_some())
    }

    pub(super) fn open_cached(&mut self, ino: Ino) {
        self.inodes.get_mut(&ino).expect("a dentry has an inode").opens += 1;
        self.coverage.cached_opens += 1;
    }

    /// Takes the reply to a LOOKUP, CREATE or MKDIR, and opens the inode.
    pub(super) fn open_entry(&mut self, name: &Name, stat: &Stat, now: Time) {
        self.coverage.overtaken_forgets += u64::from(self.owes_forget(stat.ino));
        let inode = self.inodes.entry(stat.ino).or_default();
        (inode.lookups, inode.opens) = (inode.lookups + 1, inode.opens + 1);
        inode.is_directory = stat.mode & libc::S_IFMT == libc::S_IFDIR;
        self.drop_name(name);
        if self.kind != KernelKind::Absent {
            let lifetime = stat.name_lifetime.filter(|_| self.sabotage != Some(Sabotage::EndlessNames));
            let dentry = Dentry { ino: stat.ino, lifetime: lifetime.map(|lifetime| (now, lifetime)) };
            self.dentries.insert(name.clone(), dentry);
        }
    }

    /// The daemon hears nothing of a close while a dentry keeps the inode.
    pub(super) fn close(&mut self, engine: &Engine, ino: Ino) {
        self.inodes.get_mut(&ino).expect("an open file has an inode").opens -= 1;
        self.evict_if_unused(ino);
        if self.kind == KernelKind::Absent {
            self.deliver_forgets(engine, usize::MAX);
        }
    }

    pub(super) fn drop_name(&mut self, name: &Name) {
        if let Some(dentry) = self.dentries.remove(name) {
            self.evict_if_unused(dentry.ino);
        }
    }

    /// A dentry takes its lifetime along to the new name.
    pub(super) fn rename(&mut self, from: &Name, to: &Name, swaps: bool) {
        if !swaps {
            self.drop_name(to);
        }
        let (source, target) = (self.dentries.remove(from), self.dentries.remove(to));
        self.dentries.extend(source.map(|dentry| (to.clone(), dentry)));
        self.dentries.extend(target.map(|dentry| (from.clone(), dentry)));
    }

    /// Drops every name that has a timeout, before the clock jumps. A real kernel would time them on a monotonic clock.
    pub(super) fn end_lifetimes(&mut self) {
        let timed = self.dentries.iter().filter(|(_, dentry)| dentry.lifetime.is_some());
        let names: Vec<_> = timed.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| self.drop_name(name));
    }

    /// A request that changes names holds these locks until its reply has been applied.
    pub(super) fn lock_directories(&mut self, directories: &[Ino]) {
        self.locked = directories.to_vec();
    }

    pub(super) fn unlock_directories(&mut self, engine: &Engine) {
        self.locked.clear();
        self.run_urgent(engine);
    }

    /// Handles a few notifications or FORGETs, or none, so that the rest arrive late.
    pub(super) fn take_turn(&mut self, engine: &Engine) {
        let count = self.rng.usize(..4);
        match self.rng.u8(..4) {
            0 => self.route_notifications(engine, count),
            1 => self.run_ordinary(engine, count),
            2 => self.deliver_forgets(engine, count),
            _ => {}
        }
    }

    /// Handles every notification and FORGET that is not blocked by the lock of a directory.
    pub(super) fn settle(&mut self, engine: &Engine) {
        loop {
            self.act_on_notifications(engine);
            self.deliver_forgets(engine, usize::MAX);
            if self.notifications.is_empty() {
                return;
            }
        }
    }

    /// Checks that the daemon's lookup count of each file is the kernel's, plus that of the FORGETs still on their way.
    pub(super) fn check_references(&self, engine: &Engine) {
        let (counted, mut expected) = (engine.inspect(|tree| tree.lookup_counts()), BTreeMap::new());
        let unread = self.forgets.iter().map(|(ino, inode)| (ino, inode));
        for (&ino, inode) in self.inodes.iter().chain(unread).filter(|(_, inode)| !inode.is_directory) {
            assert!(inode.opens == 0 || counted.contains_key(&ino), "the daemon has let go of the open {ino:?}");
            *expected.entry(ino).or_default() += inode.lookups;
        }
        assert_eq!(counted, expected, "the lookup counts of the daemon and the kernel differ");
    }

    fn answer_waiter(&mut self, engine: &Engine) {
        self.act_on_notifications(engine);
        // An answer shows only that the FORGETs have been read. The thread that has read them may be stalled.
        if self.rng.u8(..4) > 0 {
            self.deliver_forgets(engine, usize::MAX);
        }
    }

    fn act_on_notifications(&mut self, engine: &Engine) {
        self.route_notifications(engine, usize::MAX);
        self.run_urgent(engine);
        self.run_ordinary(engine, usize::MAX);
    }

    /// Plays the notifier's first thread, which needs no lock.
    fn route_notifications(&mut self, engine: &Engine, most: usize) {
        let can_prune = self.kind == KernelKind::Prunes;
        for _ in 0..most {
            let Ok(notification) = self.notifications.try_recv() else { return };
            if matches!(notification, Notification::AllGone(_)) && self.sabotage == Some(Sabotage::LostNotifications) {
                continue;
            }
            if can_prune
                && let Notification::Probe(inos) | Notification::ProbeNow(inos, _) | Notification::AllGone(inos) =
                    &notification
            {
                inos.iter().for_each(|&ino| self.prune(ino));
            }
            match notification {
                Notification::Probe(_) if can_prune => {}
                Notification::ProbeNow(_, done) | Notification::Barrier(Awaited::Probes, done) if can_prune => {
                    _ = done.send(())
                }
                Notification::HasForgotten(inos, answer) => _ = answer.send(self.has_forgotten(engine, &inos)),
                Notification::ProbeNow(..) => self.urgent.notifications.push_back(notification),
                _ => self.ordinary.notifications.push_back(notification),
            }
        }
    }

    /// After a yes the engine goes on waiting for the FORGETs, so this delivers them too.
    fn has_forgotten(&mut self, engine: &Engine, inos: &[Ino]) -> bool {
        let Some(&ino) = inos.iter().find(|ino| !self.inodes.contains_key(ino)) else { return false };
        assert!(self.owes_forget(ino), "the lookup counts differ: the daemon waits in vain for a FORGET of {ino:?}");
        self.deliver_forgets(engine, usize::MAX);
        true
    }

    fn prune(&mut self, ino: Ino) {
        if self.inodes.get(&ino).is_some_and(|inode| inode.opens == 0) {
            self.dentries.retain(|_, dentry| dentry.ino != ino);
            self.evict_if_unused(ino);
            self.coverage.prunes += 1;
        }
    }

    fn run_ordinary(&mut self, engine: &Engine, most: usize) {
        let mut dropper = std::mem::take(&mut self.ordinary);
        self.run_dropper(engine, &mut dropper, most);
        self.ordinary = dropper;
    }

    fn run_urgent(&mut self, engine: &Engine) {
        let mut dropper = std::mem::take(&mut self.urgent);
        let was_blocked = !dropper.names.is_empty();
        self.run_dropper(engine, &mut dropper, usize::MAX);
        let is_blocked = !dropper.names.is_empty();
        // These are the two halves of `Engine::while_locking_directories`. Without a thread, the model cannot wait in it.
        if is_blocked != was_blocked {
            engine.maintain(|tree| tree.kernel_mut().set_awaits_directory_locks(is_blocked));
        }
        self.urgent = dropper;
    }

    /// Drops up to `most` names.
    fn run_dropper(&mut self, engine: &Engine, dropper: &mut Dropper, mut most: usize) {
        while most > 0 {
            if dropper.names.front().is_some_and(|(parent, _)| self.locked.contains(parent)) {
                self.coverage.lock_waits += 1;
                return;
            }
            if let Some(name) = dropper.names.pop_front() {
                self.drop_name(&name);
                most -= 1;
                continue;
            }
            if let Some(done) = dropper.done.take() {
                _ = done.send(());
            }
            let last_names = |inos: Vec<Ino>| {
                engine.cached_names(&inos).into_iter().map(|(parent, name)| name_of(parent, &name)).collect()
            };
            match dropper.notifications.pop_front() {
                Some(Notification::Probe(inos)) => dropper.names = last_names(inos),
                Some(Notification::AllGone(inos) | Notification::MostGone(inos)) => {
                    dropper.names = last_names(inos.clone());
                    self.refresh_attributes(engine, &inos);
                }
                Some(Notification::Changed(ino) | Notification::Rewritten(ino)) => {
                    self.refresh_attributes(engine, &[ino])
                }
                Some(Notification::Sample(mut inos)) => {
                    inos.retain(|_| self.rng.u8(..4) == 0);
                    self.refresh_attributes(engine, &inos);
                }
                Some(Notification::ProbeNow(inos, done)) => {
                    (dropper.names, dropper.done) = (last_names(inos), Some(done))
                }
                Some(Notification::Gone { parent, name }) => dropper.names.push_back(name_of(parent, &name)),
                Some(Notification::Barrier(_, done)) => dropper.done = Some(done),
                // The first thread has answered every question.
                Some(Notification::HasForgotten(..)) => {}
                None => return,
            }
        }
    }

    /// The model caches no attributes. So it asks for dropped ones at once, where a kernel would at the next open.
    fn refresh_attributes(&mut self, engine: &Engine, inos: &[Ino]) {
        for &ino in inos {
            let is_stale = |error: crate::error::Error| error.errno() == libc::ESTALE;
            if self.inodes.contains_key(&ino) && engine.read(|tree| tree.refresh_stat(ino, 0)).is_err_and(is_stale) {
                self.dentries.retain(|_, dentry| dentry.ino != ino);
                self.evict_if_unused(ino);
            }
        }
    }

    fn evict_if_unused(&mut self, ino: Ino) {
        if self.inodes[&ino].opens == 0 && !self.dentries.values().any(|dentry| dentry.ino == ino) {
            self.forgets.extend(self.inodes.remove_entry(&ino));
        }
    }

    fn owes_forget(&self, ino: Ino) -> bool {
        self.forgets.iter().any(|&(other, _)| other == ino)
    }

    fn deliver_forgets(&mut self, engine: &Engine, most: usize) {
        for _ in 0..most {
            let Some((ino, inode)) = self.forgets.pop_front() else { return };
            if self.sabotage != Some(Sabotage::LostForgets) {
                engine.maintain(|tree| tree.forget(ino, inode.lookups));
            }
            if !self.inodes.contains_key(&ino) && !self.owes_forget(ino) {
                self.released.push(ino);
            }
        }
    }
}
