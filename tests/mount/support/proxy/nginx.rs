//! nginx as a reverse proxy.

use std::fs;
use std::net::SocketAddr;

use super::recipe;
use super::server::{ADDRESS, Server};
use super::{Outcome, Proxy};
use crate::support::http::{Download, Origin, Response};
use crate::support::{KIB, Mount, Network};

/// Two workers that run as www-data and cache in the mount's root. Drop it before unmounting.
pub struct Nginx {
    server: Server,
    address: SocketAddr,
}

impl Nginx {
    /// Paths under `/sliced/` are cached in pieces of this size.
    pub const SLICE_BYTES: u64 = 256 * KIB;

    pub fn start(network: &Network, mount: &Mount, origin: &Origin) -> Self {
        Self::start_on(network, mount, origin, ADDRESS.port())
    }

    /// For one of several.
    pub fn start_on(network: &Network, mount: &Mount, origin: &Origin, port: u16) -> Self {
        Self::launch(network, mount, port, &configuration(mount, origin, port))
    }

    /// With further `lines` at the top of the recipe's server block.
    pub fn start_with(network: &Network, mount: &Mount, origin: &Origin, lines: &str) -> Self {
        let text = configuration(mount, origin, ADDRESS.port()).replace("server {", &format!("server {{\n{lines}"));
        Self::launch(network, mount, ADDRESS.port(), &text)
    }

    fn launch(network: &Network, mount: &Mount, port: u16, configuration: &str) -> Self {
        let address = SocketAddr::new(ADDRESS.ip(), port);
        let prefix = mount.outside("nginx");
        fs::create_dir_all(&prefix).unwrap();
        let file = prefix.join("nginx.conf");
        fs::write(&file, configuration).unwrap();
        let args = ["-e".as_ref(), "stderr".as_ref(), "-p".as_ref(), prefix.as_ref(), "-c".as_ref(), file.as_ref()];
        Self { server: Server::start_at(network, address, "/usr/sbin/nginx", &args, &prefix.join("log")), address }
    }

    /// For when nginx may hang up.
    pub fn try_get(&self, path: &str, headers: &[&str]) -> std::io::Result<Response> {
        crate::support::http::get(self.address, path, headers)
    }

    /// For a client that stalls.
    pub fn begin(&self, path: &str) -> std::io::Result<Download> {
        Download::begin(self.address, path, &[])
    }

    /// Stops nginx, and fails the test if it logged a warning or worse.
    #[track_caller]
    pub fn stop(self) {
        assert_eq!(self.server.log(), "", "nginx complained");
    }
}

impl Proxy for Nginx {
    fn get(&self, path: &str, headers: &[&str]) -> Response {
        self.try_get(path, headers).unwrap_or_else(|error| panic!("fetching {path}: {error}"))
    }

    fn outcome(&self, response: &Response) -> Outcome {
        match response.header("Cache-Outcome") {
            Some("HIT") => Outcome::Hit,
            Some("MISS") => Outcome::Miss,
            Some("REVALIDATED") => Outcome::Revalidated,
            Some("EXPIRED") => Outcome::Replaced,
            other => panic!("unexpected cache status {other:?}"),
        }
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", ADDRESS.ip())
    }

    fn complaints(&self) -> Vec<String> {
        // A response was purged while it was being stored.
        let is_harmless = |line: &str| {
            line.contains("failed (2: No such file")
                && ["chmod()", "rename()", "unlink()"].iter().any(|call| line.contains(call))
        };
        self.server.log().lines().filter(|line| !is_harmless(line)).map(String::from).collect()
    }
}

fn configuration(mount: &Mount, origin: &Origin, port: u16) -> String {
    let slice = format!("slice {}", Nginx::SLICE_BYTES);
    let listen = format!(":{port} reuseport;");
    let changes = [("slice 1m", slice.as_str()), (":8080;", listen.as_str())];
    let recipe = recipe::adapt(include_str!("../../../../docs/recipes/nginx.conf"), &mount.root(), origin, &changes);
    // Relative paths are under the prefix. Left alone, these would be the system's directories.
    let temporary =
        ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let temporary = temporary.join(" ");
    format!(
        "
        user www-data;
        worker_processes 2;
        daemon off;
        pid pid;
        error_log stderr warn;
        events {{}}
        http {{
            {temporary}
            access_log off;
            sendfile on;
            # On a slow machine a stalled client outlasts the default.
            send_timeout 10m;
            add_header Cache-Outcome $upstream_cache_status always;
            {recipe}
        }}
        "
    )
}
