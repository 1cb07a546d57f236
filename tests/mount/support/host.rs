//! A small filesystem of its own on a loop device, for a store to lie on.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::mount::{MntFlags, umount2};
use nix::unistd::syncfs;
use tempfile::TempDir;

use super::{KIB, MIB, assert_errno, run, sys};

/// XFS refuses less than 300M. The image is sparse.
const IMAGE_BYTES: u64 = 320 * MIB;

/// Create it before the mounts whose stores lie on it, so that it is dropped after them.
pub struct Host {
    directory: TempDir,
}

impl Host {
    /// Fails the test if the machine has no loop devices, or its kernel lacks the filesystem `kind`.
    pub fn new(kind: &str) -> Self {
        sys::isolate_descriptors();
        let host = Self { directory: tempfile::Builder::new().prefix("hashcachefs-host-").tempdir().unwrap() };
        let image = host.directory.path().join("image");
        File::create(&image).unwrap().set_len(IMAGE_BYTES).unwrap();
        fs::create_dir(host.path("")).unwrap();
        run(Command::new(format!("mkfs.{kind}")).arg("-q").arg(&image));
        // The kernel frees such a loop device at the unmount.
        run(Command::new("mount").args(["-t", kind, "-o", "loop"]).arg(&image).arg(host.path("")));
        host
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join("mnt").join(name)
    }

    /// Takes all free space, also what the filesystem gives back only at its next commit.
    pub fn fill(&self) {
        let mut ballast = File::options().create(true).append(true).open(self.path("ballast")).unwrap();
        for step_bytes in [16 * MIB, MIB, 64 * KIB, 4 * KIB] {
            syncfs(&ballast).unwrap();
            let end = || ballast.metadata().unwrap().len() as i64;
            while fallocate(&ballast, FallocateFlags::empty(), end(), step_bytes as i64).is_ok() {}
        }
        assert_errno(ballast.write_all(&vec![1; MIB as usize]).and_then(|()| ballast.sync_all()), Errno::ENOSPC);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // This fails only if the mount did.
        let _ = umount2(&self.path(""), MntFlags::MNT_DETACH);
    }
}
