//! System calls that have no safe wrapper. All unsafe code of the tests is here.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{panic, ptr, thread};

use memmap2::MmapMut;
use nix::errno::Errno;

/// The most that Linux passes for a value or a list of attributes.
const XATTR_MAX_BYTES: usize = 64 << 10;

fn c_path(path: impl AsRef<Path>) -> CString {
    CString::new(path.as_ref().as_os_str().as_bytes()).unwrap()
}

pub fn set_xattr(path: impl AsRef<Path>, name: &str, value: impl AsRef<[u8]>) -> nix::Result<()> {
    set_xattr_with(path, name, value, 0)
}

/// `flags` is `XATTR_CREATE`, `XATTR_REPLACE` or 0.
pub fn set_xattr_with(path: impl AsRef<Path>, name: &str, value: impl AsRef<[u8]>, flags: i32) -> nix::Result<()> {
    let (path, name, value) = (c_path(path), c_path(name), value.as_ref());
    // SAFETY: both strings end in NUL, and `value` has the length given.
    let result = unsafe { libc::setxattr(path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), flags) };
    Errno::result(result).map(drop)
}

pub fn get_xattr(path: impl AsRef<Path>, name: &str) -> nix::Result<Vec<u8>> {
    let mut value = vec![0; XATTR_MAX_BYTES];
    let len = get_xattr_into(path, name, &mut value)?;
    value.truncate(len);
    Ok(value)
}

/// Returns the length of the value. An empty buffer asks for that alone.
pub fn get_xattr_into(path: impl AsRef<Path>, name: &str, buffer: &mut [u8]) -> nix::Result<usize> {
    let (path, name) = (c_path(path), c_path(name));
    // SAFETY: both strings end in NUL, and `buffer` has the length given.
    let len = unsafe { libc::getxattr(path.as_ptr(), name.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len()) };
    Errno::result(len).map(|len| len as usize)
}

/// The sorted names of a file's attributes.
pub fn list_xattrs(path: impl AsRef<Path>) -> nix::Result<Vec<String>> {
    let (path, mut list) = (c_path(path), vec![0_u8; XATTR_MAX_BYTES]);
    // SAFETY: the path ends in NUL, and `list` has the length given.
    let len = Errno::result(unsafe { libc::listxattr(path.as_ptr(), list.as_mut_ptr().cast(), list.len()) })?;
    let mut names: Vec<_> = str::from_utf8(&list[..len as usize]).unwrap().split_terminator('\0').collect();
    names.sort_unstable();
    Ok(names.into_iter().map(String::from).collect())
}

pub fn remove_xattr(path: impl AsRef<Path>, name: &str) -> nix::Result<()> {
    let (path, name) = (c_path(path), c_path(name));
    // SAFETY: both strings end in NUL.
    Errno::result(unsafe { libc::removexattr(path.as_ptr(), name.as_ptr()) }).map(drop)
}

/// An entry of a directory, as the kernel gave it.
#[derive(Debug)]
pub struct Entry {
    pub name: String,
    pub inode: u64,
    /// Seeking the directory here continues the listing after this entry.
    pub next_offset: u64,
    /// A `DT_` constant.
    pub kind: u8,
}

/// The next few entries, including the `.` and `..` that `read_dir` hides. None are left when it returns none.
pub fn next_entries(directory: &File) -> Vec<Entry> {
    let mut buffer = [0_u8; 1024];
    // SAFETY: `buffer` has the length given.
    let len = unsafe { libc::syscall(libc::SYS_getdents64, directory.as_raw_fd(), buffer.as_mut_ptr(), buffer.len()) };
    let mut rest = &buffer[..Errno::result(len).unwrap() as usize];
    let mut entries = Vec::new();
    while !rest.is_empty() {
        entries.push(Entry {
            inode: u64::from_ne_bytes(rest[..8].try_into().unwrap()),
            next_offset: u64::from_ne_bytes(rest[8..16].try_into().unwrap()),
            kind: rest[18],
            name: CStr::from_bytes_until_nul(&rest[19..]).unwrap().to_str().unwrap().to_owned(),
        });
        rest = &rest[usize::from(u16::from_ne_bytes([rest[16], rest[17]]))..];
    }
    entries
}

/// A shared, writable mapping of the whole file.
pub fn map_shared(file: &File) -> MmapMut {
    // SAFETY: the file belongs to one test, which neither shortens it nor writes to it while borrowing the mapping.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

/// Copies the first `len` bytes of `from` with `sendfile`.
pub fn send_file(from: &File, to: &impl AsRawFd, len: u64) {
    let mut offset: libc::off_t = 0;
    while (offset as u64) < len {
        let left = (len - offset as u64) as usize;
        // SAFETY: `offset` outlives the call.
        let sent = unsafe { libc::sendfile(to.as_raw_fd(), from.as_raw_fd(), &raw mut offset, left) };
        assert_ne!(Errno::result(sent).unwrap(), 0, "the file ends at byte {offset} of {len}");
    }
}

/// Runs `body` on a thread whose user and only group are `id`, without privileges.
pub fn as_user<T: Send>(id: u32, body: impl FnOnce() -> T + Send) -> T {
    let switched = || {
        // SAFETY: an empty list of groups is not read, and the rest are integers. The raw calls change this thread
        // alone, whereas the C library's would change every test's.
        let results = unsafe {
            [
                libc::syscall(libc::SYS_setgroups, 0, ptr::null::<libc::gid_t>()),
                libc::syscall(libc::SYS_setresgid, id, id, id),
                libc::syscall(libc::SYS_setresuid, id, id, id),
            ]
        };
        assert_eq!(results, [0; 3], "cannot become user {id}");
        body()
    };
    thread::scope(|scope| scope.spawn(switched).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Gives this thread, and those it starts, a descriptor table of their own. Otherwise a child of any other test would
/// hold this test's files open between its fork and its exec, which keeps mounts busy and files from being evicted.
/// Mounting does this; a test that opens files or starts programs before it mounts must call it first.
pub fn isolate_descriptors() {
    thread_local!(static ISOLATED: Cell<bool> = const { Cell::new(false) });
    if !ISOLATED.replace(true) {
        // SAFETY: every open descriptor is copied under its number, and tests pass none to each other.
        Errno::result(unsafe { libc::unshare(libc::CLONE_FILES) }).expect("cannot unshare the descriptor table");
    }
}

/// A copy of a descriptor of the process `pid`.
pub fn copy_descriptor(pid: u32, number: i32) -> File {
    use std::os::fd::FromRawFd;
    // SAFETY: the calls take no pointer, and each returns a new descriptor.
    unsafe {
        let own = |returned| File::from_raw_fd(Errno::result(returned).unwrap() as i32);
        let process = own(libc::syscall(libc::SYS_pidfd_open, pid, 0));
        own(libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), number, 0))
    }
}

/// Moves this thread to a new network namespace.
pub(super) fn unshare_network() -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::unshare(libc::CLONE_NEWNET) }).map(drop)
}

/// Moves this thread to the network namespace that `namespace` is open on.
pub(super) fn enter_network(namespace: &File) -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) }).map(drop)
}

/// Moves this thread to a copy of its mount namespace.
pub fn unshare_mounts() -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::unshare(libc::CLONE_NEWNS) }).map(drop)
}
