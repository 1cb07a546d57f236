//! The threads that tell the kernel what to drop. A request's handler never does so, because that can deadlock.
//!
//! A probe asks the kernel to forget a file, and the FORGET that follows shows that the file is closed. The thread
//! `prune` sends what takes no lock in the kernel. Dropping a name waits for its directory's lock, so that is left to
//! `notify`. Kernels that cannot prune are probed by dropping names, and `notify-now` does the awaited probes.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use fuser::INodeNo;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::notifications;
use crate::engine::Engine;
use crate::store::ids::Ino;
use crate::sys;
use crate::tree::{Awaited, Notification};

/// The most files in one notification.
const FILES_AT_ONCE: usize = 512;
/// When `notify` has this many waiting, probes that nobody waits for are skipped. The tree repeats them later.
const MAX_WAITING_PROBES: usize = 1024;
/// The wait for an empty device is bounded. A busy one may never be empty, but FORGETs take turns with requests.
const MAX_DRAIN_POLLS: usize = 50;
/// The wait for FORGETs is bounded too. An inode that the kernel lacks may be one whose lookup is still being answered.
const MAX_FORGET_POLLS: usize = 100;

pub(crate) type Check = Box<dyn Fn() -> bool + Send + Sync>;

struct Notifier {
    engine: Weak<Engine>,
    kernel: fuser::Notifier,
    device: OwnedFd,
    /// Says whether nobody would be disturbed if the kernel dropped the names of directories.
    may_drop_directories: Check,
}

pub(super) fn start(engine: &Arc<Engine>, kernel: fuser::Notifier, device: OwnedFd, may_drop_directories: Check) {
    let notifier = Arc::new(Notifier { engine: Arc::downgrade(engine), kernel, device, may_drop_directories });
    let (ordinary, urgent) = (notifier.start_dropping("notify"), notifier.start_dropping("notify-now"));
    let (sender, notifications) = crossbeam_channel::unbounded();
    let work = move || notifier.prune_or_pass(&notifications, &ordinary, &urgent);
    std::thread::Builder::new().name("prune".into()).spawn(work).expect("a thread starts");
    engine.connect(sender);
}

impl Notifier {
    /// Starts a thread for notifications that may wait for the lock of a directory.
    fn start_dropping(self: &Arc<Self>, name: &str) -> Sender<Notification> {
        let dropper = self.device.try_clone().and_then(NameDropper::start).expect("a thread starts");
        let (notifier, (sender, notifications)) = (Arc::clone(self), crossbeam_channel::unbounded());
        let work = move || notifications.into_iter().for_each(|notification| notifier.deliver(notification, &dropper));
        std::thread::Builder::new().name(name.into()).spawn(work).expect("a thread starts");
        sender
    }

    fn prune_or_pass(
        &self,
        notifications: &Receiver<Notification>,
        ordinary: &Sender<Notification>,
        urgent: &Sender<Notification>,
    ) {
        // The variable lets tests take the paths of kernels before 6.18.
        let mut can_prune = std::env::var_os("HASHCACHEFS_NO_PRUNE").is_none();
        // These files are out of reach already. Pruning them only frees their pages, and spares the sweep some work.
        let mut unreachable: Vec<Ino> = Vec::new();
        loop {
            while notifications.is_empty() && !unreachable.is_empty() {
                self.prune(&unreachable.split_off(unreachable.len().saturating_sub(FILES_AT_ONCE)));
            }
            let notification = match notifications.recv() {
                Ok(Notification::MostGone(inos)) if can_prune && self.distrust_all_names() => {
                    unreachable = inos;
                    unreachable.reverse();
                    continue;
                }
                Ok(notification) => notification,
                Err(_) => return,
            };
            if let Notification::Probe(inos)
            | Notification::ProbeNow(inos, _)
            | Notification::AllGone(inos)
            | Notification::MostGone(inos) = &notification
            {
                can_prune = can_prune && self.prune(inos);
            }
            // A send fails only once the mount has gone.
            match notification {
                Notification::Probe(_) if can_prune || ordinary.len() > MAX_WAITING_PROBES => {}
                Notification::ProbeNow(_, done) | Notification::Barrier(Awaited::Probes, done) if can_prune => {
                    self.answer(&done)
                }
                Notification::HasForgotten(inos, answer) => _ = answer.send(self.owes_forget(&inos)),
                Notification::Sample(inos) => self.drop_attributes(&inos),
                Notification::ProbeNow(..) => _ = urgent.send(notification),
                _ => _ = ordinary.send(notification),
            }
        }
    }

    /// Has the kernel look every name up again, which it can do from Linux 6.16. Returns whether it will.
    fn distrust_all_names(&self) -> bool {
        (self.may_drop_directories)() && self.kernel.inc_epoch().is_ok()
    }

