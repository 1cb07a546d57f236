//! Telling a slow daemon from a dead one, without waiting for ever on either.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;

use super::table::MountEntry;
use crate::error::{Error, Result};
use crate::fuse::control::DIRECTORY_NAME;
use crate::store::volume::Volume;
use crate::sys::StatfsProbe;
use crate::waiting::{ANSWER_WAIT, Wait};

/// How long a mount is silent before its daemon is looked for, and the time between two looks.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// The limit for work such as a large purge, by a daemon that answers other requests meanwhile.
const WORK_WAIT: Duration = Duration::from_secs(3600);
const WORK_CHECK_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Health {
    Serving,
    /// The daemon is gone, and requests fail.
    Dead,
    /// The daemon is gone, but the kernel may not have ended the connection, in which case requests wait for ever.
    Hung,
}

impl MountEntry {
    /// Fails if the daemon lives but does not answer.
    pub(crate) fn health(&self) -> Result<Health> {
        self.health_at(&self.mountpoint)
    }

    /// Runs `work`, which uses the mount, and gives up if the daemon stops answering.
    pub(crate) fn ask<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let path = self.mountpoint.display();
        // On a dead mount the work fails by itself, and its caller explains that.
        let check = || match self.health_at(&self.mountpoint.join(DIRECTORY_NAME))? {
            Health::Serving | Health::Dead => Ok(()),
            Health::Hung => {
                Err(Error::new(libc::ENOTCONN, format!("the daemon of {path} is gone; run `hashcachefs mount` again")))
            }
        };
        check()?;
        let mut next_check = WORK_CHECK_INTERVAL;
        let wait = Wait::new(format_args!("the daemon of {path} to finish"), WORK_WAIT);
        wait.run_checking("it carries on, and its log may say what is slow", work, |wait| {
            if wait.elapsed() >= next_check {
                check()?;
                next_check = wait.elapsed() + WORK_CHECK_INTERVAL;
            }
            Ok(())
        })
    }

    fn health_at(&self, path: &Path) -> Result<Health> {
        let mut probe = StatfsProbe::start(path).map_err(|error| Error::io("cannot start a process", &error))?;
        let mut wait = Wait::new(format_args!("the daemon of {} to answer", self.mountpoint.display()), ANSWER_WAIT);
        let mut next_look = LOOK_INTERVAL;
        while wait.pause() {
            match probe.answer() {
                Some(Err(Errno::ENOTCONN | Errno::ECONNABORTED)) => return Ok(Health::Dead),
                // For another user's private mount the kernel answers with zeros, and does not ask the daemon.
                Some(Ok(false)) if self.has_lost_daemon() => return Ok(Health::Hung),
                Some(_) => return Ok(Health::Serving),
                None if wait.elapsed() < next_look => {}
                None if self.has_lost_daemon() => return Ok(Health::Hung),
                None => next_look = wait.elapsed() + LOOK_INTERVAL,
            }
        }
        let pid = Daemon::serving(self).map_or("PID".to_owned(), |daemon| daemon.pid());
        Err(wait.failure(&format!(
            "if it is stopped, run `kill -CONT {pid}`; otherwise check its disk, or run `kill -9 {pid}` and mount again"
        )))
    }

    /// Silence does not show that a daemon is gone: a live one holds the lock of its store, however slow it is.
    fn has_lost_daemon(&self) -> bool {
        let store = self.store();
        let is_unlocked = matches!(Volume::is_in_use(&store), Ok(false));
        // Another file may have taken the name of a live daemon's store, so the daemon is looked for as well.
        (is_unlocked || store.iter().any(Daemon::has_died_holding)) && Daemon::serving(self).is_none()
    }
}

const PROGRAM: &str = "hashcachefs";

/// The name of a daemon's session thread, which says what mount it serves.
pub(super) fn session_thread_name(entry: &MountEntry) -> String {
    format!("session:{}", entry.minor().unwrap_or_default())
}

/// A daemon's directory in `/proc`, which hides those of other PID namespaces and may hide those of other users.
pub(super) struct Daemon(PathBuf);

impl Daemon {
    fn all() -> impl Iterator<Item = Self> {
        children(Path::new("/proc")).filter(|process| is_named(process, PROGRAM)).map(Self)
    }

    /// The daemon that serves `entry`, even if it is stopped.
    pub(super) fn serving(entry: &MountEntry) -> Option<Self> {
        let name = session_thread_name(entry);
        Self::all().find(|daemon| daemon.threads().any(|thread| is_named(&thread, &name)))
    }

    /// Whether a daemon has been killed, but has a thread left that keeps the file `path` open.
    pub(super) fn has_died_holding(path: &Path) -> bool {
        let holds = |thread: PathBuf| {
            children(&thread.join("fd")).any(|descriptor| fs::read_link(descriptor).is_ok_and(|file| file == path))
        };
        Self::all().any(|daemon| daemon.is_zombie() && daemon.threads().any(holds))
    }

    /// Whether all of its threads have ended, and so all of its files are closed.
    pub(super) fn has_exited(&self) -> bool {
        !self.0.exists() || self.is_zombie() && self.threads().count() <= 1
    }

    pub(super) fn pid(&self) -> String {
        self.0.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The main thread never ends before the process does.
    fn is_zombie(&self) -> bool {
        fs::read_to_string(self.0.join("status")).is_ok_and(|status| status.contains("\nState:\tZ"))
    }

    fn threads(&self) -> impl Iterator<Item = PathBuf> + use<> {
        children(&self.0.join("task"))
    }
}

fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|child| child.path())
}

fn is_named(task: &Path, name: &str) -> bool {
    fs::read_to_string(task.join("comm")).is_ok_and(|found| found.trim_end() == name)
}
