//! What `purge` and `clear` take and what they leave.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;

use crate::support::labels::content_of;
use crate::support::{Index, MIB, Mount, Options, each_placement, eventually, files};

each_placement!(purge_takes_files_and_leaves_directories, a_purge_holds_after_an_immediate_crash);

fn purge_takes_files_and_leaves_directories(index: Index) {
    let mut mount = Mount::lossless(index);
    ["d/cold", "d/deep/er/cold", "dd/other", "one", "one2"].iter().for_each(|name| mount.put(name, &[]));
    mount.remount();
    mount.put("d/pinned", &[("pin", "1")]);
    mount.put("d/open", &[]);
    symlink("../dd", mount.path("d/link")).unwrap();
    let mut open = files::open_rw(mount.path("d/open"));
    assert_eq!(files::names(mount.path("d")).len(), 5);

    mount.order("purge /one\npurge /d\npurge /no/such/file");
    assert_eq!(files::names(mount.path("d")), ["deep"]);
    mount.expect("dd/other one2", "one d/cold d/deep/er/cold d/pinned d/open");
    fs::remove_dir(mount.path("d/deep/er")).unwrap();
    files::drop_pages(&open);
    content_of("d/open").assert_in(&open);
    open.write_all(b"still writable").unwrap();
    open.sync_all().unwrap();
    drop(open);
    mount.put("d/later", &[]);
    mount.remount();
    mount.expect("d/later dd/other", "d/open d/pinned");
    eventually("the sweep has counted them", || mount.stats().objects == 3);
}

#[test]
fn a_purge_follows_the_files_not_the_names() {
    let mount = Mount::new(Index::Log);
    (0..300).for_each(|serial| mount.put(&format!("d/{serial}"), &[]));
    mount.put("outside", &[]);
    mount.put("tree/file", &[]);
    mount.order("purge /d");
    fs::rename(mount.path("outside"), mount.path("d/outside")).unwrap();
    fs::rename(mount.path("tree"), mount.path("d/tree")).unwrap();
    fs::rename(mount.path("d"), mount.path("moved")).unwrap();
    assert_eq!(files::names(mount.path("moved")), ["outside", "tree"]);
    eventually("the sweep ends", || mount.stat("/pending_changes") == 0);
    content_of("outside").assert_at(mount.path("moved/outside"));
    content_of("tree/file").assert_at(mount.path("moved/tree/file"));
}

#[test]
fn clear_leaves_pinned_files_and_purging_the_root_does_not() {
    let mut mount = Options::new(Index::Log).args(["--pin", "*.keep"]).mount();
    ["a", "d/b", "d/c.keep", "swap.state"].iter().for_each(|name| mount.put(name, &[]));
    mount.put("pinned", &[("pin", "1")]);
    mount.sync();
    mount.put("fresh", &[]);
    let open = File::open(mount.path("a")).unwrap();
    mount.order("clear");
    mount.expect("d/c.keep swap.state pinned", "a d/b fresh");
    content_of("a").assert_in(&open);
    drop(open);
    mount.crash();
    assert_eq!(files::names(mount.root()), ["d", "pinned", "swap.state"]);
    mount.order("purge /");
    assert_eq!(files::names(mount.root()), ["d"]);
    eventually("nothing is stored", || matches!(mount.stats(), stats if stats.objects + stats.bytes == 0));
}

fn a_purge_holds_after_an_immediate_crash(index: Index) {
    let mut mount = Mount::new(index);
    mount.put("kept", &[("pin", "1")]);
    for command in ["changed tag", "purge /d", "clear"] {
        let names: Vec<_> = (0..150).map(|serial| format!("d/{}/{serial}", serial % 3)).collect();
        names.iter().for_each(|name| mount.put(name, &[("depends", "tag")]));
        mount.sync();
        // The stored version of these must not return either.
        names[..10].iter().for_each(|name| fs::write(mount.path(name), "newer").unwrap());
        mount.order(command);
        mount.crash();
        mount.crash();
        mount.expect("kept", &names.join(" "));
    }
}

#[test]
fn thousands_of_files_that_the_kernel_holds_go_at_once() {
    let mount = Options::new(Index::Log).size(128 * MIB).mount();
    fs::create_dir(mount.path("d")).unwrap();
    mount.label("d", "depends", "tag").unwrap();
    mount.put("kept", &[]);
    let names: Vec<_> = (0..5000).map(|serial| format!("d/{serial}")).collect();
    names.iter().for_each(|name| drop(content_of(name).write(mount.path(name))));
    mount.sync();
    assert!(names.iter().all(|name| mount.has(name)));
    mount.order("changed tag");
    assert_eq!(names.iter().rev().find(|name| mount.has(name)), None);
    mount.expect("kept", "");
    eventually(
        "all are counted",
        || matches!(mount.stats(), stats if (stats.invalidations, stats.objects) == (5000, 1)),
    );
}
