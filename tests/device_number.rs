//! Apache's entries hold the device number of the mount, so it has to stay the same.
//!
//! The kernel has one pool of these numbers, and any mount on the machine can take the one that a store is about to get
//! back. The other tests mount all the time. This test is therefore a program of its own, which cargo runs by itself.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

const NONE: Option<&str> = None;

/// A mount that is detached when this is dropped, if it is still there.
struct Attached(PathBuf);

impl Drop for Attached {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

/// Runs a command that must succeed without a warning.
fn hashcachefs(directory: &Path, arguments: &str) {
    let mut command = Command::new("timeout");
    command.args(["60", env!("CARGO_BIN_EXE_hashcachefs")]).args(arguments.split(' ')).current_dir(directory);
    let output = command.output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{arguments}: {output:?}");
}

/// Mounts that take up the lowest free numbers.
fn other_mounts(directory: &Path, names: Range<u32>) -> Vec<Attached> {
    let attach = |name: u32| {
        let path = directory.join(name.to_string());
        fs::create_dir(&path).unwrap();
        mount(Some("tmpfs"), &path, Some("tmpfs"), MsFlags::empty(), NONE).unwrap();
        Attached(path)
    };
    names.map(attach).collect()
}

#[test]
fn it_stays_while_other_mounts_come_and_go() {
    unshare(CloneFlags::CLONE_NEWNS).expect("cannot make a mount namespace; tests/run runs the tests as root");
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
    let temporary = tempfile::tempdir().unwrap();
    let (directory, root) = (temporary.path(), Attached(temporary.path().join("mnt")));
    let device = || fs::metadata(&root.0).unwrap().dev();
    let listing = || {
        let table = fs::read_to_string("/proc/thread-self/mounts").unwrap();
        table.lines().find(|line| line.contains(root.0.to_str().unwrap())).unwrap().to_owned()
    };

    let earlier = other_mounts(directory, 0..8);
    hashcachefs(directory, "mount store mnt --size 32M --proxy apache");
    let (first, listed) = (device(), listing());
    fs::write(root.0.join("file"), "contents").unwrap();
    drop(earlier);
    for names in [8..8, 8..40] {
        hashcachefs(directory, "unmount mnt");
        let _later = other_mounts(directory, names);
        hashcachefs(directory, "mount store mnt --proxy apache");
        assert_eq!(device(), first);
        assert_eq!(fs::read(root.0.join("file")).unwrap(), b"contents");
    }
    hashcachefs(directory, "unmount mnt");
    hashcachefs(directory, "mount store mnt");
    assert_eq!(listing(), listed, "the two ways of mounting differ");
    hashcachefs(directory, "unmount mnt");
}
