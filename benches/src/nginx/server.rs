//! nginx as the proxy, and as its origin.

use std::fs;
use std::io::{Read, Write};
use std::marker::PhantomData;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::objects::OBJECT_BYTES;
use crate::support::{Bench, Daemon, output_of};

const ORIGIN: &str = "127.0.0.1:8081";
const PROXY: &str = "127.0.0.1:8080";
const PATH_BYTES: usize = 16;
/// A body is this many pieces, each the path and then padding.
const PIECES: usize = 8;
const PATIENCE: Duration = Duration::from_secs(30);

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
    _directory: TempDir,
}

fn padding() -> String {
    "abcdefg".chars().cycle().take(OBJECT_BYTES / PIECES - PATH_BYTES).collect()
}

/// Those of `levels=1:2`, which a cache in use already has.
pub fn make_directories(cache: &Path) -> Result<()> {
    Ok((0..4096).try_for_each(|nth| fs::create_dir_all(cache.join(format!("{:x}/{:02x}", nth / 256, nth % 256))))?)
}

impl Nginx {
    pub fn origin(bench: &Bench, network: &Network) -> Result<Self> {
        let (padding, body) = (padding(), "${uri}${padding}".repeat(PIECES));
        let http = format!(r#"server {{ listen {ORIGIN}; set $padding {padding}; return 200 "{body}"; }}"#);
        Self::start(bench, network, ORIGIN, 1, &http)
    }

    pub fn proxy(bench: &Bench, network: &Network, cache: &Path, workers: usize) -> Result<Self> {
        let http = format!(
            r#"
            proxy_cache_path {cache:?} keys_zone=bench:64m levels=1:2 inactive=1d use_temp_path=off;
            upstream origin {{ server {ORIGIN}; keepalive 32; keepalive_requests 100000000; }}
            server {{
                listen {PROXY} reuseport;
                location / {{
                    proxy_pass http://origin;
                    proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_cache bench;
                    proxy_cache_valid 200 1d;
                    add_header Cache-Outcome $upstream_cache_status;
                }}
            }}"#
        );
        Self::start(bench, network, PROXY, workers, &http)
    }

    fn start(bench: &Bench, _: &Network, address: &'static str, workers: usize, http: &str) -> Result<Self> {
        let directory = bench.scratch()?;
        let file = directory.path().join("nginx.conf");
        // Relative paths are under the prefix. Left alone, these would be the system's directories.
        let temporary =
            ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        let configuration = format!(
            "user root; worker_processes {workers}; daemon off; pid pid; error_log stderr error; events {{}}
            http {{ {} access_log off; sendfile on; keepalive_requests 100000000; {http} }}",
            temporary.join(" ")
        );
        fs::write(&file, configuration)?;
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-p"]).arg(directory.path()).arg("-c").arg(file);
        // It listens before it handles signals, so only an answer shows that it can be stopped.
        let is_ready = || exchange(address, "?\r\n").is_ok();
        let daemon = Daemon::start(&mut command, bench.arguments.time_limit(), is_ready)?;
        Ok(Self { address, daemon, _directory: directory })
    }

    /// Fetches an object, which must have the right bytes and this cache status.
    pub fn check(&self, serial: u64, outcome: &str) -> Result<()> {
        let path = format!("/{serial:015}");
        let response = exchange(self.address, &format!("GET {path} HTTP/1.0\r\nHost: bench\r\n\r\n"))?;
        let (head, body) = response.split_once("\r\n\r\n").context("the response was cut")?;
        ensure!(head.contains(&format!("Cache-Outcome: {outcome}")), "{path} was no {outcome}: {head:?}");
        ensure!(body == format!("{path}{}", padding()).repeat(PIECES), "{path} has wrong bytes");
        Ok(())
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
