//! The HTTP server that takes purges from applications.
//!
//! It is a process of its own and needs no privilege, so nothing from the network is parsed by the daemon. `access`
//! admits a client, `clients` turns its request into a `Purge`, and `mount` writes that to the control file.

mod access;
mod clients;
mod counters;
mod mount;
mod patterns;
mod purge;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use access::{Access, parse_network};
use counters::{Counters, Outcome};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use mount::Mount;
use purge::{Purge, Reply, Selection};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::control::words::shown;
use crate::error::{Error, Result};

/// Further clients wait in the kernel's queue.
const MAX_CONNECTIONS: u32 = 256;
/// The request line and all headers together. The known clients keep a header under 8 KiB.
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Fastly's largest batch is 256 keys of 1 KiB.
const MAX_BODY_BYTES: usize = 320 << 10;
/// A client has this long to send its headers, and as long again for its body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const PURGE_TIMEOUT: Duration = Duration::from_secs(30);
/// This outlasts the timeouts above, so it ends only a connection whose client does not read the reply.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);
/// The threads that wait for the mount.
const MAX_THREADS: usize = 16;
/// A failure to accept is mostly a lack of descriptors, which trying again at once would not cure.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers requests until `await_stop` returns, and then finishes those that have begun.
pub(crate) fn run(
    mountpoint: PathBuf,
    address: SocketAddr,
    access: Access,
    await_stop: impl FnOnce() + Send + 'static,
) -> Result<()> {
    let server = Arc::new(Server { mount: Mount(mountpoint), access, counters: Counters::default() });
    server.mount.check()?;
    // One more thread waits for the stop.
    let runtime =
        tokio::runtime::Builder::new_current_thread().max_blocking_threads(MAX_THREADS + 1).enable_all().build();
    let runtime = runtime.map_err(|error| Error::io("cannot start the server", &error))?;
    let listener = runtime.block_on(TcpListener::bind(address));
    let listener = listener.map_err(|error| Error::io(format!("cannot listen on {address}"), &error))?;
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
    let acceptor = runtime.spawn(accept(listener, server, Arc::clone(&slots)));
    runtime.block_on(async {
        _ = spawn_blocking(await_stop).await;
        acceptor.abort();
        _ = timeout(CONNECTION_TIMEOUT, slots.acquire_many(MAX_CONNECTIONS)).await;
    });
    // A thread may be stuck on a daemon that does not answer.
    runtime.shutdown_background();
    Ok(())
}

