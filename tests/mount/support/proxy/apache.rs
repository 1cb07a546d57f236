//! Apache with mod_cache_disk, as a reverse proxy.

use std::fs;
use std::path::Path;

use super::server::Server;
use super::{Outcome, Proxy, recipe};
use crate::support::http::{Origin, Response};
use crate::support::{Mount, Network};

const USER: &str = "www-data";
/// A body was evicted before its head; a response was purged while it was being stored.
const HARMLESS: [&str; 2] = ["AH00708: Cannot open data file", "AH00699: rename tempfile to file failed"];

/// One worker process. Drop it before unmounting.
pub struct Apache {
    server: Server,
}

impl Apache {
    pub fn start(network: &Network, mount: &Mount, origin: &Origin, cache: &Path) -> Self {
        let home = mount.outside("apache");
        fs::create_dir_all(&home).unwrap();
        recipe::give_directory(cache, USER);
        let file = home.join("apache.conf");
        fs::write(&file, configuration(cache, origin)).unwrap();
        let args = ["-DFOREGROUND".as_ref(), "-d".as_ref(), home.as_ref(), "-f".as_ref(), file.as_ref()];
        Self { server: Server::start(network, "/usr/sbin/apache2", &args, &home.join("log")) }
    }
}

impl Proxy for Apache {
    fn outcome(&self, response: &Response) -> Outcome {
        match response.header("X-Cache").and_then(|value| value.split(' ').next()) {
            Some("HIT") => Outcome::Hit,
            Some("MISS") => Outcome::Miss,
            Some("REVALIDATE") => Outcome::Revalidated,
            other => panic!("unexpected cache status {other:?}"),
        }
    }

    fn complaints(&self) -> Vec<String> {
        let is_harmless = |line: &str| line.contains("(2)No such file") && HARMLESS.iter().any(|id| line.contains(id));
        let is_complaint = |line: &&str| !line.contains(":notice]") && !is_harmless(line);
        self.server.log().lines().filter(is_complaint).map(String::from).collect()
    }
}

fn configuration(cache: &Path, origin: &Origin) -> String {
    let recipe = recipe::adapt(include_str!("../../../../docs/recipes/apache.conf"), cache, origin, &[]);
    let modules = ["mpm_event", "authz_core", "proxy", "proxy_http", "cache", "cache_disk"]
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
        .concat();
    format!(
        "
        {modules}
        ServerName localhost
        User {USER}
        Group {USER}
        DefaultRuntimeDir .
        PidFile pid
        ErrorLog log
        StartServers 1
        CacheHeader on
        {recipe}
        "
    )
}
