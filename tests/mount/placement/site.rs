//! The files that a plan is made from, and the servers that follow it.

use std::collections::BTreeMap;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::proxy::Server;
use crate::support::{Mount, Network, run};

pub const NAMES: [&str; 3] = ["a", "b", "c"];
pub const DISPATCHER: SocketAddr = loopback(8080);
const NGINX: &str = "/usr/sbin/nginx";
const HAPROXY: &str = "/usr/sbin/haproxy";

const fn loopback(port: u16) -> SocketAddr {
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), port)
}

pub fn node_address(nth: usize) -> SocketAddr {
    loopback(8081 + nth as u16)
}

pub struct Site(TempDir);

impl Site {
    /// Three nodes, of which `b` is nearest to the tests; and a log from URLs, their sizes and their requests.
    pub fn new<U: AsRef<[u8]>>(capacity: &str, documents: impl IntoIterator<Item = (U, u64, usize)>) -> Self {
        let site = Self(tempfile::Builder::new().prefix("plan, (1) ").tempdir().unwrap());
        let mut nodes = String::new();
        for (nth, (name, network)) in NAMES.iter().zip(["127.0.0.0/8", "127.0.0.0/24", "fd00::/8"]).enumerate() {
            let address = node_address(nth);
            nodes += &format!("[[node]]\nname='{name}'\naddress='{address}'\ncapacity='{capacity}'\nregion='{name}'\n");
            nodes += &format!("[[region]]\nname='{name}'\nnetworks=['{network}']\nrtt_ms={{b={}}}\n", [90, 1, 30][nth]);
        }
        let mut log = Vec::new();
        for (url, size_bytes, requests) in documents {
            let (start, end) =
                ("127.0.0.1 - - [01/Aug/2025:06:00:00 +0000] \"GET ", format!(" HTTP/1.1\" 200 {size_bytes}\n"));
            log.extend([start.as_bytes(), url.as_ref(), end.as_bytes()].concat().repeat(requests));
        }
        fs::write(site.path("nodes.toml"), nodes).unwrap();
        fs::write(site.path("log"), log).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn plan(&self, args: &[&str]) -> Command {
        let mut command = Mount::command();
        command.current_dir(self.0.path()).args(["plan", "log", "--nodes", "nodes.toml"]).args(args);
        command
    }

    pub fn report(&self, args: &[&str]) -> Value {
        serde_json::from_str(&run(self.plan(args).arg("--json"))).unwrap()
    }

    pub fn placement(&self, args: &[&str]) -> BTreeMap<String, Vec<String>> {
        serde_json::from_value(self.report(args)["placement"].take()).unwrap()
    }

    /// Starts `nginx` or `haproxy`, once it has checked its file without a warning. Also returns what `plan` warned of.
    pub fn dispatcher(&self, network: &Network, program: &str, args: &[&str]) -> (Server, String) {
        let output = self.plan(args).args(["--emit", program]).output().unwrap();
        let (warnings, file) = (String::from_utf8(output.stderr).unwrap(), self.path(program));
        assert!(output.status.success(), "{warnings}");
        fs::write(&file, output.stdout).unwrap();
        if program == "nginx" {
            let location = "location / { proxy_pass http://$hashcachefs_pool; proxy_set_header Host $host; }";
            let http = format!("include {file:?}; server {{ listen {DISPATCHER}; {location} }}");
            return (self.nginx(network, DISPATCHER, &http), warnings);
        }
        run(Command::new(HAPROXY).args(["-c", "-f"]).arg(&file));
        let args = ["-db", "-n", "100", "-f"].map(AsRef::as_ref);
        (Server::start(network, HAPROXY, &[&args[..], &[file.as_ref()]].concat(), &self.path("haproxy.log")), warnings)
    }

    /// One process, with `http` as its http block.
    pub fn nginx(&self, network: &Network, address: SocketAddr, http: &str) -> Server {
        let prefix = self.path(&address.port().to_string());
        let file = prefix.join("nginx.conf");
        let temporary =
            ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        let main = "user root; daemon off; master_process off; pid pid; error_log stderr warn; events {}";
        fs::create_dir_all(&prefix).unwrap();
        fs::write(&file, format!("{main} http {{ access_log off; {} {http} }}", temporary.concat())).unwrap();
        let args = ["-e".as_ref(), "stderr".as_ref(), "-p".as_ref(), prefix.as_ref(), "-c".as_ref(), file.as_ref()];
        run(Command::new(NGINX).args(["-t", "-q"]).args(args));
        Server::start_at(network, address, NGINX, &args, &prefix.join("log"))
    }
}