async fn accept(listener: TcpListener, server: Arc<Server>, slots: Arc<Semaphore>) {
    while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
        let accepted = listener.accept().await;
        match accepted.and_then(|(stream, peer)| Ok((stream.local_addr()?.port(), stream, peer))) {
            Ok((own_port, stream, peer)) => {
                let connection = Connection { server: Arc::clone(&server), peer, own_port, _slot: slot };
                tokio::spawn(Arc::new(connection).serve(stream));
            }
            Err(error) => {
                log::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

struct Server {
    mount: Mount,
    access: Access,
    counters: Counters,
}

/// One client, with one request.
struct Connection {
    server: Arc<Server>,
    peer: SocketAddr,
    own_port: u16,
    /// A purge keeps the slot even after its client has gone, so purges cannot pile up behind a stuck daemon.
    _slot: OwnedSemaphorePermit,
}

type Answer<T> = std::result::Result<T, Refusal>;

/// Why a request purged nothing, or may not have.
struct Refusal {
    outcome: Outcome,
    status: StatusCode,
    cause: String,
}

impl Refusal {
    fn rejected(status: StatusCode, cause: impl Display) -> Self {
        Self { outcome: Outcome::Rejected, status, cause: cause.to_string() }
    }

    fn failed(cause: impl Display) -> Self {
        Self { outcome: Outcome::Failed, status: StatusCode::SERVICE_UNAVAILABLE, cause: cause.to_string() }
    }
}

impl Connection {
    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request| async { Ok::<_, Infallible>(self.answer(request).await) });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT).max_header_size(MAX_HEADER_BYTES);
        // Some clients close their end without waiting for the reply, and their purge must still run.
        http.half_close(true).keep_alive(false);
        let ending = timeout(CONNECTION_TIMEOUT, http.serve_connection(TokioIo::new(stream), service)).await;
        // hyper has answered these itself, if at all.
        if let Ok(Err(error)) = ending
            && (error.is_parse() || error.is_timeout() || error.is_incomplete_message())
        {
            self.report(Outcome::Rejected, "a request", error);
        }
    }

    fn report(&self, outcome: Outcome, request: &str, cause: impl Display) {
        self.server.counters.add(outcome);
        log::warn!("{request} from {} {}: {cause}", self.peer.ip().to_canonical(), outcome.name());
    }

    async fn answer(self: &Arc<Self>, request: Request<Incoming>) -> Response<String> {
        let summary = shown(format!("{} {}", request.method(), request.uri().path()).as_bytes());
        self.carry_out(request).await.unwrap_or_else(|Refusal { outcome, status, cause }| {
            self.report(outcome, &summary, &cause);
            // Fastly's clients show `msg`.
            json_response(status, &json!({ "status": "error", "msg": cause }))
        })
    }

    async fn carry_out(self: &Arc<Self>, request: Request<Incoming>) -> Answer<Response<String>> {
        if !self.server.access.admits(self.peer.ip(), request.headers()) {
            let cause = "it has neither the token nor an allowed address".to_owned();
            return Err(Refusal { outcome: Outcome::Denied, status: StatusCode::FORBIDDEN, cause });
        }
        if request.method() == Method::GET && request.uri().path() == "/metrics" {
            return Ok(response(StatusCode::OK, "text/plain; version=0.0.4", self.server.counters.render()));
        }
        let (head, body) = request.into_parts();
        let request = Request::from_parts(head, read_body(body).await?);
        let purge = clients::parse(&request, self.own_port)
            .map_err(|error| Refusal::rejected(StatusCode::BAD_REQUEST, error))?;
        let (connection, asked_at) = (Arc::clone(self), Instant::now());
        let job = spawn_blocking(move || (connection.server.mount.purge(&purge, asked_at), purge));
        let ended =
            timeout(PURGE_TIMEOUT, job).await.map_err(|_| Refusal::failed("the mount has not answered in time"));
        let (removed, purge) = ended?.map_err(Refusal::failed)?;
        let removed = removed.map_err(Refusal::failed)?;
        log::info!("{} from {} purged", shown(purge.lines(false).trim_ascii_end()), self.peer.ip().to_canonical());
        Ok(success(&purge, removed, self.server.counters.add(Outcome::Purged)))
    }
}

async fn read_body(body: Incoming) -> Answer<Bytes> {
    match timeout(READ_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) => Err(Refusal::rejected(StatusCode::BAD_REQUEST, format!("cannot read its body: {error}"))),
        Err(_) => Err(Refusal::rejected(StatusCode::REQUEST_TIMEOUT, "its body has not come in time")),
    }
}

fn success(purge: &Purge, removed: Option<u64>, id: u64) -> Response<String> {
    let id = id.to_string();
    match (purge.reply, &purge.selection) {
        (Reply::StatusOrNotFound, _) if removed == Some(0) => {
            json_response(StatusCode::NOT_FOUND, &json!({ "status": "ok", "msg": "it was not cached" }))
        }
        (Reply::IdPerTag, Selection::Tags(tags)) => {
            let ids = tags.iter().map(|tag| (String::from_utf8_lossy(tag.as_bytes()), id.as_str()));
            json_response(StatusCode::OK, &ids.collect())
        }
        _ => json_response(StatusCode::OK, &json!({ "status": "ok", "id": id })),
    }
}

fn json_response(status: StatusCode, body: &Value) -> Response<String> {
    response(status, "application/json", format!("{body}\n"))
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    // A proxy that cached the reply to `GET /purge/` would swallow the next purge.
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
