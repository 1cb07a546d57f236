//! Mounts that only one test sees, so that it can alter the system without altering the machine.

use std::path::{Path, PathBuf};
use std::{fs, panic, thread};

use nix::mount::{MntFlags, MsFlags, mount, umount2};

use super::place::mount_table;
use crate::support::sys;

const NONE: Option<&str> = None;

/// Proof that this thread has a mount namespace of its own.
pub struct Namespace(());

impl Namespace {
    pub fn run(body: impl FnOnce(&Self) + Send) {
        let isolated = || {
            sys::unshare_mounts().expect("cannot make a mount namespace; tests/run runs the tests as root");
            mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
            // These copies of other tests' mounts would keep their daemons from seeing an unmount.
            for fields in mount_table().iter().filter(|fields| fields[2] == "fuse.hashcachefs") {
                let _ = umount2(fields[1].replace(r"\040", " ").as_str(), MntFlags::MNT_DETACH);
            }
            body(&Self(()));
        };
        thread::scope(|scope| scope.spawn(isolated).join()).unwrap_or_else(|cause| panic::resume_unwind(cause));
    }

    pub fn tmpfs(&self, path: PathBuf, size: &str) -> Attached {
        fs::create_dir(&path).unwrap();
        mount(Some("tmpfs"), &path, Some("tmpfs"), MsFlags::empty(), Some(format!("size={size}").as_str())).unwrap();
        Attached(path)
    }

    /// Shows `source` at `path`, which must exist.
    pub fn bind(&self, source: impl AsRef<Path>, path: impl Into<PathBuf>) -> Attached {
        let path = path.into();
        mount(Some(source.as_ref()), &path, NONE, MsFlags::MS_BIND, NONE).unwrap();
        Attached(path)
    }
}

/// A mount that is detached when this is dropped.
#[must_use]
pub struct Attached(pub PathBuf);

impl Drop for Attached {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}
