//! The daemons that `/proc` shows. It hides those of other PID namespaces, and may hide those of other users.

use std::fs;
use std::path::{Path, PathBuf};

use super::table::MountEntry;

const PROGRAM: &str = "hashcachefs";

/// The name of a daemon's session thread, which says what mount it serves.
pub(super) fn session_thread_name(entry: &MountEntry) -> String {
    format!("session:{}", entry.minor().unwrap_or_default())
}

/// A daemon's directory in `/proc`.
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
