//! One connection to Redis, on which every call has a time limit.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use redis::{Cmd, ErrorKind, FromRedisValue, RedisError};

use super::server::Server;
use crate::error::{Error, Result};

/// For connecting, and for each read and write. It allows for a few lost packets, and for a sync of Redis's log.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);
/// Replies of a server that is starting, cannot save, or is no longer the primary. They pass without a change on our side.
const PASSING: [&str; 7] = ["LOADING", "BUSY", "MASTERDOWN", "TRYAGAIN", "READONLY", "MISCONF", "NOREPLICAS"];

pub(crate) struct Connection {
    pub(super) server: Server,
    pub(super) redis: redis::Connection,
}

/// Whether waiting may cure it. Otherwise Redis has refused us, or the store has failed.
pub(super) fn is_unreachable(error: &Error) -> bool {
    error.errno() == libc::EHOSTUNREACH
}

/// Whether Redis refused a command, or one of a transaction, because it is at its `maxmemory`.
pub(super) fn is_out_of_memory(error: &RedisError) -> bool {
    error.clone().into_server_errors().is_some_and(|replies| replies.iter().any(|(_, reply)| reply.code() == "OOM"))
}

impl Server {
    pub(crate) fn connect(&self) -> Result<Connection> {
        let connect = || {
            let redis = self.client.get_connection_with_timeout(TIMEOUT)?;
            redis.set_read_timeout(Some(TIMEOUT)).and(redis.set_write_timeout(Some(TIMEOUT))).map(|()| redis)
        };
        Ok(Connection { redis: connect().map_err(|error| self.explain(&error))?, server: self.clone() })
    }

    pub(super) fn explain(&self, error: &RedisError) -> Error {
        let (code, refused) = (error.code().unwrap_or_default(), |cause: String| Error::new(libc::EACCES, cause));
        // The reply to AUTH is never shown, since some servers quote the command in it.
        if error.kind() == ErrorKind::AuthenticationFailed {
            refused(format!("{self} does not accept the password; check it, and the user"))
        } else if code == "NOAUTH" {
            refused(format!("{self} needs a password; give --fleet-password-file"))
        } else if code == "WRONGTYPE" {
            refused(format!("{self} is a key that something else uses; choose another name"))
        } else if is_of_tls(error) {
            refused(format!("TLS with {self} failed: {error}; check the host's name, the port and --fleet-ca"))
        } else if is_out_of_memory(error) {
            Error::new(
                libc::EHOSTUNREACH,
                format!("{self} is at its maxmemory; raise that, or free some of its memory"),
            )
        } else if error.is_io_error() || PASSING.contains(&code) {
            let cause = if error.is_timeout() { "it does not answer".to_owned() } else { error.to_string() };
            Error::new(libc::EHOSTUNREACH, format!("cannot reach {self}: {cause}; check the URL, and that Redis runs"))
        } else {
            refused(format!("cannot use {self}: {error}; it must be Redis 7.0 or later, and let this user in"))
        }
    }
}

/// rustls reports a bad certificate or handshake as invalid data.
fn is_of_tls(error: &RedisError) -> bool {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.any(|cause| {
        let shared = cause.downcast_ref::<std::sync::Arc<dyn std::error::Error + Send + Sync>>();
        let io = shared.map_or_else(|| cause.downcast_ref::<io::Error>(), |shared| shared.downcast_ref());
        io.is_some_and(|io| io.kind() == io::ErrorKind::InvalidData)
    })
}

impl Connection {
    pub(super) fn call<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T> {
        command.query(&mut self.redis).map_err(|error| self.server.explain(&error))
    }

    /// By the clock of Redis, which the whole fleet shares.
    pub(super) fn unix_time(&mut self) -> Result<Duration> {
        let (secs, micros): (u64, u32) = self.call(&redis::cmd("TIME"))?;
        Ok(Duration::from_secs(secs).saturating_add(Duration::from_micros(micros.into())))
    }

    pub(super) fn bad_reply(&self) -> Error {
        let cause = format!("{} does not answer as Redis 7.0 and later do; use one of those", self.server);
        Error::new(libc::EPROTO, cause)
    }
}
