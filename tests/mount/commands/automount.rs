//! Mounting on an autofs trigger, as `x-systemd.automount` does.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::mount::MsFlags;

use super::namespace::{Attached, Namespace};
use super::place::{Place, SAMPLE, wait};
use crate::support::Mount;

/// Nobody answers the trigger here, so any process outside the mounting group that touches it blocks.
#[test]
#[ignore = "needs autofs, so tests/kernels/run has it run in its guests"]
fn a_cache_mounts_on_an_autofs_trigger() {
    Namespace::run(|_| {
        let place = Place::new();
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"read go && exec "$@""#, "sh"]).arg(Mount::command().get_program());
        shell.arg("mount").arg(place.store()).arg(place.root());
        let mut mounter = shell.process_group(0).stdin(Stdio::piped()).spawn().unwrap();

        let (_requests, pipe) = std::io::pipe().unwrap();
        let options = format!("fd={},pgrp={},minproto=5,maxproto=5,direct", pipe.as_raw_fd(), mounter.id());
        nix::mount::mount(Some("test"), &place.root(), Some("autofs"), MsFlags::empty(), Some(&*options)).unwrap();
        let _trigger = Attached(place.root());

        mounter.stdin.take().unwrap().write_all(b"go\n").unwrap();
        assert!(wait(mounter).success());
        SAMPLE.write(place.path("file"));
        SAMPLE.assert_at(place.path("file"));
        place.unmount();
    });
}
