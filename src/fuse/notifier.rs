//! The thread that tells the kernel what to drop. A request's handler never does: that can deadlock.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Weak;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuser::INodeNo;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::store::ids::Ino;
use crate::tree::{Engine, Notice};

/// `FUSE_NOTIFY_PRUNE`, from Linux 6.18, which fuser has no call for.
const NOTIFY_PRUNE: i32 = 9;
const MAX_PRUNED: usize = 512;
/// A busy mount's queue may never be seen empty, but FORGETs take turns with requests.
const MAX_DRAIN_POLLS: usize = 50;

pub(super) struct Notifier {
    pub engine: Weak<Engine>,
    pub kernel: fuser::Notifier,
    pub device: OwnedFd,
    pub can_prune: bool,
}

impl Notifier {
    pub(super) fn run(mut self, notices: &Receiver<Notice>) {
        for notice in notices {
            match notice {
                Notice::Probe(inos) => inos.chunks(MAX_PRUNED).for_each(|some| self.probe(some)),
                Notice::Gone { parent, name } => self.drop_name(parent, &name),
                // It fails only if the kernel has nothing cached.
                Notice::Changed(ino) => _ = self.kernel.inval_inode(INodeNo(ino.0), -1, 0),
                Notice::Barrier(done) => {
                    self.await_drained();
                    _ = done.send(());
                }
            }
        }
    }

    fn drop_name(&self, parent: Ino, name: &[u8]) {
        // It fails only if the kernel does not have the name, or the mount has gone.
        _ = self.kernel.inval_entry(INodeNo(parent.0), OsStr::from_bytes(name));
    }

    /// Pruning takes no lock and leaves open files alone. Dropping a name does neither, but works on any kernel.
    fn probe(&mut self, inos: &[Ino]) {
        self.can_prune = self.can_prune && self.prune(inos) != Err(Errno::EINVAL);
        let Some(engine) = self.engine.upgrade().filter(|_| !self.can_prune) else { return };
        let names: Vec<_> = engine.with(|tree| inos.iter().filter_map(|&ino| tree.name_of(ino)).collect());
        names.into_iter().for_each(|(parent, name)| self.drop_name(parent, &name));
    }

    fn prune(&self, inos: &[Ino]) -> nix::Result<usize> {
        // A header of length, code and a zero; then the count, padding and a spare word; then the node ids.
        let mut message = Vec::with_capacity(32 + 8 * inos.len());
        message.extend((32 + 8 * inos.len() as u32).to_ne_bytes());
        message.extend(NOTIFY_PRUNE.to_ne_bytes());
        message.extend([0; 8]);
        message.extend((inos.len() as u32).to_ne_bytes());
        message.extend([0; 12]);
        message.extend(inos.iter().flat_map(|ino| ino.0.to_ne_bytes()));
        nix::unistd::write(&self.device, &message)
    }

    /// Waits until the FORGETs that the notices caused have been read.
    fn await_drained(&self) {
        for _ in 0..MAX_DRAIN_POLLS {
            let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
            if poll(&mut device, PollTimeout::ZERO) != Ok(1) || device[0].revents() != Some(PollFlags::POLLIN) {
                return;
            }
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}
