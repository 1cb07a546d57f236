//! Telling a fleet that one of its nodes now serves outside it.
//!
//! A node that signs off promises to catch up before it serves again, and `purge --wait` relies on that. A mount that
//! will not follow the stream has to take the promise back.

use std::thread;
use std::time::{Duration, Instant};

use super::connection::is_unreachable;
use super::roll::{LONGEST_SILENCE, Presence, Signer};
use super::server::Server;
use crate::error::{Error, Result};
use crate::tree::Position;

const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Call it before the mount serves. If Redis is out of reach this fails, and a thread keeps trying until the roll would
/// drop the node anyway.
pub(crate) fn announce_departure(server: Server, name: String) -> Result<()> {
    // No purge reaches it any more, by URL or otherwise.
    let signer = Signer { name, has_proxy: false };
    let sign = move || match server.connect()?.sign(&signer, Position::default(), Presence::Left)? {
        true => Ok(()),
        false => Err(Error::new(libc::EHOSTUNREACH, format!("{server} is at its maxmemory"))),
    };
    let outcome = sign();
    if outcome.as_ref().is_err_and(is_unreachable) {
        let start = Instant::now();
        let retry = move || {
            while start.elapsed() < LONGEST_SILENCE && sign().is_err_and(|error| is_unreachable(&error)) {
                thread::sleep(RETRY_PAUSE);
            }
        };
        let thread = thread::Builder::new().name("departure".into()).spawn(retry);
        thread.map_err(|error| Error::io("cannot start a thread", &error))?;
    }
    outcome
}
