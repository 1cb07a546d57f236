//! Direct reads that no thread waits for, through Linux's `io_submit`. Containers often forbid `io_uring`, but not this.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;

const READ: u16 = 0;
const SIGNALS_DESCRIPTOR: u32 = 1;
const REAPED_AT_ONCE: usize = 16;

/// `struct iocb`.
#[repr(C)]
#[derive(Default)]
struct Submission {
    data: u64,
    /// The key and the flags of the read, in the machine's byte order.
    read_flags: u64,
    opcode: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len_bytes: u64,
    offset: u64,
    reserved: u64,
    flags: u32,
    signalled: u32,
}

/// `struct io_event`.
#[repr(C)]
#[derive(Default, Clone, Copy)]
struct Event {
    data: u64,
    submission: u64,
    results: [i64; 2],
}

/// What a read fills, and whatever else belongs to it.
pub(crate) trait Destination: Send {
    /// The same bytes at each call. They lie on the heap, and belong to `self` alone.
    fn bytes(&mut self) -> &mut [u8];
}

pub(crate) struct ReadQueue<D> {
    context: libc::c_ulong,
    destinations: PhantomData<fn(D) -> D>,
}

impl<D: Destination> ReadQueue<D> {
    pub(crate) fn new(depth: usize) -> io::Result<Self> {
        let mut context = 0;
        // SAFETY: the call writes one `unsigned long`, which must start as zero.
        Errno::result(unsafe { libc::syscall(libc::SYS_io_setup, depth, &raw mut context) })?;
        Ok(Self { context, destinations: PhantomData })
    }

    /// Starts a read, unless that would block. The eventfd `done` is signalled at its end.
    pub(crate) fn submit(&self, (file, offset): (BorrowedFd<'_>, u64), done: BorrowedFd<'_>, to: D) -> Result<(), D> {
        let to = Box::into_raw(Box::new(to));
        // SAFETY: it was just allocated, and nothing else points to it.
        let bytes = unsafe { &mut *to }.bytes();
        let mut submission = Submission {
            data: to.expose_provenance() as u64,
            read_flags: (libc::RWF_NOWAIT as u64) << 32,
            opcode: READ,
            descriptor: file.as_raw_fd() as u32,
            buffer: bytes.as_mut_ptr().expose_provenance() as u64,
            len_bytes: bytes.len() as u64,
            offset,
            flags: SIGNALS_DESCRIPTOR,
            signalled: done.as_raw_fd() as u32,
            ..Submission::default()
        };
        let list = [&raw mut submission];
        // SAFETY: the kernel copies the submission during the call. The bytes are left alone until `reap` has its event.
        if unsafe { libc::syscall(libc::SYS_io_submit, self.context, list.len(), list.as_ptr()) } == 1 {
            return Ok(());
        }
        // SAFETY: the kernel has refused it, so no event will lead to it.
        Err(*unsafe { Box::from_raw(to) })
    }

    /// Hands over the reads that have ended, each with whether it filled its bytes. It does not wait.
    pub(crate) fn reap(&self, mut each: impl FnMut(D, bool)) {
        let mut events = [Event::default(); REAPED_AT_ONCE];
        loop {
            // SAFETY: `events` has room for as many as are asked for. With a minimum of none, no time limit is needed.
            let count = unsafe {
                let (none, no_limit) = (0_usize, std::ptr::null::<libc::timespec>());
                libc::syscall(libc::SYS_io_getevents, self.context, none, events.len(), events.as_mut_ptr(), no_limit)
            };
            for event in &events[..count.max(0) as usize] {
                // SAFETY: `submit` gave up this box, the kernel has finished with it, and each event comes once.
                let mut to = *unsafe { Box::from_raw(std::ptr::with_exposed_provenance_mut::<D>(event.data as usize)) };
                let is_whole = event.results[0] == to.bytes().len() as i64;
                each(to, is_whole);
            }
            if count < REAPED_AT_ONCE as libc::c_long {
                return;
            }
        }
    }
}

/// Waits for the reads under way. Their destinations are leaked.
impl<D> Drop for ReadQueue<D> {
    fn drop(&mut self) {
        // SAFETY: the call takes no pointer.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.context) };
    }
}
