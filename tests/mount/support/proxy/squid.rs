//! Squid as a reverse proxy.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::server::Server;
use super::{Outcome, Proxy, recipe};
use crate::support::http::{Origin, Response};
use crate::support::{Mount, Network, eventually, files};

const PROGRAM: &str = "/usr/sbin/squid";
const USER: &str = "proxy";

/// One process that caches in the mount's root. Drop it before unmounting.
pub struct Squid {
    server: Server,
    cache: PathBuf,
}

impl Squid {
    /// `scheme` is the type of the `cache_dir`: `aufs` or `ufs`.
    pub fn start(network: &Network, mount: &Mount, origin: &Origin, scheme: &str) -> Self {
        let (home, cache) = (mount.outside("squid"), mount.root());
        recipe::give_directory(&home, USER);
        recipe::give_directory(&cache, USER);
        let file = home.join("squid.conf");
        fs::write(&file, configuration(&home, &cache, origin, scheme)).unwrap();
        // Squid names its shared memory after the service, and all tests see one /dev/shm.
        let service: String = std::iter::repeat_with(fastrand::alphanumeric).take(16).collect();
        let args = ["-N", "-d1", "-n", &service, "-f", file.to_str().unwrap()].map(AsRef::as_ref);
        if !files::exists(cache.join("00")) {
            let made = Command::new(PROGRAM).args(args).arg("-z").output();
            let made = made.expect("cannot run squid; tests/run installs what the tests need");
            assert!(made.status.success(), "squid -z: {}", String::from_utf8_lossy(&made.stderr));
        }
        let server = Server::start(network, PROGRAM, &args, &home.join("log"));
        eventually("Squid has read its index", || server.log().contains("Completed Validation Procedure"));
        Self { server, cache }
    }

    fn has_object_open(&self) -> bool {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.server.pid())).unwrap();
        let mut paths = descriptors.flatten().filter_map(|entry| fs::read_link(entry.path()).ok());
        paths.any(|path| path.starts_with(&self.cache) && !path.ends_with("swap.state"))
    }
}

impl Proxy for Squid {
    /// Squid calls a revalidation a hit.
    fn outcome(&self, response: &Response) -> Outcome {
        match response.header("X-Cache").and_then(|value| value.split(' ').next()) {
            Some("HIT") => Outcome::Hit,
            Some("MISS") => Outcome::Miss,
            other => panic!("unexpected cache status {other:?}"),
        }
    }

    /// Squid serves an object from memory until it has closed the file.
    fn finish_storing(&self) {
        eventually("Squid closes its files", || !self.has_object_open());
    }

    fn complaints(&self) -> Vec<String> {
        let is_complaint = |line: &&str| ["WARNING", "ERROR", "FATAL", "BUG"].iter().any(|word| line.contains(word));
        self.server.log().lines().filter(is_complaint).map(String::from).collect()
    }
}

fn configuration(home: &Path, cache: &Path, origin: &Origin, scheme: &str) -> String {
    // Few directories, because the tests walk them.
    let changes = [("aufs", scheme), (" 16 256", " 2 4")];
    let recipe = recipe::adapt(include_str!("../../../../docs/recipes/squid.conf"), cache, origin, &changes);
    let home = home.display();
    format!(
        "
        cache_effective_user {USER}
        visible_hostname localhost
        pid_filename none
        coredump_dir {home}
        cache_log {home}/cache.log
        access_log none
        netdb_filename none
        pinger_enable off
        dns_nameservers 127.0.0.1
        shutdown_lifetime 0 seconds
        digest_generation off
        {recipe}
        "
    )
}
