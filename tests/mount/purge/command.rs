//! `hashcachefs purge`.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use nix::mount::MsFlags;

use crate::commands::namespace::Attached;
use crate::commands::place::assert_fails;
use crate::support::{Index, Mount, files, run, run_noting};

/// Runs beside the mount point, which is `mnt`.
pub(super) fn purge(mount: &Mount, args: &[&str]) -> Command {
    let mut command = Mount::command();
    command.current_dir(mount.outside("")).arg("purge").args(args);
    command
}

#[test]
fn it_counts_each_removed_file_once() {
    let mount = Mount::new(Index::Log);
    for (name, ids) in [("a", "x"), ("b", "x y"), ("c", "/a"), ("d/e", "y"), ("d/f", "z"), ("g", "z"), ("h", "z")] {
        mount.put(name, &[("depends", ids)]);
    }
    mount.put("pinned", &[("pin", "1")]);
    assert_eq!(run(&mut purge(&mount, &["mnt", "--tag", "x", "--tag", "y", "--path", "/d"])), "removed 5 files\n");
    mount.expect("g h", "a b c d/e d/f");
    assert_eq!(run_noting(&mut purge(&mount, &["mnt/", "--tag", "x"]), "nothing matched"), "removed 0 files\n");
    assert_eq!(run(&mut purge(&mount, &["mnt", "--path", "g"])), "removed 1 file\n");
    assert_eq!(run(&mut purge(&mount, &["mnt", "--all", "--json"])), "{\"removed\":1}\n");
    mount.expect("pinned", "g h");
}

#[test]
fn a_path_may_start_at_the_root_or_lead_into_the_mount() {
    let mount = Mount::new(Index::Log);
    symlink("mnt", mount.outside("alias")).unwrap();
    mount.put("file", &[]);
    let host = mount.path("d/file");
    for path in ["/d/file", "d/file", "d/", "//d//file", "mnt/d/file", "./alias/d/../d", host.to_str().unwrap()] {
        mount.put("d/file", &[]);
        assert_eq!(run(&mut purge(&mount, &["alias", "--path", path])), "removed 1 file\n", "{path}");
        mount.expect("file", "d/file");
    }
    mount.put("d/file", &[]);
    run(purge(&mount, &["..", "--path", "file"]).current_dir(mount.path("d")));
    symlink("file", mount.path("link")).unwrap();
    run(&mut purge(&mount, &["mnt", "--path", "mnt/link"]));
    assert!(!files::exists(mount.path("link")));
    mount.expect("file", "d/file");
}

#[test]
fn a_path_may_lead_through_a_link_or_a_bind_mount() {
    let mount = Mount::new(Index::Log);
    mount.put("v2/kept", &[]);
    symlink("v2", mount.path("current")).unwrap();
    fs::create_dir(mount.outside("site")).unwrap();
    nix::mount::mount(Some(&mount.path("v2")), &mount.outside("site"), None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .unwrap();
    let _bound = Attached(mount.outside("site"));
    for path in ["/current/file", "mnt/current/file", "site/file"] {
        mount.put("v2/file", &[]);
        assert_eq!(run(&mut purge(&mount, &["mnt", "--path", path])), "removed 1 file\n", "{path}");
        mount.expect("v2/kept", "v2/file");
    }
    assert_fails(&mut purge(&mount, &["site", "--all"]), &["shows only /v2"]);
    run(&mut purge(&mount, &["mnt", "--path", "mnt/current/"]));
    assert!(files::names(mount.path("current")).is_empty());
}

#[test]
fn a_name_cannot_smuggle_a_command() {
    let mount = Mount::new(Index::Log);
    mount.put("kept", &[]);
    for name in ["x\nclear\n", " kept ", "\"kept\"", "back\\x41slash\t\r", "#é"] {
        mount.put(name, &[]);
        assert_eq!(run(&mut purge(&mount, &["mnt", "--path", name])), "removed 1 file\n", "{name:?}");
        assert_eq!(files::names(mount.root()), ["kept"]);
    }
}

#[test]
fn a_mistake_gets_one_line_and_removes_nothing() {
    let mount = Mount::new(Index::Log);
    mount.put("kept", &[("depends", "x")]);
    fs::create_dir(mount.path("mnt")).unwrap();
    let long = "x".repeat(2000);
    let mistakes: [(&[&str], &str); 9] = [
        (&["mnt", "--path", "mnt"], "could mean the whole cache"),
        (&["mnt"], "--tag"),
        (&["mnt", "--all", "--tag", "x"], "cannot be used with"),
        (&["mnt", "--tag", ""], "empty"),
        (&["mnt", "--path", ""], "--path"),
        (&["mnt", "--tag", "x", "--path", "."], "does not lead into"),
        (&["mnt", "--path", "mnt/.."], "does not lead into"),
        (&["mnt", "--tag", "x", "--tag", &long], "1024"),
        (&[".", "--all"], "not a hashcachefs mount"),
    ];
    for (args, cause) in mistakes {
        let output = purge(&mount, args).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause) && said.lines().count() == 1, "{args:?}: {said}");
        mount.expect("kept", "");
    }
}
