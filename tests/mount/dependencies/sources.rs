//! Files that other files depend on.

use std::fs;
use std::io::Write;

use crate::support::{Index, Mount, each_placement, eventually, files};

each_placement!(every_change_to_a_file_reaches_its_dependents, eviction_is_no_change_and_breaks_no_chain);

type Action = (&'static str, fn(&Mount));

/// `d/source`, with a dependent that has one of its own.
fn chain(mount: &Mount) {
    mount.put("d/source", &[("depends", "id")]);
    mount.put("middle", &[("depends", "/d/source")]);
    mount.put("end", &[("depends", "/middle")]);
}

fn rename(mount: &Mount, from: &str, to: &str) {
    fs::rename(mount.path(from), mount.path(to)).unwrap();
}

const CHANGES: [Action; 11] = [
    ("rewrite", |mount| fs::write(mount.path("d/source"), "new").unwrap()),
    ("overwrite", |mount| files::open_rw(mount.path("d/source")).write_all(b"new").unwrap()),
    ("truncate", |mount| files::open_rw(mount.path("d/source")).set_len(1).unwrap()),
    ("replace", |mount| {
        mount.put("new", &[]);
        rename(mount, "new", "d/source");
    }),
    ("delete", |mount| fs::remove_file(mount.path("d/source")).unwrap()),
    ("move away", |mount| rename(mount, "d/source", "d/elsewhere")),
    ("move its directory", |mount| {
        _ = fs::remove_dir_all(mount.path("moved"));
        rename(mount, "d", "moved");
    }),
    ("invalidate", |mount| mount.order("changed id")),
    ("announce", |mount| mount.order("changed /d/source")),
    ("purge", |mount| mount.order("purge /d/source")),
    ("purge its directory", |mount| mount.order("purge /d")),
];

fn every_change_to_a_file_reaches_its_dependents(index: Index) {
    let mount = Mount::lossless(index);
    mount.put("bystander", &[("depends", "/d.source /d0 /dd/source")]);
    for is_stored in [false, true] {
        for (what, change) in CHANGES {
            chain(&mount);
            if is_stored {
                mount.sync();
                mount.expect("middle end", "");
            }
            change(&mount);
            // Only a control command waits for the kernel to drop its names.
            eventually(what, || !mount.has("end") && !mount.has("middle"));
        }
    }
    mount.expect("bystander", "");
}

#[test]
fn a_control_command_holds_down_a_chain_when_it_returns() {
    let mut mount = Mount::new(Index::Log);
    for command in ["changed id", "changed /d/source", "purge /d/source", "purge /d"] {
        chain(&mount);
        mount.order(command);
        mount.expect("", "end middle");
        chain(&mount);
        mount.sync();
        mount.order(command);
        mount.crash();
        mount.expect("", "end middle");
    }
}

#[test]
fn use_and_expiry_are_no_change_but_creation_is() {
    let mut mount = Mount::new(Index::Log);
    chain(&mount);
    files::chmod(mount.path("d/source"), 0o600);
    mount.label("d/source", "priority", "high").unwrap();
    mount.remount();
    mount.expect("d/source middle end", "");
    mount.label("d/source", "ttl", "0").unwrap();
    eventually("it expires", || !mount.has("d/source"));
    mount.sync();
    mount.expect("middle end", "");
    mount.put("d/source", &[]);
    eventually("its dependents go", || !mount.has("end") && !mount.has("middle"));
}

#[test]
fn a_directory_that_moves_into_place_changes_the_paths_beneath() {
    let mount = Mount::new(Index::Log);
    mount.put("staging/deep/file", &[]);
    mount.put("page", &[("depends", "/live/deep/file")]);
    rename(&mount, "staging", "live");
    eventually("the page goes", || !mount.has("page"));
}

#[test]
fn a_moved_file_passes_changes_on_from_its_new_path() {
    let mount = Mount::new(Index::Log);
    mount.put("old/part", &[("depends", "id")]);
    mount.put("temporary", &[("depends", "id")]);
    mount.sync();
    rename(&mount, "old", "new");
    rename(&mount, "temporary", "final");
    mount.put("a", &[("depends", "/new/part")]);
    mount.put("b", &[("depends", "/final")]);
    mount.put("c", &[("depends", "/old/part /temporary")]);
    mount.order("changed id");
    mount.expect("c", "a b");
}

#[test]
fn files_may_depend_on_each_other() {
    let mount = Mount::new(Index::Log);
    mount.put("a", &[]);
    mount.put("b", &[("depends", "/a id")]);
    mount.label("a", "depends", "/b /a").unwrap();
    mount.sync();
    mount.expect("a b", "");
    mount.order("changed id");
    mount.expect("", "a b");
    eventually("the graph is empty", || mount.stat("/graph_edges") == 0 && mount.stat("/graph_files") == 0);
}

#[test]
fn a_source_with_a_threshold_passes_a_change_on_only_when_it_goes() {
    let mut mount = Mount::new(Index::Log);
    mount.put("part", &[("depends", "id"), ("threshold", "3")]);
    mount.order("changed id");
    mount.put("page", &[("depends", "/part")]);
    mount.sync();
    mount.order("changed id");
    mount.crash();
    mount.expect("part page", "");
    mount.order("changed id");
    mount.expect("", "page part");
}

#[test]
fn each_write_through_one_descriptor_reaches_the_dependents_made_before_it() {
    let mount = Mount::new(Index::Log);
    let mut source = fs::File::create(mount.path("source")).unwrap();
    for _ in 0..3 {
        mount.put("page", &[("depends", "/source")]);
        source.write_all(b"more").unwrap();
        eventually("the page goes", || !mount.has("page"));
    }
}

#[test]
fn each_write_also_reaches_those_that_a_link_leads_to() {
    let mount = Mount::new(Index::Log);
    mount.order("link /source near");
    let mut source = fs::File::create(mount.path("source")).unwrap();
    mount.put("page", &[("depends", "near")]);
    source.write_all(b"first").unwrap();
    eventually("the page goes", || !mount.has("page"));
    mount.put("other", &[("depends", "far")]);
    source.write_all(b"second").unwrap();
    mount.order("link near far");
    source.write_all(b"third").unwrap();
    eventually("the other goes", || !mount.has("other"));
}

#[test]
fn quick_rewrites_each_count_towards_a_threshold() {
    let mount = Mount::new(Index::Log);
    let rewrites: [fn(&Mount); 2] = [
        |mount| fs::write(mount.path("source"), "new").unwrap(),
        |mount| files::open_rw(mount.path("source")).write_all(b"new").unwrap(),
    ];
    for rewrite in rewrites {
        mount.put("source", &[]);
        mount.put("page", &[("depends", "/source"), ("threshold", "4")]);
        (0..3).for_each(|_| rewrite(&mount));
        mount.expect("page", "");
        rewrite(&mount);
        eventually("the page goes", || !mount.has("page"));
    }
}

fn eviction_is_no_change_and_breaks_no_chain(index: Index) {
    let mut mount = Mount::new(index);
    for name in ["changed", "purged", "emptied"] {
        mount.put(&format!("{name}/source.big"), &[("depends", name), ("priority", "low")]);
        mount.put(&format!("{name}.big"), &[("depends", &format!("/{name}/source.big")), ("priority", "low")]);
        mount.put(&format!("{name}.end"), &[("depends", &format!("/{name}.big")), ("pin", "1")]);
    }
    mount.flood(2);
    mount.remount();
    mount.expect("changed.end purged.end emptied.end", "changed/source.big changed.big emptied/source.big");
    mount.order("changed changed");
    mount.expect("purged.end emptied.end", "changed.end");
    mount.order("purge /purged/source.big");
    mount.expect("emptied.end", "purged.end");
    mount.order("purge /emptied");
    mount.expect("", "emptied.end");
    eventually("the graph is empty", || mount.stat("/graph_edges") == 0 && mount.stat("/graph_files") == 0);
}
