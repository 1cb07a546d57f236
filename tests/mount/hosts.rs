//! Stores on ext4, XFS and btrfs, each on a loop device.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{Content, Host, Index, KIB, MIB, Mount, Options, run};

const WARNING: &str = "is copy-on-write";

fn options(host: &Host, names: &[&str]) -> Options {
    let paths: Vec<_> = names.iter().map(|name| host.path(name)).collect();
    let disks: Vec<_> = paths.iter().map(|path| (path.to_str().unwrap(), 32 * MIB)).collect();
    Options::new(Index::Log).disks(&disks)
}

fn log(mount: &Mount) -> String {
    fs::read_to_string(mount.outside("daemon.log")).unwrap()
}

/// The host is filled before each lap, as a copy-on-write host gives space back during one.
fn loses_nothing_on_a_full_host(host: &Host, options: Options) {
    let mut mount = options.mount();
    // This makes a sparse store grow to its size.
    mount.flood(1);
    fs::remove_dir_all(mount.path("filler")).unwrap();
    mount.remount();
    let files: Vec<_> = (0..32).map(|seed| (mount.path(format!("{seed}")), Content::new(seed, 100 * KIB))).collect();
    for (path, content) in &files {
        content.write(path);
    }
    for _ in 0..2 {
        host.fill();
        mount.churn(1);
        assert_eq!((mount.stat("/store_errors"), mount.stat("/evictions")), (0.into(), 0.into()));
        mount.remount();
    }
    mount.crash();
    files.iter().for_each(|(path, content)| content.assert_at(path));
    mount.unmount();
    assert!(!log(&mount).contains(WARNING));
    mount.assert_clean();
}

macro_rules! on_each_host {
    ($($kind:ident),*) => {$(
        mod $kind {
            use super::*;

            #[test]
            #[ignore = "needs loop devices, XFS and btrfs"]
            fn a_full_host_costs_no_file() {
                let host = Host::new(stringify!($kind));
                loses_nothing_on_a_full_host(&host, options(&host, &["store"]));
            }

            #[test]
            #[ignore = "needs loop devices, XFS and btrfs"]
            fn a_sparse_store_keeps_the_space_that_it_has_taken() {
                let host = Host::new(stringify!($kind));
                loses_nothing_on_a_full_host(&host, options(&host, &["store"]).args(["--sparse"]));
            }
        }
    )*};
}

on_each_host!(ext4, xfs, btrfs);

#[test]
#[ignore = "needs loop devices, XFS and btrfs"]
fn a_sparse_store_that_cannot_grow_evicts_instead() {
    let host = Host::new("xfs");
    let mut mount = options(&host, &["store"]).args(["--sparse"]).mount();
    mount.put("pinned", &[("pin", "1")]);
    mount.unmount();
    host.fill();
    mount.start();
    mount.flood(1);
    assert_eq!(mount.stat("/store_errors"), 0);
    mount.expect("pinned", "");
}

fn is_copy_on_write(path: &Path) -> bool {
    !run(Command::new("lsattr").arg(path)).split(' ').next().unwrap().contains('C')
}

/// Leaves the file as the first release made it.
fn make_copy_on_write(path: &Path) {
    let contents = fs::read(path).unwrap();
    fs::remove_file(path).unwrap();
    fs::write(path, contents).unwrap();
    assert!(is_copy_on_write(path));
}

#[test]
#[ignore = "needs loop devices, XFS and btrfs"]
fn every_new_file_on_btrfs_is_overwritten_in_place() {
    let host = Host::new("btrfs");
    let format = |path: &Path, flags: &[&str]| {
        run(Mount::command().arg("format").arg(path).args(["--size", "32M"]).args(flags));
        assert!(!is_copy_on_write(path), "{path:?} {flags:?}");
    };
    let store = host.path("formatted");
    format(&store, &[]);
    make_copy_on_write(&store);
    format(&store, &["--force"]);
    fs::remove_file(store).unwrap();

    fs::create_dir(host.path("compressed")).unwrap();
    run(Command::new("chattr").arg("+c").arg(host.path("compressed")));
    format(&host.path("compressed/store"), &["--sparse"]);

    drop(hashcachefs::Cache::options().size_bytes(32 * MIB).open(host.path("library")).unwrap());
    assert!(!is_copy_on_write(&host.path("library")));

    let mut mount = options(&host, &["one", "two"]).mount();
    mount.unmount();
    assert!(!is_copy_on_write(&host.path("one")) && !is_copy_on_write(&host.path("two")));
    // A lost disk may be missing, empty or zeroed.
    for blank_bytes in [None, Some(0), Some(32 * MIB)] {
        fs::remove_file(host.path("two")).unwrap();
        if let Some(len_bytes) = blank_bytes {
            fs::File::create(host.path("two")).unwrap().set_len(len_bytes).unwrap();
        }
        mount.start();
        mount.unmount();
        assert!(!is_copy_on_write(&host.path("two")), "{blank_bytes:?}");
    }
}

#[test]
#[ignore = "needs loop devices, XFS and btrfs"]
fn an_old_store_on_btrfs_gets_a_warning_whose_cure_works() {
    let host = Host::new("btrfs");
    let mut mount = options(&host, &["one", "two"]).mount();
    mount.put("kept", &[]);
    mount.unmount();
    make_copy_on_write(&host.path("two"));
    mount.start();
    mount.unmount();

    let said = log(&mount);
    let warning = said.lines().find(|line| line.contains(WARNING)).expect("the mount gave no warning");
    let cure = warning.split('`').nth(1).unwrap();
    run(Mount::command().args(cure.split(' ').skip(1)));
    assert!(!is_copy_on_write(&host.path("one")) && !is_copy_on_write(&host.path("two")));
    mount.start();
    mount.expect("kept", "");
    assert_eq!(log(&mount).matches(WARNING).count(), 1);
}
