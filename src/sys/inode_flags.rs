//! The flags of a file that `lsattr` shows and `chattr` sets.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

/// `FS_COMPR_FL`, which `chattr` calls `c`.
pub(crate) const COMPRESS: libc::c_int = 0x4;
/// `FS_NOCOW_FL`, which `chattr` calls `C`.
pub(crate) const NO_COPY_ON_WRITE: libc::c_int = 0x80_0000;

pub(crate) fn get(file: &File) -> io::Result<libc::c_int> {
    let mut flags: libc::c_int = 0;
    // SAFETY: the kernel writes one `int`, although the request's number is made from the size of a `long`.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETFLAGS, &raw mut flags) })?;
    Ok(flags)
}

pub(crate) fn set(file: &File, flags: libc::c_int) -> io::Result<()> {
    // SAFETY: the kernel reads one `int`.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_SETFLAGS, &raw const flags) })?;
    Ok(())
}
