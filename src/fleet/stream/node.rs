//! A mount's part in a fleet.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::connection::TIMEOUT;
use super::follower::Follower;
use super::roll::{Presence, Signer};
use super::server::Server;
use super::status::{FleetStats, Status};
use crate::engine::Engine;
use crate::error::{Error, Result};

/// How long a control command waits to come back through the stream.
const ECHO_PATIENCE: Duration = Duration::from_secs(30);
/// The most that Redis can add to the end of a daemon.
const FAREWELL_PATIENCE: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct Node {
    server: Server,
    signer: Signer,
    status: Arc<Status>,
}

impl Node {
    /// Returns once the store is fit to be served. From then on a thread follows the stream.
    pub(crate) fn join(server: Server, name: String, engine: &Arc<Engine>) -> Result<Self> {
        let signer = Signer { name, has_proxy: engine.maintain(|tree| tree.stats().proxy.is_some()) };
        let node = Self { server, signer, status: Arc::new(Status::new()) };
        let status = Arc::clone(&node.status);
        let mut follower = Follower::new(node.server.clone(), node.signer.clone(), Arc::clone(engine), status);
        follower.prepare()?;
        let thread = thread::Builder::new().name("follower".into()).spawn(move || follower.follow());
        thread.map(|_| node).map_err(|error| Error::io("cannot start a thread", &error))
    }

    pub(crate) fn stats(&self) -> FleetStats {
        self.status.stats()
    }

    /// Returns once the lines hold on this node. They run here as on every other, when the stream delivers them, so
    /// that they run once and in the fleet's order.
    pub(crate) fn publish(&self, lines: &[u8], asked_at: Instant) -> Result<()> {
        // Otherwise writers that queue behind a silent server would each add a timeout to the wait of the next.
        if asked_at.elapsed() >= TIMEOUT && !self.stats().fleet_connected {
            return Err(Error::new(libc::EHOSTUNREACH, format!("cannot reach {}; try again later", self.server)));
        }
        let receipt = self.server.connect()?.publish(lines)?;
        if self.status.await_applied(receipt, ECHO_PATIENCE) {
            return Ok(());
        }
        let cause = format!("entry {} of {} is published, but this node has yet to apply it", receipt.id, self.server);
        Err(Error::new(libc::ETIMEDOUT, cause))
    }

    /// Tells the roll that nothing is served here any more, if Redis is quick about it.
    pub(crate) fn leave(self) {
        let (position, is_connected) = self.status.update(|state| {
            state.has_left = true;
            (state.position, state.stats.fleet_connected)
        });
        let (done, answer) = crossbeam_channel::bounded(1);
        let sign = move || self.server.connect()?.sign(&self.signer, position, Presence::Unmounted);
        if is_connected && thread::Builder::new().spawn(move || drop(done.send(sign()))).is_ok() {
            _ = answer.recv_timeout(FAREWELL_PATIENCE);
        }
    }
}
