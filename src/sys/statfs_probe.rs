//! Asking a filesystem that may never answer.

use std::ffi::CString;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};

/// The child's exit status is an errno, or else one of these.
const HAS_BLOCKS: i32 = 0;
const HAS_NO_BLOCKS: i32 = 255;
const MAX_REAP_POLLS: usize = 200;

/// A `statfs` made by a child process. A thread would not do: once a FUSE daemon has read a request, nothing ends the
/// thread that waits for the reply, and its process could not exit.
pub(crate) struct StatfsProbe {
    /// Absent once it has been reaped.
    child: Option<Pid>,
}

impl StatfsProbe {
    pub(crate) fn start(path: &Path) -> io::Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let mut space = MaybeUninit::<libc::statfs>::zeroed();
        // SAFETY: the child makes only system calls, so it needs no lock that another thread may have held. The path
        // ends in NUL, and any bytes are a valid `statfs`.
        unsafe {
            if let ForkResult::Parent { child } = nix::unistd::fork()? {
                return Ok(Self { child: Some(child) });
            }
            // Whoever reads the parent's output must not have to wait for this process too.
            libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0);
            libc::_exit(match libc::statfs(path.as_ptr(), space.as_mut_ptr()) {
                0 if space.assume_init().f_blocks == 0 => HAS_NO_BLOCKS,
                0 => HAS_BLOCKS,
                _ => Errno::last_raw(),
            })
        }
    }

    /// Once the filesystem has answered: whether it has any blocks.
    pub(crate) fn answer(&mut self) -> Option<nix::Result<bool>> {
        let answer = match waitpid(self.child?, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::StillAlive) => return None,
            Ok(WaitStatus::Exited(_, HAS_BLOCKS)) => Ok(true),
            Ok(WaitStatus::Exited(_, HAS_NO_BLOCKS)) => Ok(false),
            Ok(WaitStatus::Exited(_, errno)) => Err(Errno::from_raw(errno)),
            Ok(_) => Err(Errno::EINTR),
            Err(errno) => Err(errno),
        };
        self.child = None;
        Some(answer)
    }
}

impl Drop for StatfsProbe {
    /// The child keeps the mount busy, so it is given a moment to die.
    fn drop(&mut self) {
        let Some(child) = self.child else { return };
        _ = kill(child, Signal::SIGKILL);
        for _ in 0..MAX_REAP_POLLS {
            if self.answer().is_some() {
                return;
            }
            sleep(Duration::from_millis(1));
        }
    }
}
