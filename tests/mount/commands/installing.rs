//! The product as it is installed, away from the checkout.

use std::fs;
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::place::{SAMPLE, command_names, mounts_on, wait};
use super::system::{Layers, SOURCE, System};
use crate::support::{Mount, Network, eventually, files, run};

/// The tests' own dependencies change the features of these, so an installation cannot use the tests' builds of them.
const REBUILT: &str = "hashcachefs clap_builder clap_complete clap_mangen globset regex-automata regex-syntax rustix";

#[test]
fn the_debian_package_works() {
    System::run(|system| {
        let mut build = Command::new(Path::new(SOURCE).join("mount-tools/build-deb"));
        build.arg("--binary").arg(Mount::command().get_program()).arg("--output").arg(system.layers.scratch("deb"));
        let package = run(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
        // Images for containers tell dpkg to leave manuals out.
        system.sh(&format!("dpkg --no-triggers --path-include='*' --install {package}"));
        system.assert_mounts_and_serves();
        assert_manuals(system);
        assert_service(system);
        assert_purge_service(system);
        system.sh("dpkg --no-triggers --purge hashcachefs");
        assert!(fs::symlink_metadata("/sbin/mount.hashcachefs").is_err());
    });
}

fn assert_manuals(system: &System) {
    let page =
        |name: &str| system.sh(&format!("zcat /usr/share/man/{name}.gz | groff -k -man -Tutf8 -P-cbou -rLL=300n"));
    for name in command_names() {
        let text = page(&format!("man1/hashcachefs-{name}.1"));
        assert!(text.split_once("EXAMPLE").unwrap().1.contains("hashcachefs"), "{text}");
        for script in ["zsh/vendor-completions/_hashcachefs", "fish/vendor_completions.d/hashcachefs.fish"] {
            assert!(fs::read_to_string(format!("/usr/share/{script}")).unwrap().contains(&name), "{script}: {name}");
        }
    }
    assert!(page("man8/mount.hashcachefs.8").contains("proxy=nginx|squid|apache"));
    let offered = system.sh("set +eu; . /usr/share/bash-completion/completions/hashcachefs
        COMP_WORDS=(hashcachefs mount --prox) COMP_CWORD=2; _hashcachefs hashcachefs --prox mount; echo $COMPREPLY");
    assert_eq!(offered, "--proxy\n");
}

/// Runs the unit's own command line, as systemd would.
fn assert_service(system: &System) {
    system.sh("systemd-analyze verify --man=no --recursive-errors=no hashcachefs@web.service");
    let unit = fs::read_to_string("/usr/lib/systemd/system/hashcachefs@.service").unwrap();
    let setting = |name: &str| unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap();
    assert_eq!(setting("Type"), "notify");
    assert_eq!([setting("Wants"), setting("After")], ["network-online.target"; 2]);
    assert!(setting("Before").starts_with("nginx.service squid.service apache2.service"));

    let manager = UnixDatagram::bind(system.layers.scratch("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut start = system.shell(&format!("MOUNTPOINT=$MNT OPTIONS='--memory 16M'; exec {}", setting("ExecStart")));
    let daemon = start.env("NOTIFY_SOCKET", system.layers.scratch("notify")).spawn().unwrap();
    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1\n");
    SAMPLE.assert_at(system.place.path("file"));
    kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM).unwrap();
    assert!(wait(daemon).success());
    assert!(mounts_on(system.place.root()).is_empty());
}

/// Runs the unit's own command line, as the user that the package has added.
fn assert_purge_service(system: &System) {
    system.sh("systemd-analyze verify --man=no --recursive-errors=no hashcachefs-serve@web.service");
    let unit = fs::read_to_string("/usr/lib/systemd/system/hashcachefs-serve@.service").unwrap();
    let setting = |name: &str| unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap();
    let (user, _network) = (setting("User"), Network::loopback_only());
    system.sh(&format!("hashcachefs mount $STORE $MNT --purge-group {user}"));
    let mut start = system.shell(&format!(
        "{}; MOUNTPOINT=$MNT SERVE_OPTIONS='--allow 127.0.0.1'
        exec setpriv --reuid {user} --regid {user} --clear-groups --no-new-privs --pdeathsig TERM {}",
        setting("Environment"),
        setting("ExecStart")
    ));
    let server = start.spawn().unwrap();
    eventually("the server listens", || TcpStream::connect("127.0.0.1:6081").is_ok());
    SAMPLE.assert_at(system.place.path("file"));
    let reply =
        system.sh(r"exec 3<>/dev/tcp/127.0.0.1/6081; printf 'POST /service/1/purge_all HTTP/1.1\r\n\r\n' >&3; cat <&3");
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    assert!(!system.place.path("file").exists());
    kill(Pid::from_raw(server.id() as i32), Signal::SIGTERM).unwrap();
    assert!(wait(server).success());
    system.sh("hashcachefs unmount $MNT");
}

#[test]
fn cargo_installs_from_git() {
    Layers::run(|layers| {
        // Beneath these covers the build finds its dependencies ready, and disturbs nothing.
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
        let home = option_env!("CARGO_HOME").unwrap_or(concat!(env!("HOME"), "/.cargo"));
        [target, Path::new(home)].into_iter().for_each(|path| layers.cover(path));
        let repository = layers.scratch("repository");
        commit_source(&repository);
        let install = |package: &str| {
            let mut cargo = Command::new(env!("CARGO"));
            cargo.args(["install", "--debug", "--locked", "--git", &format!("file://{}", repository.display())]);
            cargo.arg(package).arg("--root").arg(layers.scratch("installed")).arg("--target-dir").arg(target);
            cargo.env("CARGO_HOME", home).env("CARGO_INCREMENTAL", "0");
            cargo.args(REBUILT.split(' ').map(|name| format!("--config=profile.dev.package.{name}.opt-level=0")));
            let compiler = Path::new(env!("CARGO")).with_file_name("rustc");
            cargo.envs(files::exists(&compiler).then_some(("RUSTC", compiler))).current_dir("/");
            cargo
        };
        // Offline, cargo will not clone even a local repository. This clones it, and stops before any registry.
        assert!(!install("no-such-package").output().unwrap().status.success());
        let built = install("hashcachefs").arg("--offline").output().unwrap();
        println!("{}", String::from_utf8_lossy(&built.stderr));
        assert!(built.status.success());

        fs::remove_dir_all(&repository).and(fs::remove_dir_all(Path::new(home).join("git"))).unwrap();
        let system = System::new(layers);
        system.link_helpers(layers.scratch("installed/bin/hashcachefs"));
        system.assert_mounts_and_serves();
    });
}

/// The source as it is now, whether or not it has been committed.
fn commit_source(repository: &Path) {
    run(Command::new("git").args(["init", "--quiet", "--bare"]).arg(repository));
    for words in [&["add", "--all"][..], &["commit", "--quiet", "--message", "Test"]] {
        let mut git = Command::new("git");
        git.env("GIT_CONFIG_GLOBAL", "/dev/null").args(["-c", "user.name=test", "-c", "user.email=test@localhost"]);
        run(git.arg("--git-dir").arg(repository).args(["--work-tree", "."]).args(words).current_dir(SOURCE));
    }
}
