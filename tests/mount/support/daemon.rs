//! The process that serves a mount, shared by a test and its watchdog.

use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use nix::mount::{MntFlags, umount2};
use parking_lot::Mutex;

use super::expect::wait_for;

pub(super) struct Daemon {
    mountpoint: PathBuf,
    /// The latest process. Signals go through `Child`, which never sends one to an id that may have been reused.
    child: Mutex<Option<Child>>,
}

impl Daemon {
    pub fn new(mountpoint: PathBuf) -> Self {
        Self { mountpoint, child: Mutex::new(None) }
    }

    pub fn spawn(&self, command: &mut Command) {
        assert!(!self.is_running(), "the store is already mounted");
        *self.child.lock() = Some(command.spawn().expect("cannot start the daemon"));
    }

    pub fn pid(&self) -> u32 {
        self.child.lock().as_ref().expect("the daemon was never started").id()
    }

    pub fn is_running(&self) -> bool {
        self.child.lock().as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// How the process ended, or nothing if it does not.
    pub fn wait(&self) -> Option<ExitStatus> {
        wait_for(|| !self.is_running());
        self.child.lock().as_mut()?.try_wait().ok()?
    }

    pub fn kill(&self) {
        if let Some(child) = self.child.lock().as_mut() {
            // Fails only if the process has ended already.
            let _ = child.kill();
        }
    }

    /// Gives up the process, so that another can be started before it has ended.
    pub fn take(&self) -> Child {
        self.child.lock().take().expect("the daemon was never started")
    }

    /// Leaves neither a process nor a mount, whatever state they are in.
    pub fn destroy(&self) {
        self.kill();
        // Forcing aborts the connection, which frees even a daemon that is blocked on its own mount.
        while umount2(&self.mountpoint, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH).is_ok() {}
        self.wait();
    }
}