    /// Returns whether the kernel knows how to prune.
    fn prune(&self, inos: &[Ino]) -> bool {
        inos.chunks(FILES_AT_ONCE).all(|some| notifications::prune(&self.device, some) != Err(Errno::EINVAL))
    }

    /// A notification fails only if the kernel has nothing to drop, or the mount has gone.
    fn deliver(&self, notification: Notification, dropper: &NameDropper) {
        match notification {
            Notification::Probe(inos) => self.drop_names_of(&inos, dropper),
            Notification::AllGone(inos) | Notification::MostGone(inos) => {
                for some in inos.chunks(FILES_AT_ONCE) {
                    let held = self.await_forgets(some.to_vec());
                    self.drop_names_of(&held, dropper);
                    // A file whose name has been lost to damage vanishes when the kernel next asks for its attributes.
                    self.drop_attributes(&held);
                }
            }
            Notification::ProbeNow(inos, done) => {
                let Some(engine) = self.engine.upgrade() else { return };
                engine.while_locking_directories(|| self.drop_names_of(&inos, dropper));
                self.answer(&done);
            }
            Notification::Gone { parent, name } => dropper.drop_names([(parent, name)]),
            Notification::Rewritten(ino) => _ = self.kernel.inval_inode(INodeNo(ino.0), 0, 1),
            Notification::Changed(ino) => self.drop_attributes(&[ino]),
            Notification::Sample(inos) => self.drop_attributes(&inos),
            Notification::Barrier(_, done) => self.answer(&done),
            Notification::HasForgotten(inos, answer) => _ = answer.send(self.owes_forget(&inos)),
        }
    }

    fn drop_names_of(&self, inos: &[Ino], dropper: &NameDropper) {
        for some in inos.chunks(FILES_AT_ONCE) {
            let Some(engine) = self.engine.upgrade() else { return };
            dropper.drop_names(engine.cached_names(some));
        }
    }

    /// This keeps the files' pages, and waits for no lock of a directory.
    fn drop_attributes(&self, inos: &[Ino]) {
        for ino in inos {
            _ = self.kernel.inval_inode(INodeNo(ino.0), -1, 0);
        }
    }

    /// Gives the FORGETs of pruned files time to arrive, so that no name is looked for in vain. Returns the others.
    fn await_forgets(&self, mut inos: Vec<Ino>) -> Vec<Ino> {
        let Some(engine) = self.engine.upgrade() else { return inos };
        for _ in 0..MAX_FORGET_POLLS {
            engine.inspect(|tree| inos.retain(|&ino| tree.is_held(ino)));
            if !self.owes_forget(&inos) {
                break;
            }
            std::thread::sleep(Duration::from_micros(250));
        }
        inos
    }

    /// Whether the kernel has dropped one of `inos`, so that its FORGET is still to come. A mount that has gone owes
    /// none.
    fn owes_forget(&self, inos: &[Ino]) -> bool {
        inos.iter().any(|&ino| notifications::has_inode(&self.device, ino) == Some(false))
    }

    /// Signals `done` once the FORGETs that earlier notifications caused have been read.
    fn answer(&self, done: &Sender<()>) {
        for _ in 0..MAX_DRAIN_POLLS {
            let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
            if poll(&mut device, PollTimeout::ZERO) != Ok(1) || device[0].revents() != Some(PollFlags::POLLIN) {
                break;
            }
            std::thread::sleep(Duration::from_micros(50));
        }
        _ = done.send(());
    }
}

/// Names, each with its directory.
type Names = Vec<(Ino, Vec<u8>)>;

/// The thread that has the kernel drop names.
///
/// Dropping a name waits for the lock of its directory, and not even SIGKILL ends that wait. The holder of the lock may
/// in turn be waiting for the daemon, so this thread can outlive a killed daemon. It therefore has no descriptor but
/// the device, and the store's lock is released whatever becomes of it.
struct NameDropper(Sender<(Names, Sender<()>)>);

impl NameDropper {
    fn start(device: OwnedFd) -> io::Result<Self> {
        let (sender, batches) = bounded::<(Names, Sender<()>)>(1);
        sys::spawn_with_only("drop-names", device, move |device| {
            for (names, done) in batches {
                for (parent, name) in names {
                    // This fails only if the kernel has nothing to drop, or the mount has gone.
                    _ = notifications::drop_name(&device, parent, &name);
                }
                _ = done.send(());
            }
        })?;
        Ok(Self(sender))
    }

    /// Returns when the kernel has dropped them all. Each call wakes a thread, so pass many at once.
    fn drop_names(&self, names: impl IntoIterator<Item = (Ino, impl AsRef<[u8]>)>) {
        let names: Names = names.into_iter().map(|(parent, name)| (parent, name.as_ref().to_vec())).collect();
        let (done, finished) = bounded(1);
        if !names.is_empty() && self.0.send((names, done)).is_ok() {
            _ = finished.recv();
        }
    }
}
