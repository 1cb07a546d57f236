//! Calls that have no safe wrapper. All unsafe code of the crate is here.
#![allow(unsafe_code)]

pub(crate) mod extents;
pub(crate) mod inode_flags;
mod ram;
mod read_queue;
mod statfs_probe;

use std::ffi::{CStr, CString};
use std::fs::File;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{io, ptr, thread};

use memmap2::{MmapMut, UncheckedAdvice};
use nix::NixPath;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::unistd::{ForkResult, Pid};
pub(crate) use ram::ram_bytes;
pub(crate) use read_queue::{Destination, ReadQueue};
pub(crate) use statfs_probe::StatfsProbe;

/// Lets the kernel take the whole pages within `range` of an anonymous `map` when it is short of memory.
///
/// A page that it takes reads as zeros. Call [`touch_page`] on each before borrowing its bytes again.
pub(crate) fn advise_free(map: &mut MmapMut, range: Range<usize>) {
    assert!(range.end <= map.len(), "the range lies outside the mapping");
    // The kernel rounds outward, which would put the neighbours' bytes at risk on machines with large pages.
    let (start, end) = (range.start.next_multiple_of(page_bytes()), range.end - range.end % page_bytes());
    if start < end {
        // SAFETY: the range is inside the mapping, no byte of which is borrowed now; later borrows follow `touch_page`.
        // A failure only means that the pages stay.
        let _ = unsafe { map.unchecked_advise_range(UncheckedAdvice::Free, start, end - start) };
    }
}

/// Takes a page back from [`advise_free`], and returns the `u64` at `offset`: zero if the kernel took the page first.
pub(crate) fn touch_page(map: &mut MmapMut, offset: usize) -> u64 {
    let word = map[offset..offset + size_of::<u64>()].as_mut_ptr().cast::<AtomicU64>();
    assert!(word.is_aligned(), "the offset is not a multiple of 8");
    // SAFETY: the word is inside the mapping, aligned, and borrowed by nothing else.
    let word = unsafe { &*word };
    // Given a literal zero the compiler emits a mere load, which would not dirty the page.
    word.fetch_add(std::hint::black_box(0), Ordering::SeqCst)
}

/// The size of a page of memory.
pub(crate) fn page_bytes() -> usize {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Makes glibc give freed memory back, so that the daemon's resident size follows what it uses.
pub(crate) fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in [
        // Every arena keeps free memory of its own.
        (libc::M_ARENA_MAX, 2),
        // Left alone, this rises to 32 MiB. Buffers of 1 MiB stay below it, so reusing them costs no page faults.
        (libc::M_MMAP_THRESHOLD, 2 << 20),
        (libc::M_TRIM_THRESHOLD, 4 << 20),
    ] {
        // SAFETY: the call takes no pointer.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Gives the process huge pages only where it asks for them. Before Linux 6.18 it gets none.
pub(crate) fn limit_huge_pages() {
    const EXCEPT_ADVISED: libc::c_ulong = 1 << 1;
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes no pointer.
    let disable =
        |flags: libc::c_ulong| unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, flags, unused, unused) } == 0;
    _ = disable(EXCEPT_ADVISED) || disable(0);
}

/// Whether the process has not been denied all huge pages.
pub(crate) fn may_have_huge_pages() -> bool {
    let unused: libc::c_ulong = 0;
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_GET_THP_DISABLE, unused, unused, unused, unused) != 1 }
}

/// Keeps the memory reclaim of this thread, and of those that it starts, from waiting for any filesystem.
///
/// It takes `CAP_SYS_RESOURCE`.
pub(crate) fn set_io_flusher() -> nix::Result<()> {
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) }).map(drop)
}

/// Forks. Every other thread must have been joined.
pub(crate) fn fork() -> nix::Result<ForkResult> {
    // The kernel lists a thread for a moment after it has been joined.
    let deadline = Instant::now() + Duration::from_secs(10);
    while std::fs::read_dir("/proc/self/task").map_or(1, Iterator::count) > 1 {
        assert!(Instant::now() < deadline, "cannot fork while threads run");
        thread::sleep(Duration::from_millis(1));
    }
    // SAFETY: with one thread, no lock is held and no state is half changed in the child.
    unsafe { nix::unistd::fork() }
}

