//! Where a daemon in the background says what went wrong.

use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use super::namespace::Namespace;
use super::place::{Place, assert_refused, mount};
use crate::support::{eventually, run};

#[test]
fn the_default_is_syslog() {
    Namespace::run(|namespace| {
        let place = Place::new();
        let devices = namespace.tmpfs(place.outside("dev"), "1m");
        let _nodes = ["fuse", "null"].map(|name| {
            File::create(devices.0.join(name)).unwrap();
            namespace.bind(format!("/dev/{name}"), devices.0.join(name))
        });
        let syslog = UnixDatagram::bind(devices.0.join("log")).unwrap();
        syslog.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        run(std::process::Command::new("mount").args(["--no-mtab", "--rbind"]).arg(&devices.0).arg("/dev"));

        place.mount();
        place.control("frobnicate").unwrap_err();
        let mut message = [0; 1024];
        let len = syslog.recv(&mut message).unwrap();
        let message = String::from_utf8_lossy(&message[..len]);
        assert!(message.starts_with("<28>hashcachefs[") && message.contains("frobnicate"), "{message}");
        // Nobody reads these, which must not stall the mount.
        (0..600).for_each(|_| drop(place.control("frobnicate").unwrap_err()));
        place.unmount();
    });
}

#[test]
fn a_log_file_can_be_rotated() {
    let place = Place::new();
    run(mount(place.store(), place.root()).args(["--log-file", "log"]).current_dir(place.outside("")));
    for word in ["first", "second"] {
        place.control(word).unwrap_err();
        let logged = || fs::read_to_string(place.outside("log")).unwrap_or_default();
        eventually("the mistake is logged", || logged().contains(word));
        assert_eq!(logged().lines().count(), 1, "{}", logged());
        fs::rename(place.outside("log"), place.outside("log.1")).unwrap();
    }
    place.unmount();
}

#[test]
fn a_repeated_warning_is_counted() {
    let place = Place::new();
    run(mount(place.store(), place.root()).arg("--log-file").arg(place.outside("log")));
    for number in 0..200 {
        place.control(&format!("frobnicate-{number}")).unwrap_err();
    }
    place.control("set max-object-size banana").unwrap_err();
    place.unmount();
    let log = fs::read_to_string(place.outside("log")).unwrap();
    let (counts, whole): (Vec<_>, Vec<_>) = log.lines().partition(|line| line.contains(" more like this: "));
    let count_in =
        |line: &&str| line.split_once("WARN: ").unwrap().1.split(' ').next().unwrap().parse::<u32>().unwrap();
    assert_eq!(counts.iter().map(count_in).sum::<u32>(), 195, "{log}");
    assert!(whole.len() == 6 && whole[4].contains("only be counted") && whole[5].contains("banana"), "{log}");
}

#[test]
fn a_bad_log_file_changes_nothing() {
    let place = Place::new();
    for (name, words) in [("store", "the store itself"), ("mnt/log", "inside the mount"), ("no/log", "cannot open")] {
        let mut command = mount(place.store(), place.root());
        assert_refused(&place, command.arg("--log-file").arg(place.outside(name)), &["log file", words]);
    }
}
