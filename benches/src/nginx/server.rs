//! nginx as the proxy, and as its origin.

use std::fs;
use std::io::{Read, Write};
use std::marker::PhantomData;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::{Bench, Daemon, output_of};

pub const BODY_BYTES: usize = 3072;
const ORIGIN: &str = "127.0.0.1:8081";
const PROXY_WORKERS: usize = 2;
const PATH_BYTES: usize = 16;
/// A body is this many pieces, each the path and then padding.
const PIECES: usize = 8;
const PATIENCE: Duration = Duration::from_secs(30);
const LOG_FILE: &str = "notices.log";
const LOG_INTERVAL: Duration = Duration::from_millis(200);

/// Proof that this thread, and all that it starts, can reach nothing but each other.
pub struct Network(PhantomData<*const ()>);

impl Network {
    pub fn loopback_only() -> Result<Self> {
        unshare(CloneFlags::CLONE_NEWNET).context("cannot create a network namespace")?;
        output_of(Command::new("ip").args(["link", "set", "lo", "up"]))?;
        Ok(Self(PhantomData))
    }
}

pub struct Nginx {
    pub address: &'static str,
    daemon: Daemon,
    directory: TempDir,
}

fn padding() -> String {
    "abcdefg".chars().cycle().take(BODY_BYTES / PIECES - PATH_BYTES).collect()
}

pub fn url_path(serial: u64) -> String {
    format!("/{serial:015}")
}

impl Nginx {
    pub fn origin(bench: &Bench, network: &Network) -> Result<Self> {
        let (padding, body) = (padding(), "${uri}${padding}".repeat(PIECES));
        let http = format!(
            r#"
            server {{
                listen {ORIGIN};
                location / {{ set $padding {padding}; return 200 "{body}"; }}
                location = /status {{ stub_status; }}
            }}"#
        );
        Self::start(bench, network, ORIGIN, 1, &http)
    }

    pub fn proxy(
        bench: &Bench,
        network: &Network,
        address: &'static str,
        cache: &Path,
        max_size_bytes: Option<u64>,
    ) -> Result<Self> {
        let max_size = max_size_bytes.map_or(String::new(), |bytes| format!("max_size={bytes}"));
        let http = format!(
            r#"
            proxy_cache_path {cache:?} keys_zone=bench:64m levels=1:2 inactive=1d use_temp_path=off {max_size};
            upstream origin {{ server {ORIGIN}; keepalive 32; keepalive_requests 100000000; }}
            server {{
                listen {address} reuseport;
                location / {{
                    proxy_pass http://origin;
                    proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_cache bench;
                    proxy_cache_valid 200 1d;
                }}
            }}"#
        );
        Self::start(bench, network, address, PROXY_WORKERS, &http)
    }

    fn start(bench: &Bench, _: &Network, address: &'static str, workers: usize, http: &str) -> Result<Self> {
        let directory = bench.scratch()?;
        let file = directory.path().join("nginx.conf");
        // Relative paths are under the prefix. Left alone, these would be the system's directories.
        let temporary =
            ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        let configuration = format!(
            "user root; worker_processes {workers}; daemon off; pid pid; error_log stderr error;
            error_log {LOG_FILE} notice; events {{}}
            http {{ {} access_log off; sendfile on; keepalive_requests 100000000; {http} }}",
            temporary.join(" ")
        );
        fs::write(&file, configuration)?;
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-p"]).arg(directory.path()).arg("-c").arg(file);
        // It listens before it handles signals, so only an answer shows that it can be stopped.
        let is_ready = || exchange(address, "?\r\n").is_ok();
        let daemon = Daemon::start(&mut command, bench.arguments.time_limit(), is_ready)?;
        Ok(Self { address, daemon, directory })
    }

    /// nginx walks its cache a minute after it starts. Until then it also looks on the disk for every miss.
    pub fn wait_for_cache_loader(&self) -> Result<()> {
        while !fs::read_to_string(self.directory.path().join(LOG_FILE))?.contains("http file cache:") {
            thread::sleep(LOG_INTERVAL);
        }
        Ok(())
    }

    /// By the origin, since it started.
    pub fn requests_served(&self) -> Result<u64> {
        let status = self.get("/status")?;
        // The third line has the connections accepted, the connections handled and the requests.
        let requests = status.lines().nth(2).and_then(|line| line.split_whitespace().nth(2));
        Ok(requests.with_context(|| format!("the origin's status is {status:?}"))?.parse()?)
    }

    /// Fetches an object, which must have the right bytes.
    pub fn check(&self, serial: u64) -> Result<()> {
        let path = url_path(serial);
        ensure!(self.get(&path)? == format!("{path}{}", padding()).repeat(PIECES), "{path} has wrong bytes");
        Ok(())
    }

    fn get(&self, path: &str) -> Result<String> {
        let response = exchange(self.address, &format!("GET {path} HTTP/1.0\r\nHost: bench\r\n\r\n"))?;
        Ok(response.split_once("\r\n\r\n").context("the response was cut")?.1.into())
    }
}

fn exchange(address: &str, request: &str) -> Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(address)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

impl Drop for Nginx {
    /// Killing the master would leave its workers.
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.daemon.pid as i32), Signal::SIGTERM);
        let _ = self.daemon.wait();
    }
}
