//! An ordinary user, who mounts through fusermount3.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use nix::errno::Errno;
use nix::mount::MsFlags;
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::{Mode, SFlag, mknod};
use nix::unistd::Pid;

use super::hangs::Stuck;
use super::namespace::{Attached, Namespace};
use super::place::{Place, SAMPLE, assert_fails, assert_refused, command, mounts_on, wait};
use crate::support::{Mount, assert_errno, eventually, files, run, sys};

const NOBODY: u32 = 65534;

/// A user's view of a system with its own `/dev/fuse` and `/etc/fuse.conf`.
struct User {
    place: Place,
    system: PathBuf,
    _mounts: Vec<Attached>,
}

impl User {
    fn run(body: impl FnOnce(&Self, &Namespace) + Send) {
        Namespace::run(|namespace| {
            let directory = tempfile::tempdir().unwrap();
            files::chmod(&directory, 0o755);
            body(&Self::new(namespace, directory.path().join("system")), namespace);
        });
    }

    fn new(namespace: &Namespace, system: PathBuf) -> Self {
        let place = Place::new();
        fs::create_dir(place.outside("home")).unwrap();
        for name in ["home", "mnt"] {
            chown(place.outside(name), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let tmpfs = namespace.tmpfs(system.clone(), "1m");
        let [device, settings, program] = ["fuse", "fuse.conf", "hashcachefs"].map(|name| system.join(name));
        mknod(&device, SFlag::S_IFCHR, Mode::empty(), fs::metadata("/dev/fuse").unwrap().rdev()).unwrap();
        files::chmod(&device, 0o666);
        File::create(&settings).and(File::create(&program)).unwrap();
        let mounts = vec![
            namespace.bind(device, "/dev/fuse"),
            namespace.bind(settings, "/etc/fuse.conf"),
            // The build directory may be closed to other users.
            namespace.bind(Mount::command().get_program(), program),
            tmpfs,
        ];
        Self { place, system, _mounts: mounts }
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.system.join("hashcachefs"));
        command.arg(name).uid(NOBODY).gid(NOBODY).env("PATH", "/usr/bin:/bin").current_dir(self.place.outside(""));
        command
    }

    fn mount_at(&self, store: &str, mountpoint: &str) -> Command {
        let mut command = self.command("mount");
        command.args([store, mountpoint, "--size", "32M"]);
        command
    }

    fn mount(&self) -> Command {
        self.mount_at("home/store", "mnt")
    }

    fn unmount(&self) {
        run(self.command("unmount").arg("mnt"));
        assert!(mounts_on(self.place.root()).is_empty());
    }
}

#[test]
fn a_user_mounts_a_private_cache() {
    User::run(|user, _| {
        let file = user.place.path("file");
        run(&mut user.mount());
        assert_eq!(mounts_on(user.place.root())[0][2], "fuse.hashcachefs");
        sys::as_user(NOBODY, || drop(SAMPLE.write(&file)));
        assert_errno(fs::read(&file), Errno::EACCES);
        assert_fails(&mut command("stats", user.place.root()), &["permission denied", "user who mounted"]);
        user.unmount();
        run(&mut user.mount());
        sys::as_user(NOBODY, || SAMPLE.assert_at(&file));
        run(&mut command("unmount", user.place.root()));
    });
}

#[test]
fn a_user_recovers_from_signals() {
    User::run(|user, _| {
        for (signal, mounts_left) in [(Signal::SIGKILL, 1), (Signal::SIGTERM, 0)] {
            let daemon = user.mount().arg("--foreground").spawn().unwrap();
            let stats = user.place.path(".hashcache/stats");
            sys::as_user(NOBODY, || eventually("the mount answers", || fs::read(&stats).is_ok()));
            kill(Pid::from_raw(daemon.id() as i32), signal).unwrap();
            assert_eq!(wait(daemon).success(), signal == Signal::SIGTERM);
            assert_eq!(mounts_on(user.place.root()).len(), mounts_left);
        }
    });
}

#[test]
fn a_user_clears_a_hung_mount() {
    User::run(|user, _| {
        // systemd mounts this on every machine, but a container may lack it.
        let fusectl = "/sys/fs/fuse/connections";
        let mounted = nix::mount::mount(Some("none"), fusectl, Some("fusectl"), MsFlags::empty(), None::<&str>);
        assert!(matches!(mounted, Ok(()) | Err(Errno::EBUSY)), "{mounted:?}");
        let stuck = Stuck::catch(&user.place, &mut user.mount(), NOBODY);
        stuck.kill_daemon_and_watcher(&user.place.outside("home/store"));
        run(&mut user.mount());
        stuck.assert_all_ends();
        let kept = user.place.path("kept");
        sys::as_user(NOBODY, || SAMPLE.assert_at(&kept));
        user.unmount();
    });
}

#[test]
fn allow_other_needs_the_administrators_consent() {
    User::run(|user, _| {
        let words = ["user_allow_other", "/etc/fuse.conf"];
        assert_refused(&user.place, user.mount_at("home/store", "home/new").arg("--allow-other"), &words);
        fs::write(user.system.join("fuse.conf"), "user_allow_other\n").unwrap();
        run(user.mount().arg("--allow-other"));
        assert_eq!(files::owner(user.place.root()).0, NOBODY);
        user.unmount();
    });
}

#[test]
fn no_permission_changes_nothing() {
    User::run(|user, _| {
        fs::create_dir(user.place.outside("locked")).unwrap();
        let cases = [("store", "home/new"), ("new.store", "home/new"), ("home/store", "new"), ("home/store", "locked")];
        for (store, mountpoint) in cases {
            assert_refused(&user.place, &mut user.mount_at(store, mountpoint), &["permission denied"]);
        }
        user.place.mount();
        assert_fails(user.command("unmount").arg("mnt"), &["cannot unmount", "run as root"]);
        user.place.unmount();
        files::chmod(user.system.join("fuse"), 0o600);
        assert_refused(&user.place, &mut user.mount(), &["/dev/fuse", "chmod"]);
    });
}

#[test]
fn no_fusermount3_changes_nothing() {
    User::run(|user, namespace| {
        let helpers = ["/usr/bin/fusermount3", "/bin/fusermount3"].into_iter().filter(|path| files::exists(path));
        let _hidden: Vec<_> = helpers.map(|path| namespace.bind("/dev/null", path)).collect();
        assert_refused(&user.place, &mut user.mount(), &["fusermount3 is missing", "fuse3"]);
    });
}
