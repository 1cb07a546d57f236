//! The processes of one proxy.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::support::expect::wait_for;
use crate::support::{Network, eventually};

/// Where the proxy of a test's private network listens.
pub(super) const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

/// A program that stays in the foreground and stops on SIGTERM, which dropping sends.
pub struct Server {
    child: Child,
    log: PathBuf,
}

impl Server {
    /// Returns once the program listens at `ADDRESS`. Its output goes to `log`.
    pub fn start(network: &Network, program: &str, args: &[&OsStr], log: &Path) -> Self {
        Self::start_at(network, ADDRESS, program, args, log)
    }

    pub fn start_at(_: &Network, address: SocketAddr, program: &str, args: &[&OsStr], log: &Path) -> Self {
        assert!(Path::new(program).exists(), "{program} is missing; tests/run installs what the tests need");
        let output = File::create(log).unwrap();
        // Some proxies signal their whole process group, so each gets its own. Ctrl-C does not reach that group, so
        // the proxy is told when the test dies.
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM", program]).args(args).process_group(0);
        command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        let mut server = Self { child: command.spawn().expect("cannot run setpriv"), log: log.to_owned() };
        eventually("the proxy listens", || {
            assert!(server.is_running(), "{program} ended while starting");
            TcpStream::connect(address).is_ok()
        });
        server
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let pid = Pid::from_raw(self.child.id() as i32);
        if self.is_running() && kill(pid, Signal::SIGTERM).is_ok() && !wait_for(|| !self.is_running()) {
            let _ = killpg(pid, Signal::SIGKILL);
            let _ = self.child.wait();
        }
        if thread::panicking() {
            eprintln!("proxy's log:\n{}", self.log());
        }
    }
}
