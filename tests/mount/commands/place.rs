//! A store and a mount point for tests that run the commands themselves.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use crate::support::{Content, Index, Mount, eventually, run};

pub const SAMPLE: Content = Content { seed: 7, len: 20_000 };

/// An unmounted store of 32M. Whatever a test mounts on `root()` is watched for hangs, and removed at the end.
pub struct Place(Mount);

impl Place {
    pub fn new() -> Self {
        let mut mount = Mount::new(Index::Log);
        mount.unmount();
        Self(mount)
    }

    /// Starts a daemon in the foreground, and returns once it answers.
    pub fn spawn(&self) -> Child {
        let mut command = mount(self.store(), self.root());
        let daemon = command.arg("--foreground").stderr(Stdio::null()).spawn().unwrap();
        eventually("the mount answers", || fs::read(self.path(".hashcache/stats")).is_ok());
        daemon
    }

    pub fn mount(&self) {
        run(&mut mount(self.store(), self.root()));
    }

    pub fn unmount(&self) {
        run(&mut command("unmount", self.root()));
    }
}

impl Deref for Place {
    type Target = Mount;

    fn deref(&self) -> &Mount {
        &self.0
    }
}

pub fn command(name: &str, path: impl AsRef<Path>) -> Command {
    let mut command = Mount::command();
    command.arg(name).arg(path.as_ref());
    command
}

/// Every command that `--help` lists.
pub fn command_names() -> Vec<String> {
    let help = run(Mount::command().arg("--help"));
    let lines = help.lines().skip_while(|&line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).map(String::from).collect();
    assert!(names.contains(&"unmount".into()), "{help}");
    names
}

pub fn mount(store: impl AsRef<Path>, mountpoint: impl AsRef<Path>) -> Command {
    let mut command = command("mount", store);
    command.arg(mountpoint.as_ref());
    command
}

pub fn wait(mut daemon: Child) -> ExitStatus {
    eventually("the daemon ends", || daemon.try_wait().unwrap().is_some());
    daemon.wait().unwrap()
}

/// The lines of this thread's mount table, each as source, mount point, type and options.
pub fn mount_table() -> Vec<Vec<String>> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    String::from_utf8_lossy(&table).lines().map(|line| line.split(' ').map(String::from).collect()).collect()
}

pub fn mounts_on(path: impl AsRef<Path>) -> Vec<Vec<String>> {
    mount_table().into_iter().filter(|fields| Path::new(&fields[1]) == path.as_ref()).collect()
}

/// Runs a command that must fail with one line that has all of `words`.
#[track_caller]
pub fn assert_fails(command: &mut Command, words: &[&str]) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{command:?}: {}: {said}", output.status);
    assert!(output.stdout.is_empty() && said.lines().count() == 1, "{command:?} did not give one line: {said}");
    assert!(words.iter().all(|word| said.contains(word)), "{command:?} did not say {words:?}: {said}");
}

/// Like `assert_fails`, and nothing may change beside the mount point or on it.
#[track_caller]
pub fn assert_refused(place: &Mount, command: &mut Command, words: &[&str]) {
    let state = || (snapshot(&place.outside("")), mounts_on(place.root()));
    let before = state();
    assert_fails(command, words);
    assert_eq!(state(), before, "{command:?} changed something");
}

/// Every path beneath `directory`, with its mode and a hash of its contents.
fn snapshot(directory: &Path) -> Vec<(PathBuf, u32, u64)> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        let (metadata, mut hasher) = (fs::metadata(&path).unwrap(), DefaultHasher::new());
        if metadata.is_dir() {
            found.extend(snapshot(&path));
        } else if metadata.is_file() {
            fs::read(&path).unwrap().hash(&mut hasher);
        }
        found.push((path, metadata.mode(), hasher.finish()));
    }
    found.sort();
    found
}
