//! Asking a filesystem which parts of a file have space on its disk.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

/// `struct fiemap`, without the extents that follow it.
#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Default)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
struct Request(Header, Extent);

const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<Header>(b'f' as u32, 11);
const FIEMAP_EXTENT_SHARED: u32 = 0x2000;

/// Whether all of `range` has space that no other file shares. Unlike `SEEK_HOLE`, this counts preallocated space.
pub(crate) fn is_allocated(file: &File, mut range: Range<u64>) -> io::Result<bool> {
    while !range.is_empty() {
        let length = range.end - range.start;
        let header = Header { start: range.start, length, extent_count: 1, ..Header::default() };
        let mut request = Request(header, Extent::default());
        // SAFETY: the request has the kernel's layout, and room for the one extent that it asks for.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut request) })?;
        let Request(header, extent) = request;
        let found = extent.logical..extent.logical + extent.length;
        if header.mapped_extents == 0 || !found.contains(&range.start) || extent.flags & FIEMAP_EXTENT_SHARED != 0 {
            return Ok(false);
        }
        range.start = found.end;
    }
    Ok(true)
}
