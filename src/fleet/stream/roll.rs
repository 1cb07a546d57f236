//! The roll: a hash beside the stream, in which each node says how far it has come.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use redis::cmd;
use serde::{Deserialize, Serialize};

use super::connection::{Connection, is_out_of_memory};
use super::entries::Receipt;
use super::follower::LOOK_INTERVAL;
use crate::error::Result;
use crate::tree::Position;

/// A node that has not signed for this long is taken off the roll.
pub(super) const LONGEST_SILENCE: Duration = Duration::from_secs(24 * 3600);
/// The roll may have been lost with an earlier stream. By this age of the new one, the nodes have signed again.
const MUSTER: Duration = LOOK_INTERVAL.saturating_add(Duration::from_secs(1));
const FIRST_POLL: Duration = Duration::from_millis(5);
const SLOWEST_POLL: Duration = Duration::from_millis(200);
/// A script with this flag may write while Redis is at its `maxmemory`. It adds at most one short field for each node.
const SIGN_WHEN_FULL: &str = "#!lua flags=allow-oom\nreturn redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Presence {
    Mounted,
    Unmounted,
    /// It has been mounted outside this fleet. Earlier releases cannot read this, and so take the node for pending.
    Left,
}

/// What a node says of itself.
#[derive(Clone)]
pub(super) struct Signer {
    pub name: String,
    pub has_proxy: bool,
}

#[derive(Serialize, Deserialize)]
struct Signature {
    position: Position,
    presence: Presence,
    unix_secs: u64,
    /// Earlier releases do not say.
    has_proxy: Option<bool>,
    /// The stores of earlier releases do not, so a mount without `--fleet` may be serving one that says it is unmounted.
    #[serde(default)]
    remembers_fleet: bool,
}

/// Where a node stands with one entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Standing {
    Applied,
    /// It applies the entry before it serves again.
    Unmounted,
    /// It is slow, cut off or dead, and so may be serving what the entry removes.
    Pending,
    /// It may be serving, and does not follow the stream.
    Left,
}

impl Standing {
    /// Whether the node cannot serve what the entry removes.
    pub(crate) fn is_safe(self) -> bool {
        matches!(self, Self::Applied | Self::Unmounted)
    }
}

fn unix_secs() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Connection {
    fn roll_key(&self) -> String {
        format!("{}:nodes", self.server.name)
    }

    /// Returns false if Redis is at its `maxmemory` and refuses the script too, as for a user without `+eval`.
    pub(super) fn sign(&mut self, node: &Signer, position: Position, presence: Presence) -> Result<bool> {
        let signature = Signature {
            position,
            presence,
            unix_secs: unix_secs(),
            has_proxy: Some(node.has_proxy),
            remembers_fleet: true,
        };
        let text = serde_json::to_string(&signature).expect("a signature serialises");
        let words = (self.roll_key(), &node.name, text);
        match cmd("HSET").arg(&words).exec(&mut self.redis) {
            Err(error) if is_out_of_memory(&error) => {}
            outcome => return outcome.map(|()| true).map_err(|error| self.server.explain(&error)),
        }
        match cmd("EVAL").arg(SIGN_WHEN_FULL).arg(1).arg(&words).exec(&mut self.redis) {
            Err(error) if error.is_io_error() => Err(self.server.explain(&error)),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// The names of the nodes that say that they have no proxy, and so cannot purge by URL.
    pub(crate) fn nodes_without_proxy(&mut self) -> Result<Vec<Vec<u8>>> {
        let roll: BTreeMap<Vec<u8>, Vec<u8>> = self.call(cmd("HGETALL").arg(self.roll_key()))?;
        let has_none = |text: &[u8]| {
            serde_json::from_slice::<Signature>(text)
                .is_ok_and(|signed| signed.has_proxy == Some(false) && signed.presence != Presence::Left)
        };
        Ok(roll.into_iter().filter(|(_, text)| has_none(text)).map(|(node, _)| node).collect())
    }

    /// By the names of the nodes.
    pub(crate) fn standings(&mut self, receipt: Receipt) -> Result<BTreeMap<Vec<u8>, Standing>> {
        let roll: BTreeMap<Vec<u8>, Vec<u8>> = self.call(cmd("HGETALL").arg(self.roll_key()))?;
        let mut standings = BTreeMap::new();
        for (node, text) in roll {
            let standing = match serde_json::from_slice::<Signature>(&text) {
                Ok(signed) if signed.position.covers(receipt.epoch, receipt.id) => Standing::Applied,
                Ok(signed) if unix_secs().saturating_sub(signed.unix_secs) > LONGEST_SILENCE.as_secs() => {
                    self.call::<()>(cmd("HDEL").arg(self.roll_key()).arg(&node))?;
                    continue;
                }
                Ok(signed) if signed.presence == Presence::Unmounted && signed.remembers_fleet => Standing::Unmounted,
                Ok(signed) if signed.presence == Presence::Left => Standing::Left,
                _ => Standing::Pending,
            };
            standings.insert(node, standing);
        }
        Ok(standings)
    }
}

/// Returns when there are nodes and all are safe, or after `limit`.
pub(crate) fn await_nodes(
    connection: &mut Connection,
    receipt: Receipt,
    limit: Duration,
) -> Result<BTreeMap<Vec<u8>, Standing>> {
    let (start, mut pause) = (Instant::now(), FIRST_POLL);
    let age = connection.unix_time()?.saturating_sub(Duration::from_millis(receipt.epoch.0.unix_millis));
    loop {
        let waited = start.elapsed();
        let standings = connection.standings(receipt)?;
        let is_whole = !standings.is_empty() && age + waited >= MUSTER;
        if waited >= limit || is_whole && standings.values().all(|standing| standing.is_safe()) {
            return Ok(standings);
        }
        std::thread::sleep(pause.min(limit - waited));
        pause = (pause * 2).min(SLOWEST_POLL);
    }
}
