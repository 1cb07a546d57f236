//! The web server behind a proxy.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use super::head::{self, Head};
use crate::support::{Content, Network};

#[derive(Clone)]
struct Resource {
    content: Content,
    headers: Vec<String>,
}

#[derive(Default)]
struct Site {
    resources: Mutex<HashMap<String, Resource>>,
    statuses: Mutex<HashMap<String, Vec<u16>>>,
    closed: AtomicBool,
    stall: Mutex<()>,
}

/// Serves what was published, with `ETag`, `If-None-Match` and single ranges, and records its answers.
pub struct Origin {
    address: SocketAddr,
    site: Arc<Site>,
}

impl Origin {
    pub fn start(_: &Network) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let origin = Self { address: listener.local_addr().unwrap(), site: Arc::default() };
        let site = Arc::clone(&origin.site);
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !site.closed.load(Ordering::SeqCst)) {
                let site = Arc::clone(&site);
                // A failed exchange shows in what the proxy tells its client.
                thread::spawn(move || site.serve(stream));
            }
        });
        origin
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Adds or replaces a resource that stays fresh for a day.
    pub fn publish(&self, path: &str, content: Content) {
        self.publish_with(path, content, &["Cache-Control: max-age=86400"]);
    }

    /// Adds or replaces a resource that is sent with these header lines.
    pub fn publish_with(&self, path: &str, content: Content, headers: &[&str]) {
        let headers = headers.iter().map(ToString::to_string).collect();
        self.site.resources.lock().insert(path.to_owned(), Resource { content, headers });
    }

    /// While the guard lives, every answer stops halfway through its body.
    pub fn stall(&self) -> MutexGuard<'_, ()> {
        self.site.stall.lock()
    }

    /// The status of each answer so far to a request for `path`.
    pub fn statuses(&self, path: &str) -> Vec<u16> {
        self.site.statuses.lock().get(path).cloned().unwrap_or_default()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.site.closed.store(true, Ordering::SeqCst);
        // Wakes the listener, so that it sees the flag.
        let _ = TcpStream::connect(self.address);
    }
}

impl Site {
    fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.set_nodelay(true)?;
        let request = Head::read(&mut BufReader::new(&stream))?;
        let resource = self.resources.lock().get(&request.subject).cloned();
        let (status, mut headers, body) = resource.map_or((404, vec![], vec![]), |found| found.answer(&request));
        self.statuses.lock().entry(request.subject).or_default().push(status);
        // Without a date, Squid takes every response for stale.
        headers.push(format!("Date: {}", httpdate::fmt_http_date(SystemTime::now())));
        if status != 304 {
            headers.push(format!("Content-Length: {}", body.len()));
        }
        stream.write_all(head::format(&format!("HTTP/1.1 {status} Answer"), &headers).as_bytes())?;
        let (first_half, second_half) = body.split_at(body.len() / 2);
        stream.write_all(first_half)?;
        drop(self.stall.lock());
        stream.write_all(second_half)
    }
}

impl Resource {
    /// The status, the header lines and the body.
    fn answer(self, request: &Head) -> (u16, Vec<String>, Vec<u8>) {
        let Self { content, mut headers } = self;
        let etag = format!("\"{}-{}\"", content.seed, content.len);
        headers.extend([format!("ETag: {etag}"), "Accept-Ranges: bytes".to_owned()]);
        if request.header("If-None-Match") == Some(&etag) {
            return (304, headers, vec![]);
        }
        match request.header("Range").and_then(|range| parse_range(range, content.len)) {
            None => (200, headers, content.bytes()),
            Some(range) if range.is_empty() => (416, headers, vec![]),
            Some(range) => {
                headers.push(format!("Content-Range: bytes {}-{}/{}", range.start, range.end - 1, content.len));
                (206, headers, content.slice(range))
            }
        }
    }
}

fn parse_range(header: &str, len: u64) -> Option<Range<u64>> {
    Some(match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => len.saturating_sub(suffix.parse().ok()?)..len,
        (first, "") => first.parse().ok()?..len,
        (first, last) => first.parse().ok()?..len.min(last.parse::<u64>().ok()?.saturating_add(1)),
    })
}
