//! The threads that tell the kernel what to drop. A request's handler never does: that can deadlock.
//!
//! Pruning takes no lock in the kernel, so one thread does only that. Dropping a name waits for the lock of its
//! directory, and is left to a second thread.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use fuser::INodeNo;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::name_dropper::NameDropper;
use super::notifications;
use crate::store::ids::Ino;
use crate::tree::{Engine, Notice, Notices};

const MAX_PRUNED: usize = 512;
/// Beyond this many notices for the second thread, the first waits, and the tree asks for fewer probes.
const MAX_WAITING_NAMES: usize = 1 << 18;
/// The same on a kernel that cannot prune, where every probe is such a notice.
const MAX_WAITING_PROBES: usize = 4096;
/// A busy mount's queue may never be seen empty, but FORGETs take turns with requests.
const MAX_DRAIN_POLLS: usize = 50;

struct Notifier {
    engine: Weak<Engine>,
    kernel: fuser::Notifier,
    device: OwnedFd,
    dropper: NameDropper,
    /// Lets tests take the paths of kernels that can neither prune nor drop all names at once.
    is_old: bool,
}

pub(super) fn start(engine: &Arc<Engine>, kernel: fuser::Notifier, device: OwnedFd) {
    let is_old = std::env::var_os("HASHCACHEFS_NO_PRUNE").is_some();
    let dropper = device.try_clone().and_then(NameDropper::start).expect("a thread starts");
    let first = Arc::new(Notifier { engine: Arc::downgrade(engine), kernel, device, dropper, is_old });
    let second = Arc::clone(&first);
    let ((sender, notices), (to_second, names)) = (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let thread = |name: &str| std::thread::Builder::new().name(name.to_owned());
    thread("prune").spawn(move || first.prune_or_pass(&notices, &to_second)).expect("a thread starts");
    thread("notify")
        .spawn(move || names.into_iter().for_each(|notice| second.deliver(notice)))
        .expect("a thread starts");
    engine.connect(sender);
}

impl Notifier {
    fn prune_or_pass(&self, notices: &Receiver<Notice>, second: &Sender<Notice>) {
        let mut can_prune = !self.is_old;
        for notice in notices {
            let is_done = match &notice {
                Notice::Probe(inos) => {
                    let is_known = |some| notifications::prune(&self.device, some) != Err(Errno::EINVAL);
                    can_prune = can_prune && inos.chunks(MAX_PRUNED).all(is_known);
                    can_prune
                }
                Notice::AllGone(_) => !self.is_old && self.kernel.inc_epoch().is_ok(),
                Notice::Barrier(Notices::Probes, done) if can_prune => {
                    self.answer(done);
                    true
                }
                Notice::HasForgotten(inos, answer) if can_prune => {
                    _ = answer.send(self.owes_forget(inos));
                    true
                }
                _ => false,
            };
            if !is_done && second.send(notice).is_err() {
                return;
            }
            let most = if can_prune { MAX_WAITING_NAMES } else { MAX_WAITING_PROBES };
            while !is_done && second.len() > most {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// A notification fails only if the kernel has nothing to drop, or the mount has gone.
    fn deliver(&self, notice: Notice) {
        match notice {
            Notice::Probe(inos) | Notice::AllGone(inos) => {
                for some in inos.chunks(MAX_PRUNED) {
                    let Some(engine) = self.engine.upgrade() else { return };
                    let names: Vec<_> =
                        engine.with(|tree| some.iter().filter_map(|&ino| tree.last_name_of(ino)).collect());
                    self.dropper.drop_names(names);
                }
            }
            Notice::Gone { parent, name } => self.dropper.drop_names([(parent, name)]),
            Notice::Changed(ino) => _ = self.kernel.inval_inode(INodeNo(ino.0), -1, 0),
            Notice::Barrier(_, done) => self.answer(&done),
            Notice::HasForgotten(inos, answer) => _ = answer.send(self.owes_forget(&inos)),
        }
    }

    /// A mount that has gone owes nothing.
    fn owes_forget(&self, inos: &[Ino]) -> bool {
        inos.iter().any(|&ino| notifications::has_inode(&self.device, ino) == Some(false))
    }

    /// Answers a barrier once the FORGETs that the notices caused have been read.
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
