//! Debian's Redis, on its usual port of a private network.

use std::ffi::OsStr;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::proxy::Server;
use super::{Network, eventually, run};

const PORT: u16 = 6379;

/// It writes its data to disk only when it is told to.
pub struct Redis<'a> {
    server: Option<Server>,
    network: &'a Network,
    directory: TempDir,
}

impl<'a> Redis<'a> {
    /// One that is not running.
    pub fn new(network: &'a Network) -> Self {
        Self { server: None, network, directory: tempfile::tempdir().unwrap() }
    }

    pub fn running(network: &'a Network) -> Self {
        let mut redis = Self::new(network);
        redis.start(&[]);
        redis
    }

    /// A path in its working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn start(&mut self, settings: &[&str]) {
        let usual = ["--bind", "127.0.0.1", "--save", "", "--dir", self.directory.path().to_str().unwrap()];
        let args: Vec<_> = usual.iter().chain(settings).map(OsStr::new).collect();
        let address = (Ipv4Addr::LOCALHOST, PORT).into();
        let server = Server::start_at(self.network, address, "/usr/bin/redis-server", &args, &self.path("log"));
        eventually("Redis has loaded its data", || server.log().contains("Ready to accept connections"));
        self.server = Some(server);
    }

    /// All since the last `SAVE` is lost.
    pub fn stop(&mut self) {
        self.server = None;
    }

    /// Makes it accept connections and never answer, or undoes that.
    pub fn freeze(&self, is_frozen: bool) {
        let pid = Pid::from_raw(self.server.as_ref().unwrap().pid() as i32);
        kill(pid, if is_frozen { Signal::SIGSTOP } else { Signal::SIGCONT }).unwrap();
    }

    /// A command that must succeed.
    #[track_caller]
    pub fn call(&self, words: &[&str]) -> String {
        run(Command::new("redis-cli").args(["-e", "-h", "127.0.0.1"]).args(words)).trim().to_owned()
    }
}
