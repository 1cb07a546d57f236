//! `hashcachefs serve`: purges that applications send over HTTP.

mod clients;
mod guards;
mod mounts;

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::support::proxy::Server;
use crate::support::{Index, Mount, Network, Options};

const PORT: u16 = 6081;
const TOKEN: &str = "open-sesame";
const APPLICATION: Ipv4Addr = Ipv4Addr::LOCALHOST;
/// An address that no test allows.
const VISITOR: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

fn options() -> Options {
    Options::new(Index::Log).args(["--purge-group", "www-data"])
}

/// Runs as www-data, with `TOKEN` and the further `flags`.
fn serve(network: &Network, mount: &Mount, flags: &[&str]) -> Server {
    let (root, token_file) = (mount.root(), mount.outside("token"));
    fs::write(&token_file, format!("{TOKEN}\n")).unwrap();
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, PORT));
    let listen = address.to_string();
    let user = ["--reuid", "www-data", "--regid", "www-data", "--clear-groups", "--pdeathsig", "TERM"];
    let command = [env!("CARGO_BIN_EXE_hashcachefs"), "serve", root.to_str().unwrap(), "--listen", &listen];
    let args = [&user[..], &command, &["--token-file", token_file.to_str().unwrap()], flags].concat();
    let args: Vec<_> = args.into_iter().map(OsStr::new).collect();
    Server::start_at(network, address, "/usr/bin/setpriv", &args, &mount.outside("serve.log"))
}

fn connect(source: Ipv4Addr, port: u16) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
    socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket.into()
}

/// A request that has been sent.
struct Sent(TcpStream);

/// `request` has a method and a target, a header on each further line, and perhaps a body after a blank line.
fn send(source: Ipv4Addr, port: u16, request: &str) -> Sent {
    let (head, body) = request.split_once("\n\n").unwrap_or((request, ""));
    let mut lines: Vec<_> = head.lines().map(String::from).collect();
    lines[0] += " HTTP/1.1";
    if !head.contains("\nHost: ") {
        lines.push(format!("Host: 127.0.0.1:{port}"));
    }
    lines.push(format!("Connection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
    let mut stream = connect(source, port);
    // The server may refuse a long request before all of it is written, and its reply then says so.
    _ = stream.write_all(lines.join("\r\n").as_bytes());
    Sent(stream)
}

#[derive(Debug)]
struct Reply {
    status: u16,
    body: String,
}

impl Sent {
    #[track_caller]
    fn reply(mut self) -> Reply {
        let mut bytes = Vec::new();
        // A server that has not read the whole request resets the connection after its reply.
        let ending = self.0.read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no reply: {ending:?}"));
        Reply { status: head.split(' ').nth(1).unwrap().parse().unwrap(), body: body.to_owned() }
    }
}

impl Reply {
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

#[track_caller]
fn ask(request: &str) -> Reply {
    send(APPLICATION, PORT, request).reply()
}

fn count(outcome: &str) -> u64 {
    let metrics = ask(&format!("GET /metrics\nAuthorization: Bearer {TOKEN}")).body;
    let name = format!("hashcachefs_serve_requests_total{{outcome=\"{outcome}\"}} ");
    metrics.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
}
