//! The kernel's controls for the connection of a mount, in the filesystem `fusectl`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;

use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;

use super::table::MountEntry;
use crate::sys::DetachedMount;

const FUSECTL: &str = "/sys/fs/fuse/connections";

/// The files stay with the connection that they were opened on, even if another mount gets its number.
pub(super) struct Connection {
    pub abort_file: File,
    waiting_file: File,
}

impl Connection {
    /// The user who mounted may do this if `fusectl` is mounted in its usual place. Root can do without that.
    pub(super) fn open(entry: &MountEntry) -> io::Result<Self> {
        let number = entry.minor().ok_or(io::ErrorKind::InvalidData)?;
        let open_file = |name: &str, access: OFlag| -> io::Result<File> {
            let (path, flags) = (format!("{number}/{name}"), access | OFlag::O_CLOEXEC);
            if let Ok(file) = open(format!("{FUSECTL}/{path}").as_str(), flags, Mode::empty()) {
                return Ok(file.into());
            }
            let private = DetachedMount::new(c"fusectl", &[], &[], 0)?;
            Ok(openat(&private, path.as_str(), flags, Mode::empty())?.into())
        };
        let abort_file = open_file("abort", OFlag::O_WRONLY)?;
        Ok(Self { abort_file, waiting_file: open_file("waiting", OFlag::O_RDONLY)? })
    }

    /// Fails every request, waiting or yet to come.
    pub(super) fn abort(&self) -> io::Result<()> {
        (&self.abort_file).write_all(b"1")
    }

    /// Whether the filesystem is still mounted or in use anywhere. The files of one that has gone are empty.
    pub(super) fn exists(&self) -> bool {
        // The file cannot be rewound, so it is opened anew.
        let path = format!("/proc/thread-self/fd/{}", self.waiting_file.as_raw_fd());
        fs::read(path).is_ok_and(|count| !count.is_empty())
    }
}
