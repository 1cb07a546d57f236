//! Passwords and TLS.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use super::{URL, await_stat, fill, log, mount_with, purge};
use crate::commands::place::assert_fails;
use crate::support::{Index, Mount, Network, Options, Redis, run};

/// Every password here has this in it.
const SECRET: &str = "sesame";

#[track_caller]
fn assert_fails_discreetly(command: &mut Command, words: &[&str]) {
    assert_fails(command, words);
    let said = String::from_utf8(command.output().unwrap().stderr).unwrap();
    assert!(!said.contains(SECRET), "{said}");
}

#[test]
fn passwords_work_and_never_show() {
    let network = Network::loopback_only();
    let mut redis = Redis::new(&network);
    // The rights that the manual lists.
    let user = "--user ann on >ann-sesame ~web ~web:nodes +xadd +xread +xrange +xinfo +xgroup +hset +hgetall +hdel \
                +multi +exec +time +eval --requirepass sesame@/1";
    redis.start(&user.split(' ').collect::<Vec<_>>());
    let [file, transactions] = ["password", "transactions"].map(|name| redis.path(name).display().to_string());
    fs::write(&file, "ann-sesame\r\n").unwrap();
    let url = "redis://:sesame%40%2F1@127.0.0.1/web";
    let mut node = Options::new(Index::Log).args(["--fleet", url, "--transaction-log", &transactions]).mount();
    fill(&node);
    let as_ann = ["--fleet", "redis://ann@127.0.0.1/web", "--fleet-password-file", &file];
    let mut shown = run(Mount::command().arg("purge").args(as_ann).args(["--tag", "a", "--wait", "30s"]));
    node.expect("b pinned", "a");
    node.unmount();

    assert_fails(&mut purge(&["--all"]), &["needs a password", "--fleet-password-file"]);
    assert_fails(&mut mount_with(&node, &["--fleet", URL]), &["needs a password"]);
    let wrong = "redis://:wrong-sesame@127.0.0.1/web";
    assert_fails_discreetly(&mut mount_with(&node, &["--fleet", wrong]), &["password"]);
    assert_fails_discreetly(&mut mount_with(&node, &["--fleet", url, "--fleet-password-file", &file]), &["only one"]);
    assert_fails(&mut purge(&["--all", "--fleet-password-file", "/missing"]), &["/missing"]);
    assert_fails_discreetly(&mut mount_with(&node, &[url]), &["unexpected"]);
    assert_fails_discreetly(Mount::command().args(["purge", url, "--all"]), &[]);
    let mut helper = Mount::command();
    helper.arg0("mount.hashcachefs").arg(node.store()).arg(node.root());
    assert_fails_discreetly(helper.args(["-o", "fleet=redis://:a,sesame@127.0.0.1/web"]), &["%2C"]);

    run(&mut mount_with(&node, &as_ann));
    node.order("fleet changed b");
    node.expect("pinned", "a b");
    super::unmount(&node);

    node.start();
    redis.stop();
    await_stat(&node, "fleet_connected", false);
    node.control("fleet clear").unwrap_err();
    let places = [node.path(".hashcache/stats"), node.path(".hashcache/metrics"), "/proc/self/mountinfo".into()];
    shown.extend(places.map(|path| fs::read_to_string(path).unwrap()));
    node.unmount();
    shown.extend([log(&node), fs::read_to_string(transactions).unwrap()]);
    assert!(shown.contains("changed a") && shown.contains("cannot reach") && !shown.contains(SECRET), "{shown}");
}

/// Makes `NAME.pem` and `NAME.key`.
fn certify(directory: &Path, name: &str, args: &str) {
    let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2";
    let line = format!("{common} -subj /CN={name} -out {name}.pem -keyout {name}.key {args}");
    let output = Command::new("openssl").current_dir(directory).args(line.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn tls_checks_the_server() {
    let network = Network::loopback_only();
    let mut redis = Redis::new(&network);
    certify(&redis.path(""), "ca", "");
    certify(&redis.path(""), "other", "");
    let leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    certify(&redis.path(""), "server", leaf);
    let tls = "--port 0 --tls-port 6379 --tls-cert-file server.pem --tls-key-file server.key --tls-auth-clients no";
    redis.start(&tls.split(' ').collect::<Vec<_>>());
    let [ca, other, key] = ["ca.pem", "other.pem", "ca.key"].map(|name| redis.path(name).display().to_string());
    let url = "rediss://127.0.0.1/web";
    let mut node = Options::new(Index::Log).args(["--fleet", url, "--fleet-ca", &ca]).mount();
    fill(&node);
    run(Mount::command().args(["purge", "--fleet", url, "--fleet-ca", &ca, "--tag", "a"]));
    node.order("fleet sync");
    node.expect("b pinned", "a");
    node.unmount();

    assert_fails(&mut mount_with(&node, &["--fleet", url]), &["TLS", "--fleet-ca"]);
    assert_fails(&mut mount_with(&node, &["--fleet", url, "--fleet-ca", &other]), &["TLS", "--fleet-ca"]);
    assert_fails(&mut mount_with(&node, &["--fleet", "rediss://localhost/web", "--fleet-ca", &ca]), &["TLS", "name"]);
    assert_fails(&mut mount_with(&node, &["--fleet", url, "--fleet-ca", &key]), &["no certificate"]);
    assert_fails(&mut purge(&["--all", "--fleet-ca", &ca]), &["rediss://"]);
    node.start();
    node.expect("b pinned", "a");
}
