//! Ids, weights and links.

use std::fs::{self, File};

use nix::errno::Errno;

use crate::support::labels::content_of;
use crate::support::{Index, Mount, assert_errno, each_placement, eventually, files, sys};

each_placement!(
    a_change_removes_exactly_the_dependents,
    weights_add_up_to_the_threshold_across_crashes,
    links_are_transitive_and_may_form_cycles,
    the_graph_empties_as_files_vanish,
);

fn a_change_removes_exactly_the_dependents(index: Index) {
    let mut mount = Mount::lossless(index);
    mount.put("cold", &[("depends", "a")]);
    mount.put("moving", &[("depends", "a")]);
    mount.remount();
    fs::rename(mount.path("moving"), mount.path("moved")).unwrap();
    mount.put("hot", &[("depends", "x,a y")]);
    mount.put("pinned", &[("depends", " b,,\ta\r\n"), ("pin", "1")]);
    mount.put("similar", &[("depends", "A aa a-1")]);
    mount.put("retagged", &[("depends", "a"), ("depends", "b")]);
    mount.put("untagged", &[("depends", "a")]);
    sys::remove_xattr(mount.path("untagged"), "user.cache.depends").unwrap();
    mount.sync();
    mount.put("open", &[("depends", "a")]);
    let open = File::open(mount.path("open")).unwrap();

    mount.order("changed a");
    mount.expect("similar retagged untagged", "cold hot pinned open");
    assert_eq!(files::names(mount.root()), ["retagged", "similar", "untagged"]);
    files::drop_pages(&open);
    content_of("open").assert_in(&open);
    eventually("all are counted", || mount.stats().invalidations == 5);
    drop(open);
    mount.order("changed nothing-depends-on-this");
    mount.remount();
    mount.expect("similar retagged untagged", "cold hot pinned open moved");
}

#[test]
fn a_file_written_after_a_change_is_valid() {
    let mut mount = Mount::new(Index::Log);
    for _ in 0..20 {
        mount.put("page", &[("depends", "a")]);
        mount.order("changed a");
        mount.expect("", "page");
    }
    mount.put("page", &[("depends", "a")]);
    mount.sync();
    mount.crash();
    mount.expect("page", "");
    mount.order("changed a");
    mount.expect("", "page");
}

#[test]
fn a_directory_gives_its_ids_to_later_files() {
    let mount = Mount::new(Index::Log);
    mount.put("d/deep/earlier", &[]);
    mount.label("d", "depends", "section").unwrap();
    mount.put("d/deep/later", &[]);
    mount.put("d/new/later", &[]);
    assert_eq!(mount.label_of("d/new/later", "depends").unwrap(), "section");
    mount.order("changed section");
    mount.expect("d/deep/earlier", "d/deep/later d/new/later");
    mount.put("d/new/later", &[]);
    mount.order("changed section");
    assert_eq!(files::names(mount.path("d/new")), [""; 0]);
}

fn weights_add_up_to_the_threshold_across_crashes(index: Index) {
    let mut mount = Mount::lossless(index);
    mount.put("three", &[("depends", "a b=1.5"), ("threshold", "3")]);
    mount.put("tenths", &[("threshold", "0.8"), ("depends", "a=0.1 b=0.7")]);
    mount.put("any", &[("depends", "a=0.01")]);
    mount.put("weightless", &[("depends", "a=0 b=0"), ("threshold", "1")]);
    mount.sync();
    mount.order("changed a");
    mount.expect("three tenths weightless", "any");
    mount.crash();
    mount.order("changed b");
    mount.expect("three weightless", "tenths");
    // No change counts twice, however often it is recovered.
    mount.crash();
    mount.remount();
    mount.expect("three weightless", "");
    mount.order("changed a");
    mount.expect("weightless", "three");
}

#[test]
fn each_of_many_changes_in_one_write_counts() {
    let mount = Mount::new(Index::Log);
    mount.put("fifty", &[("depends", "a"), ("threshold", "50")]);
    mount.order(&"changed a\n".repeat(49));
    mount.expect("fifty", "");
    mount.order("changed a");
    mount.expect("", "fifty");
}

fn links_are_transitive_and_may_form_cycles(index: Index) {
    let mut mount = Mount::lossless(index);
    mount.order("link top a\nlink a b\nlink b c\nlink c a\nlink c c\nlink a d\nlink b d");
    mount.crash();
    ["top", "a", "b", "c", "d"].iter().for_each(|id| mount.put(id, &[("depends", id)]));
    mount.put("twice", &[("depends", "d"), ("threshold", "2")]);
    mount.order("changed b");
    mount.expect("top twice", "a b c d");
    mount.order("changed top");
    mount.expect("", "top twice");
}

#[test]
fn a_link_to_a_file_has_a_weight() {
    let mount = Mount::new(Index::Log);
    mount.put("page", &[("threshold", "5")]);
    mount.put("plain", &[]);
    mount.order("link a /page 2\nlink a /plain");
    mount.order("changed a\nchanged a");
    mount.expect("page", "plain");
    mount.order("changed a");
    mount.expect("", "page");
}

#[test]
fn unlink_and_forget_cut_edges() {
    let mut mount = Mount::new(Index::Log);
    mount.order("link a b\nlink a b\nlink a c\nlink c d\nlink a e");
    ["b", "c", "d", "e"].iter().for_each(|id| mount.put(id, &[("depends", id)]));
    mount.sync();
    mount.order("unlink a b\nforget c\nunlink no such\nforget unknown");
    mount.crash();
    mount.order("changed a");
    mount.expect("b c d", "e");
    mount.order("changed c");
    mount.expect("b d", "");
    mount.order("forget a");
    assert_errno(mount.control("link a b -1"), Errno::EINVAL);
    mount.order("clear");
    eventually("the graph is empty", || mount.stat("/graph_edges") == 0);
}

fn the_graph_empties_as_files_vanish(index: Index) {
    let mut mount = Mount::new(index);
    for name in ["removed", "replaced", "purged", "expired", "changed", "evicted.big"] {
        mount.put(name, &[("depends", &format!("shared id-{name} /source")), ("priority", "low")]);
    }
    mount.put("above.big", &[("depends", "/evicted.big"), ("priority", "low")]);
    mount.sync();
    assert_ne!(mount.stat("/graph_edges"), 0);
    assert_ne!(mount.stat("/graph_files"), 0);
    fs::remove_file(mount.path("removed")).unwrap();
    mount.put("plain", &[]);
    fs::rename(mount.path("plain"), mount.path("replaced")).unwrap();
    mount.label("expired", "ttl", "0").unwrap();
    mount.order("purge /purged\nchanged id-changed");
    mount.flood(2);
    mount.expect("", "evicted.big above.big");
    let size = |mount: &Mount| [mount.stat("/graph_edges"), mount.stat("/graph_files"), mount.stat("/pending_changes")];
    eventually("the graph is empty", || size(&mount) == [0; 3]);
    mount.crash();
    eventually("it stays so", || size(&mount) == [0; 3]);
}
