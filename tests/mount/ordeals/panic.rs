//! A fault in the daemon ends it, and leaves no request waiting. Only a debug build can be told to panic.
#![cfg(debug_assertions)]

use std::fs;

use nix::errno::Errno;

use crate::support::{Content, Index, KIB, Mount, assert_errno};

#[test]
fn a_panic_ends_the_daemon_and_leaves_no_hung_mount() {
    let mut mount = Mount::new(Index::Log);
    let content = Content::new(1, 100 * KIB);
    content.write(mount.path("file")).sync_all().unwrap();
    assert!(mount.control("panic").is_err());
    assert!(!mount.await_end().success());
    assert_errno(fs::metadata(mount.path("other")), Errno::ENOTCONN);
    let log = fs::read_to_string(mount.outside("daemon.log")).unwrap();
    assert!(log.contains("internal error"), "{log}");
    mount.start();
    content.assert_at(mount.path("file"));
}
