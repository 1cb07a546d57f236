//! Apache's entries hold the device number of the mount.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use nix::mount::{MntFlags, umount2};

use super::namespace::Namespace;
use super::place::{Place, SAMPLE, mount, mounts_on};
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
fn it_stays_while_other_mounts_come_and_go() {
    // Another test's mount can take the number by coming in the same instant, but hardly three times.
    Namespace::run(|namespace| assert!((0..3).any(|_| stays(namespace))));
}

fn stays(namespace: &Namespace) -> bool {
    let place = Place::new();
    let others = |names: Range<u32>| -> Vec<_> {
        names.map(|name| namespace.tmpfs(place.outside(&name.to_string()), "1m")).collect()
    };
    let earlier = others(0..8);
    run(&mut mount_for_apache(&place));
    let (first, listed) = (device(&place), mounts_on(place.root()));
    SAMPLE.write(place.path("file"));
    drop(earlier);
    let has_stayed = [8..8, 8..40].into_iter().all(|names| {
        place.unmount();
        let _later = others(names);
        let warnings = mount_for_apache(&place).output().unwrap().stderr;
        SAMPLE.assert_at(place.path("file"));
        assert_eq!(warnings.is_empty(), device(&place) == first);
        warnings.is_empty()
    });
    place.unmount();
    place.mount();
    assert_eq!(mounts_on(place.root()), listed, "the two ways of mounting differ");
    place.unmount();
    has_stayed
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
