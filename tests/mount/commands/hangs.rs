//! Daemons that are killed at the worst moment, or stopped.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::place::{Place, SAMPLE, command, mount, mounts_on, wait};
use crate::support::{eventually, run, sys};

const WRITERS: usize = 4;

fn send(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

fn tasks_in(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).unwrap().flatten().map(|task| task.path())
}

/// A field of a process's or thread's status. It is empty if the task has gone.
fn status_of(task: &Path, field: &str) -> String {
    let status = fs::read_to_string(task.join("status")).unwrap_or_default();
    status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(":\t")).unwrap_or_default().to_owned()
}

/// Stops the daemon, and returns whether its thread that drops names is left waiting in the kernel.
fn stop(daemon: &Child) -> bool {
    send(daemon.id(), Signal::SIGSTOP);
    let threads = || tasks_in(format!("/proc/{}/task", daemon.id()));
    let is_in = |thread: &Path, state| status_of(thread, "State").starts_with(state);
    eventually("the daemon stops", || {
        threads().any(|thread| is_in(&thread, 'T')) && !threads().any(|thread| is_in(&thread, 'R'))
    });
    threads().any(|thread| status_of(&thread, "Name") == "drop-names" && is_in(&thread, 'D'))
}

fn copy_device(daemon: &Child) -> File {
    let mut descriptors = tasks_in(format!("/proc/{}/fd", daemon.id()));
    let device = descriptors.find(|link| fs::read_link(link).is_ok_and(|file| file.ends_with("fuse"))).unwrap();
    sys::copy_descriptor(daemon.id(), device.file_name().unwrap().to_str().unwrap().parse().unwrap())
}

/// A stopped daemon that is dropping a name, in a directory whose lock is held by a writer that waits for the daemon.
pub struct Stuck {
    daemon: Child,
    writers: Vec<JoinHandle<()>>,
    /// The newest kernels can kill that thread. This keeps the connection open on them, as the thread does on others.
    _device: File,
}

impl Stuck {
    /// `mount` must mount on the place's root as `user`.
    pub fn catch(place: &Place, mount: &mut Command, user: u32) -> Self {
        let daemon = mount.arg("--foreground").env("HASHCACHEFS_NO_PRUNE", "1").stderr(Stdio::null()).spawn().unwrap();
        let (stats, kept) = (place.path(".hashcache/stats"), place.path("kept"));
        sys::as_user(user, || {
            eventually("the mount answers", || fs::read(&stats).is_ok());
            SAMPLE.write(&kept).sync_all().unwrap();
        });
        let start_writer = |number| {
            let root = place.root();
            thread::spawn(move || sys::as_user(user, || write_until_failure(&root, number)))
        };
        let writers = (0..WRITERS).map(start_writer).collect();
        eventually("the daemon is caught dropping a name", || {
            // The second look rules out a thread that was only about to get the lock.
            let is_stuck = stop(&daemon) && {
                thread::sleep(std::time::Duration::from_millis(300));
                stop(&daemon)
            };
            if !is_stuck {
                send(daemon.id(), Signal::SIGCONT);
            }
            is_stuck
        });
        Self { _device: copy_device(&daemon), daemon, writers }
    }

    pub fn kill_daemon(&self) {
        send(self.daemon.id(), Signal::SIGKILL);
    }

    /// As when a whole cgroup is killed. The mount then hangs, but the store must not stay locked.
    pub fn kill_daemon_and_watcher(&self, store: &Path) {
        let parent = self.daemon.id().to_string();
        for child in tasks_in("/proc").filter(|process| status_of(process, "PPid") == parent) {
            send(status_of(&child, "Pid").parse().unwrap(), Signal::SIGKILL);
        }
        self.kill_daemon();
        eventually("the store is unlocked", || File::open(store).unwrap().try_lock().is_ok());
        assert!(!self.writers.iter().all(JoinHandle::is_finished), "the mount does not hang");
    }

    pub fn assert_all_ends(self) {
        wait(self.daemon);
        eventually("the writers are released", || self.writers.iter().all(JoinHandle::is_finished));
    }
}

/// Each file expires soon, so the daemon keeps dropping names in the directory that the writers keep locking.
fn write_until_failure(root: &Path, writer: usize) {
    for number in 0.. {
        let path = root.join(format!("{writer}-{number}"));
        let written = fs::write(&path, "x").and_then(|()| Ok(sys::set_xattr(&path, "user.cache.ttl", "1")?));
        if written.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::ECONNABORTED))) {
            return;
        }
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_drops_a_name_ends() {
    let place = Place::new();
    let stuck = Stuck::catch(&place, &mut mount(place.store(), place.root()), 0);
    stuck.kill_daemon();
    stuck.assert_all_ends();
    place.mount();
    SAMPLE.assert_at(place.path("kept"));
    place.unmount();
}

#[test]
fn mount_and_unmount_clear_a_hung_mount() {
    let place = Place::new();
    for is_unmounted_first in [false, true] {
        let stuck = Stuck::catch(&place, &mut mount(place.store(), place.root()), 0);
        stuck.kill_daemon_and_watcher(&place.store());
        for name in ["stats", "list"] {
            super::place::assert_fails(&mut command(name, place.root()), &["is gone", "mount"]);
        }
        if is_unmounted_first {
            place.unmount();
            assert!(mounts_on(place.root()).is_empty());
        }
        place.mount();
        stuck.assert_all_ends();
        assert_eq!(mounts_on(place.root()).len(), 1);
        SAMPLE.assert_at(place.path("kept"));
        place.unmount();
    }
}

#[test]
fn commands_give_up_on_a_stopped_daemon_and_leave_it_alone() {
    let place = Place::new();
    let daemon = place.spawn();
    let unfinished = SAMPLE.write(place.path("unfinished"));
    let device = unfinished.metadata().unwrap().dev();
    stop(&daemon);
    // An unlocked file under the store's name must not make the daemon pass for dead.
    fs::rename(place.store(), place.outside("moved")).unwrap();
    run(command("format", place.store()).args(["--size", "32M"]));

    let resume = format!("kill -CONT {}", daemon.id());
    let mut purge = command("purge", place.root());
    purge.arg("--all");
    let mut helper = Command::new(purge.get_program());
    helper.arg0("mount.hashcachefs").arg(place.store()).arg(place.root());
    let mut cases: Vec<_> = ["unmount", "stats", "list"].map(|name| (command(name, place.root()), &*resume)).into();
    cases.extend([purge, helper, mount(place.store(), place.root())].map(|command| (command, &*resume)));
    cases.extend(["info", "check"].map(|name| (command(name, place.path("absent/store")), "does not answer")));
    let running: Vec<_> =
        cases.iter_mut().map(|(command, _)| command.stderr(Stdio::piped()).spawn().unwrap()).collect();
    for (child, (command, cure)) in running.into_iter().zip(&cases) {
        let output = child.wait_with_output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains("gave up") && said.contains(cure), "{command:?}: {said}");
        assert!(said.contains("] waiting for the "), "{command:?} waited in silence: {said}");
    }

    fs::rename(place.outside("moved"), place.store()).unwrap();
    send(daemon.id(), Signal::SIGCONT);
    unfinished.sync_all().unwrap();
    drop(unfinished);
    assert_eq!(fs::metadata(place.root()).unwrap().dev(), device);
    SAMPLE.assert_at(place.path("unfinished"));
    place.unmount();
    assert!(wait(daemon).success());
}
