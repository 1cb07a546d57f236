//! The thread that has the kernel drop names.
//!
//! Dropping a name waits for the lock of its directory, and not even SIGKILL ends that wait. The holder of the lock may
//! in turn be waiting for the daemon, so this thread can outlive a killed daemon, with every descriptor that it has.
//! It therefore does nothing else, and has only the device: the store's lock is released whatever becomes of it.

use std::io;
use std::os::fd::OwnedFd;

use crossbeam_channel::{Sender, bounded};

use super::notifications;
use crate::store::ids::Ino;
use crate::sys;

/// Names, each with its directory.
type Names = Vec<(Ino, Vec<u8>)>;

pub(super) struct NameDropper(Sender<(Names, Sender<()>)>);

impl NameDropper {
    pub(super) fn start(device: OwnedFd) -> io::Result<Self> {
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
    pub(super) fn drop_names(&self, names: impl IntoIterator<Item = (Ino, impl AsRef<[u8]>)>) {
        let names: Names = names.into_iter().map(|(parent, name)| (parent, name.as_ref().to_vec())).collect();
        let (done, finished) = bounded(1);
        if !names.is_empty() && self.0.send((names, done)).is_ok() {
            _ = finished.recv();
        }
    }
}