/// Closes all descriptors but the standard three. The process must not have opened one itself.
pub(crate) fn close_inherited_descriptors() {
    // SAFETY: nothing in the process owns the descriptors that it inherited. If the call is refused, they stay open.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// Starts a thread that shares no descriptors with the process. `body` must use only those that it opens.
pub(crate) fn spawn_without_descriptors(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let isolated = || {
        // SAFETY: the descriptors are closed for this new thread alone, which uses none of them.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        body();
    };
    thread::Builder::new().name(name.into()).spawn(isolated).map(drop)
}

/// Moves `descriptor` to a new thread that has no others. `body` must use no other.
///
/// It lacks even the standard three, which would keep the pipes of a daemon's caller open.
pub(crate) fn spawn_with_only(
    name: &str,
    descriptor: OwnedFd,
    body: impl FnOnce(OwnedFd) + Send + 'static,
) -> io::Result<()> {
    let (number, (report, reported)) = (descriptor.as_raw_fd(), crossbeam_channel::bounded(1));
    thread::Builder::new().name(name.into()).spawn(move || {
        // SAFETY: once the first call has given this thread a copy of the table, it closes only its own copies, of
        // which it uses none. The copy of `number` then has no other owner; without a copy, the caller gives it up.
        let (is_copied, descriptor) = unsafe {
            let is_copied = libc::syscall(libc::SYS_close_range, number + 1, u32::MAX, libc::CLOSE_RANGE_UNSHARE) == 0;
            if is_copied && number > 0 {
                libc::syscall(libc::SYS_close_range, 0, number - 1, 0);
            }
            (is_copied, OwnedFd::from_raw_fd(number))
        };
        _ = report.send(is_copied);
        body(descriptor);
    })?;
    // Where the call is forbidden, the thread shares the table, and now owns the one descriptor in it.
    if reported.recv() != Ok(true) {
        std::mem::forget(descriptor);
    }
    Ok(())
}

/// Makes a `statfs` of the filesystem with the device number 0:`minor`, even if it is mounted nowhere.
///
/// It fails with `EINVAL` if there is none, and with `ENOSYS` on architectures that lack the call.
pub(crate) fn statfs_by_device(minor: u32) -> nix::Result<()> {
    #[cfg(target_arch = "x86_64")]
    {
        let mut space = [0_u64; 8];
        // SAFETY: `space` is larger than the kernel's `struct ustat`.
        Errno::result(unsafe { libc::syscall(libc::SYS_ustat, libc::makedev(0, minor), space.as_mut_ptr()) }).map(drop)
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        _ = minor;
        Err(Errno::ENOSYS)
    }
}

/// Has children that end wait to be reaped, even if the process was started with `SIGCHLD` ignored.
pub(crate) fn keep_exit_statuses() {
    // SAFETY: the default action is no handler.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// Whether the process ignores `signal`, as it does `SIGHUP` under `nohup`.
pub(crate) fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::uninit();
    // SAFETY: a null new action changes nothing, and the old one is read only after the call has filled it in.
    unsafe {
        libc::sigaction(signal as i32, ptr::null(), action.as_mut_ptr()) == 0
            && (*action.as_ptr()).sa_sigaction == libc::SIG_IGN
    }
}

/// Gives a thread the policy `SCHED_IDLE`, or else the ordinary one. Its niceness stays.
pub(crate) fn set_idle_policy(thread: Pid, is_idle: bool) -> nix::Result<()> {
    let (policy, priority): (_, libc::c_int) = (if is_idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER }, 0);
    // SAFETY: the kernel's `sched_param` is one `int`, which it only reads.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_setscheduler, thread.as_raw(), policy, &raw const priority) })
        .map(drop)
}

/// Whether this thread has the ordinary policy, and could get it back from `SCHED_IDLE`. If not, it may be left idle.
pub(crate) fn may_leave_idle_policy() -> bool {
    let own = Pid::from_raw(0);
    // SAFETY: the call takes no pointer.
    let is_ordinary =
        unsafe { libc::syscall(libc::SYS_sched_getscheduler, own.as_raw()) } == libc::c_long::from(libc::SCHED_OTHER);
    is_ordinary && set_idle_policy(own, true).and_then(|()| set_idle_policy(own, false)).is_ok()
}

