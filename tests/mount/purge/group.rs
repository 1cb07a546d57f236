//! `--purge-group`: its members can purge and list, and nothing else.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use nix::errno::Errno;

use crate::commands::place::assert_fails;
use crate::support::sys::{self, as_user};
use crate::support::{Index, Mount, Network, Options, Redis, assert_errno, eventually, files, run};

const GROUP: u32 = 61_010;
const STRANGER: u32 = 61_011;

/// Runs the command as a user whose only supplementary group is `group`.
fn command_with(mount: &Mount, group: u32, verb: &str) -> Command {
    // The directory of the build may be closed to other users.
    let program = mount.outside("hashcachefs");
    if !program.exists() {
        run(Command::new("install").arg(Mount::command().get_program()).arg(&program));
    }
    let mut command = Command::new("setpriv");
    command.args(["--reuid=61012", "--regid=61012", &format!("--groups={group}")]);
    command.arg(program).arg(verb).arg(mount.root()).current_dir("/");
    command
}

#[test]
fn members_purge_and_list_and_nothing_else() {
    let network = Network::loopback_only();
    let redis = Redis::running(&network);
    let flags = ["--purge-group", "61010", "--proxy", "nginx", "--fleet", "redis://127.0.0.1/web"];
    let mount = Options::new(Index::Log).args(flags).mount();
    ["a", "b", "c", "d", "e", "secret"].iter().for_each(|name| mount.put(name, &[("depends", name)]));
    mount.put("pinned", &[("pin", "1")]);
    files::chmod(mount.path("secret"), 0o600);
    let (control, limit) = (mount.path(".hashcache/control"), mount.stats().max_object_bytes);

    assert_eq!(run(command_with(&mount, GROUP, "purge").args(["--tag", "a"])), "removed 1 file\n");
    assert!(run(command_with(&mount, GROUP, "list").args(["--tag", "b"])).contains("/b"));
    assert_fails(command_with(&mount, STRANGER, "purge").arg("--all"), &["--purge-group"]);
    assert_fails(&mut command_with(&mount, STRANGER, "list"), &["--purge-group"]);
    as_user(STRANGER, || assert_errno(mount.control("clear"), Errno::EACCES));

    let mut opened_by_member = as_user(GROUP, || {
        for line in ["set max-object-size 1M", "link b c", "unlink b /b", "forget b", "sync"] {
            assert_errno(mount.control(&format!("clear\n{line}")), Errno::EPERM);
            assert_errno(mount.control(&format!("fleet {line}")), Errno::EPERM);
        }
        assert_errno(fs::read(mount.path("secret")), Errno::EACCES);
        assert!(sys::set_xattr(mount.path("b"), "user.cache.pin", "1").is_err());
        File::options().write(true).open(&control).unwrap()
    });
    assert_errno(opened_by_member.write_all(b"set max-object-size 1M\n"), Errno::EPERM);
    assert_eq!(redis.call(&["XLEN", "web"]), "0");
    mount.expect("b c d e secret pinned", "a");

    as_user(GROUP, || {
        mount
            .control("soft changed b\nagain 1h purge /c\npurge-url http://site/*\nfleet again 1h soft changed d")
            .unwrap();
        fs::write(&control, "set max-object-size 2M").unwrap();
        fs::write(&control, "changed e").unwrap();
    });
    eventually("a member's last line runs", || !mount.has("e"));
    let log = || fs::read_to_string(mount.outside("daemon.log")).unwrap();
    eventually("a member's last line is refused", || log().contains("max-object-size 2M"));
    assert_eq!(mount.stats().max_object_bytes, limit);
    mount.expect("secret pinned", "b c d e");

    as_user(GROUP, || mount.control("clear")).unwrap();
    mount.expect("pinned", "secret");
    as_user(GROUP, || mount.control("purge /")).unwrap();
    mount.expect("", "pinned");
    mount.control("set max-object-size 1M").unwrap();
}

#[test]
fn a_group_is_a_known_name_or_a_number() {
    let mount = Options::new(Index::Log).args(["--purge-group", "daemon"]).mount();
    let gid = nix::unistd::Group::from_name("daemon").unwrap().unwrap().gid.as_raw();
    assert_eq!(files::owner(mount.path(".hashcache/control")), (0, gid));
    for unknown in ["no-such-group", "4294967295", ""] {
        let mut command = Mount::command();
        command.arg("mount").args([mount.outside("other"), mount.outside("there")]).args(["--purge-group", unknown]);
        assert_fails(&mut command, &["no such group"]);
    }
}
