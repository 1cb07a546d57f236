//! Apache's entries hold the device number of the mount. That it stays the same is tested in tests/device_number.rs.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use nix::mount::{MntFlags, umount2};

use super::place::{Place, mount};
use crate::support::{eventually, run};

fn mount_for_apache(place: &Place) -> Command {
    let mut command = mount(place.store(), place.root());
    command.args(["--proxy", "apache"]);
    command
}

fn device(place: &Place) -> u64 {
    fs::metadata(place.root()).unwrap().dev()
}

#[test]
fn a_change_is_reported() {
    let place = Place::new();
    let mut daemon = mount_for_apache(&place);
    run(&mut daemon);
    place.unmount();
    let mut daemon = daemon.arg("--foreground").spawn().unwrap();
    eventually("the mount answers", || fs::read(place.path(".hashcache/stats")).is_ok());
    // A dead mount keeps its number for as long as anything in it is open.
    let (first, _root) = (device(&place), File::open(place.root()).unwrap());
    daemon.kill().and(daemon.wait()).unwrap();
    umount2(&place.root(), MntFlags::MNT_DETACH).unwrap();

    let output = mount_for_apache(&place).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("Apache will fetch each object again"), "{said}");
    assert_ne!(device(&place), first);
    place.unmount();
}
