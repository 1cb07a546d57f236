//! What a daemon asks of its own mount and of its connection.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::connection::Connection;
use super::table::MountEntry;
use crate::fuse::protocol::notifications;
use crate::store::ids::Ino;
use crate::sys;

pub(crate) const STATS_FILE: &str = ".hashcache/stats";
pub(crate) const CONTROL_FILE: &str = ".hashcache/control";
const ANSWER_WAIT: Duration = Duration::from_secs(60);
/// Time for an unmount that has ended the connection to remove its controls too.
const TEARDOWN_WAIT: Duration = Duration::from_millis(500);
/// The kernel refuses a read with less room than the largest request that fuser may have agreed to.
const REQUEST_BYTES: usize = (16 << 20) + 4096;

pub(super) fn read_stats(mountpoint: &Path) -> io::Result<()> {
    let path = mountpoint.join(STATS_FILE);
    as_client(move || fs::read(path).map(drop))
}

pub(super) fn sync(mountpoint: &Path) -> io::Result<()> {
    let path = mountpoint.join(CONTROL_FILE);
    as_client(move || File::options().write(true).open(path)?.write_all(b"sync\n"))
}

/// Not even SIGKILL ends a thread that waits for a reply. If that thread kept the device open, a daemon killed just
/// then would leave a mount that hangs for ever.
fn as_client(request: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
    let (sender, answer) = crossbeam_channel::bounded(1);
    sys::spawn_without_descriptors("probe", move || drop(sender.send(request())))?;
    answer.recv_timeout(ANSWER_WAIT).unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
}

/// Whether the connection has ended, for whatever reason.
pub(super) fn has_ended(device: &File) -> bool {
    poll(&mut [PollFd::new(device.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

/// Whether the connection has ended because the kernel let go of the filesystem.
pub(super) fn is_unmounted(mut device: &File) -> bool {
    // A read of a live connection would block, or swallow a request.
    has_ended(device)
        // After `umount --force --lazy` the root's inode shows that files are still open.
        && notifications::has_inode(device, Ino::ROOT) != Some(true)
        && device.read(&mut vec![0; REQUEST_BYTES]).is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
}

/// Whether open files keep the filesystem alive although its connection has ended, as after `umount --force --lazy`.
/// Newer kernels refuse notifications on such a connection, so `is_unmounted` cannot tell.
pub(super) fn lingers(entry: &MountEntry, connection: Option<&Connection>) -> bool {
    if connection.is_some_and(|connection| !connection.exists()) {
        return false;
    }
    match entry.minor().map(sys::statfs_by_device) {
        Some(Err(Errno::ENOTCONN)) => true,
        Some(Ok(()) | Err(Errno::EINVAL)) | None => false,
        Some(Err(_)) => connection.is_some_and(|connection| {
            std::thread::sleep(TEARDOWN_WAIT);
            connection.exists()
        }),
    }
}
