//! Fetches one response.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::head::{self, Head};

const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Response {
    pub status: u16,
    pub body: Vec<u8>,
    head: Head,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.header(name)
    }
}

/// A response whose head has arrived. Its client reads no further until `finish`.
pub struct Download {
    head: Head,
    reader: BufReader<TcpStream>,
}

impl Download {
    /// `target` is a path, or a whole URL for a forward proxy. `headers` are lines such as `Range: bytes=0-9`.
    pub fn begin(server: SocketAddr, target: &str, headers: &[&str]) -> io::Result<Self> {
        let mut stream = TcpStream::connect(server)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(head::format(&format!("GET {target} HTTP/1.1\r\nHost: {server}"), headers).as_bytes())?;
        let mut reader = BufReader::new(stream);
        Ok(Self { head: Head::read(&mut reader)?, reader })
    }

    pub fn finish(mut self) -> io::Result<Response> {
        let mut body = Vec::new();
        self.reader.read_to_end(&mut body)?;
        Ok(Response { status: self.head.subject.parse().map_err(io::Error::other)?, body, head: self.head })
    }
}

/// Takes the arguments of [`Download::begin`].
pub fn get(server: SocketAddr, target: &str, headers: &[&str]) -> io::Result<Response> {
    Download::begin(server, target, headers)?.finish()
}