/// Reads an extended attribute of an open file into `value`, and returns its length.
pub(crate) fn read_attribute(file: &File, name: &CStr, value: &mut [u8]) -> io::Result<usize> {
    // SAFETY: the name ends in NUL, and `value` has the length given.
    let len = unsafe { libc::fgetxattr(file.as_raw_fd(), name.as_ptr(), value.as_mut_ptr().cast(), value.len()) };
    usize::try_from(len).map_err(|_| io::Error::last_os_error())
}

/// Sets an extended attribute of an open file.
pub(crate) fn write_attribute(file: &File, name: &CStr, value: &[u8]) -> io::Result<()> {
    // SAFETY: the name ends in NUL, and `value` has the length given.
    let outcome = unsafe { libc::fsetxattr(file.as_raw_fd(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0) };
    Ok(Errno::result(outcome).map(drop)?)
}

/// A new filesystem that is attached nowhere. Unless it is attached, it ends when this is dropped.
pub(crate) struct DetachedMount(OwnedFd);

impl DetachedMount {
    /// `values` and `flags` are the filesystem's options, and `attributes` are `MOUNT_ATTR_*`.
    pub(crate) fn new(kind: &CStr, values: &[(&str, String)], flags: &[&str], attributes: u64) -> io::Result<Self> {
        const SET_FLAG: u32 = 0;
        const SET_STRING: u32 = 1;
        const CREATE: u32 = 6;
        // SAFETY: the name ends in NUL, and the call returns a new descriptor.
        let context = unsafe { own(libc::syscall(libc::SYS_fsopen, kind.as_ptr(), libc::FSOPEN_CLOEXEC)) }?;
        let configure = |command: u32, key: Option<&str>, value: Option<&str>| {
            let texts = [key.map(CString::new).transpose()?, value.map(CString::new).transpose()?];
            let [key, value] = texts.each_ref().map(|text| text.as_deref().map_or(ptr::null(), CStr::as_ptr));
            // SAFETY: each pointer is null, or to a string that ends in NUL and outlives the call.
            let status = unsafe { libc::syscall(libc::SYS_fsconfig, context.as_raw_fd(), command, key, value, 0) };
            io::Result::Ok(Errno::result(status).map(drop)?)
        };
        values.iter().try_for_each(|(key, value)| configure(SET_STRING, Some(key), Some(value)))?;
        flags.iter().try_for_each(|key| configure(SET_FLAG, Some(key), None))?;
        configure(CREATE, None, None)?;
        // SAFETY: the call takes no pointer, and returns a new descriptor.
        unsafe { own(libc::syscall(libc::SYS_fsmount, context.as_raw_fd(), libc::FSMOUNT_CLOEXEC, attributes as u32)) }
            .map(Self)
    }

    /// The minor device number. The filesystem is not asked.
    pub(crate) fn minor(&self) -> io::Result<u32> {
        let (mut status, flags) =
            (MaybeUninit::<libc::statx>::zeroed(), libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC);
        // SAFETY: the path ends in NUL, and `status` is a `statx`, for which any bytes are valid.
        unsafe {
            Errno::result(libc::statx(self.0.as_raw_fd(), c"".as_ptr(), flags, 0, status.as_mut_ptr()))?;
            Ok(status.assume_init().stx_dev_minor)
        }
    }

    pub(crate) fn attach(self, path: &Path) -> io::Result<()> {
        let (from, flags) = (self.0.as_raw_fd(), libc::MOVE_MOUNT_F_EMPTY_PATH);
        let status = path.with_nix_path(|to| {
            // SAFETY: both paths end in NUL.
            unsafe { libc::syscall(libc::SYS_move_mount, from, c"".as_ptr(), libc::AT_FDCWD, to.as_ptr(), flags) }
        })?;
        Ok(Errno::result(status).map(drop)?)
    }
}

impl AsFd for DetachedMount {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// # Safety
///
/// `returned` is -1, or a descriptor that nothing else owns.
unsafe fn own(returned: libc::c_long) -> io::Result<OwnedFd> {
    // SAFETY: the caller promises it.
    Ok(Errno::result(returned).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor as i32) })?)
}
