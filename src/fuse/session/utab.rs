//! The line in util-linux's table of mounts that leads umount(8) to our helper.
//!
//! Given an absolute path, umount takes the type of the filesystem from `statfs`, which says only `fuse`. It looks up
//! the full type, and so finds `umount.fuse.hashcachefs`, only if this table has a line for the mount point.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use nix::unistd::geteuid;

use crate::waiting::Wait;

const HELPER: &str = "/sbin/umount.fuse.hashcachefs";
const DIRECTORY: &str = "/run/mount";
const TABLE: &str = "/run/mount/utab";
const LOCK: &str = "/run/mount/utab.lock";
const NEW_TABLE: &str = "/run/mount/utab.hashcachefs";
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// A line that is removed when this is dropped. One that a killed daemon leaves does no harm.
pub(super) struct Line(Vec<u8>);

impl Line {
    /// Only root can write the table, and without the helper there is no reason to.
    pub(super) fn add(mountpoint: &Path) -> Option<Self> {
        if !geteuid().is_root() || !Path::new(HELPER).exists() {
            return None;
        }
        // The source is not the store, or mount(8) would take this line for its own and not record its options.
        let mut line = b"SRC=hashcachefs TARGET=".to_vec();
        for &byte in mountpoint.as_os_str().as_bytes() {
            match byte {
                b' ' | b'\t' | b'\n' | b'\\' => line.extend(format!("\\{byte:03o}").bytes()),
                _ => line.push(byte),
            }
        }
        line.extend(b" ROOT=/ OPTS=x-hashcachefs\n");
        match replace(&line, &line) {
            Ok(()) => Some(Self(line)),
            Err(error) => {
                log::warn!("cannot write {TABLE}, so `umount` may return before the store is closed: {error}");
                None
            }
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        if let Err(error) = replace(&self.0, b"") {
            log::info!("cannot remove this mount from {TABLE}: {error}");
        }
    }
}

/// Removes the line `old` and appends `new`, under the lock that util-linux uses.
fn replace(old: &[u8], new: &[u8]) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o755).create(DIRECTORY)?;
    let lock = File::options().append(true).create(true).mode(0o600).open(LOCK)?;
    let mut wait = Wait::new(format_args!("the lock {LOCK}"), LOCK_WAIT);
    while let Err(error) = lock.try_lock() {
        if !wait.pause() {
            return Err(error.into());
        }
    }
    let table = match fs::read(TABLE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let kept = table.split_inclusive(|&byte| byte == b'\n').filter(|&line| line != old);
    fs::write(NEW_TABLE, kept.chain([new]).collect::<Vec<_>>().concat())?;
    fs::set_permissions(NEW_TABLE, Permissions::from_mode(0o644))?;
    fs::rename(NEW_TABLE, TABLE)
}
