//! Keeping a store up with the stream: before it is served, and then on a thread of its own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::applier::{Applier, is_closed};
use super::connection::{Connection, is_unreachable};
use super::continuity::Gap;
use super::roll::{Presence, Signer};
use super::server::Server;
use super::status::Status;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::tree::{EntryId, Position};

/// The longest wait for an entry, and the longest pause between attempts to connect. So within about this time a node
/// notices that its stream has gone, or that Redis is back.
pub(super) const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// How long a mount keeps trying to reach Redis, if it must fail otherwise.
const MOUNT_PATIENCE: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(60);

/// Whether the roll says that this node is mounted. If not, `--wait` may return without waiting for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Roll {
    Signed,
    Unsigned,
}

pub(super) struct Follower {
    server: Server,
    signer: Signer,
    applier: Applier,
    status: Arc<Status>,
    connection: Option<Connection>,
    /// What the roll has been told on this connection, and when.
    reported: Option<(Position, Instant)>,
    next_pause: Duration,
    /// The failure that was logged last, until it is over.
    trouble: Option<String>,
}

impl Follower {
    pub(super) fn new(server: Server, signer: Signer, engine: Arc<Engine>, status: Arc<Status>) -> Self {
        let applier = Applier::new(engine, Arc::clone(&status), server.to_string());
        Self {
            server,
            signer,
            applier,
            status,
            connection: None,
            reported: None,
            next_pause: FIRST_PAUSE,
            trouble: None,
        }
    }

    /// Returns once the store shows no file that an earlier entry would remove.
    pub(super) fn prepare(&mut self) -> Result<()> {
        let start = Instant::now();
        // A URL that has never worked may be mistyped, and that must not cost the store its position in the right one.
        let must_connect = self.applier.has_files() && !self.applier.knows_url();
        loop {
            match self.connected(Self::catch_up) {
                Ok(Roll::Signed) => return Ok(()),
                Ok(Roll::Unsigned) => {
                    let cause = "is at its maxmemory, so `purge --wait` cannot be told of this node";
                    log::warn!("{} {cause}; raise that, or give the user +eval", self.server);
                    break;
                }
                Err(error) if !is_unreachable(&error) => return Err(error),
                Err(error) if !must_connect => {
                    self.complain(&error);
                    break;
                }
                Err(error) if start.elapsed() >= MOUNT_PATIENCE => return Err(error),
                Err(_) => self.back_off(),
            }
        }
        self.applier.hide_older_files();
        self.applier.record(self.applier.position().unwrap_or_default())
    }

    /// Returns when the node has left, or its store is closed.
    pub(super) fn follow(mut self) {
        while !self.status.has_left() {
            let outcome = self.connected(|follower, connection| {
                if follower.catch_up(connection)? == Roll::Signed {
                    follower.applier.reveal_older_files();
                }
                follower.next_pause = FIRST_PAUSE;
                if follower.trouble.take().is_some() {
                    log::warn!("following {} again", follower.server);
                }
                connection.await_entry(follower.applier.position().unwrap_or_default().id, LOOK_INTERVAL)
            });
            match outcome {
                Ok(()) => {}
                Err(error) if is_closed(&error) => return,
                Err(error) => {
                    self.complain(&error);
                    self.back_off();
                }
            }
        }
    }

    /// A connection is not used again after a failure, as a late reply could pass for the next one.
    fn connected<T>(&mut self, work: impl FnOnce(&mut Self, &mut Connection) -> Result<T>) -> Result<T> {
        let open = |server: &Server| server.connect().and_then(|mut new| new.found().map(|()| new));
        let connection = self.connection.take().map_or_else(|| open(&self.server), Ok);
        match connection.and_then(|mut connection| work(self, &mut connection).map(|value| (connection, value))) {
            Ok((connection, value)) => {
                self.connection = Some(connection);
                Ok(value)
            }
            Err(error) => {
                self.reported = None;
                self.status.update(|state| {
                    state.stats.fleet_connected = false;
                    state.stats.fleet_failures += 1;
                });
                Err(error)
            }
        }
    }

    fn complain(&mut self, error: &Error) {
        let text = error.to_string();
        if self.trouble.as_ref() != Some(&text) {
            log::warn!("purges from the fleet are held up: {text}");
            self.trouble = Some(text);
        }
    }

    /// Chance keeps a fleet from coming back all at once.
    fn back_off(&mut self) {
        let share = 0.5 + f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 2.0;
        self.status.pause(self.next_pause.mul_f64(share));
        self.next_pause = (self.next_pause * 2).min(LOOK_INTERVAL);
    }

    /// Applies at least what the stream holds now. The node signs the roll first, so that no `--wait` for a later entry
    /// can overlook it, and returns whether it could.
    fn catch_up(&mut self, connection: &mut Connection) -> Result<Roll> {
        self.report(connection)?;
        let roll = if self.reported.is_some() { Roll::Signed } else { Roll::Unsigned };
        let mut goal: Option<Position> = None;
        loop {
            let end = self.step(connection)?;
            let goal = *goal.insert(goal.filter(|goal| goal.epoch == end.epoch).unwrap_or(end));
            self.report(connection)?;
            if self.applier.position().is_some_and(|position| position.covers(goal.epoch, goal.id)) {
                return Ok(roll);
            }
        }
    }

    /// Applies one page, or deals with a gap. Returns the end of the stream as it was before that.
    fn step(&mut self, connection: &mut Connection) -> Result<Position> {
        let (known, asked_at) = (self.applier.position(), Instant::now());
        let mut snapshot = connection.snapshot(known.unwrap_or_default().id)?;
        let from = known.unwrap_or(Position { epoch: snapshot.end.epoch, ..Position::default() });
        let mut gap = Gap::between(&from, &snapshot);
        snapshot.page.retain(|entry| entry.id > from.id);
        if gap.is_none() && snapshot.page.is_empty() && snapshot.end.id != from.id {
            gap = Some(Gap::Trimmed);
        }
        let unseen = if gap.is_some() { snapshot.length.max(1) } else { snapshot.end.count - from.count };
        self.status.update(|state| (state.stats.fleet_connected, state.stats.fleet_lag_entries) = (true, unseen));
        let reached = if let Some(gap) = gap {
            if gap == Gap::Rewound {
                connection.renew_epoch()?;
                snapshot = connection.snapshot(snapshot.end.id)?;
            }
            self.start_afresh(connection, snapshot.end, gap.cause())?
        } else if known.is_none() && snapshot.length > 0 && !self.applier.has_files() {
            self.start_afresh(connection, snapshot.end, "is new to this store")?
        } else {
            self.applier.apply(&snapshot.page, self.trouble.is_some())?;
            let id = snapshot.page.last().map_or(from.id, |entry| entry.id);
            Position { id, count: from.count + snapshot.page.len() as u64, ..from }
        };
        self.applier.record(reached)?;
        self.status.update(|state| {
            state.stats.fleet_lag_entries = snapshot.end.count.saturating_sub(reached.count);
            if state.stats.fleet_lag_entries == 0 {
                state.current_at = asked_at;
            }
        });
        Ok(snapshot.end)
    }

    /// Brings the store to `end` by dropping its files, and taking links and tunables from the entries that are left.
    fn start_afresh(&mut self, connection: &mut Connection, end: Position, cause: &str) -> Result<Position> {
        self.applier.drop_files(format_args!("{} {cause}", self.server))?;
        let (mut after, mut has_changed) = (EntryId::default(), false);
        while after < end.id {
            let mut page = connection.snapshot(after)?.page;
            page.retain(|entry| entry.id > after && entry.id <= end.id);
            has_changed |= self.applier.apply_settings(&page)?;
            after = page.last().map_or(end.id, |entry| entry.id);
        }
        // An old `forget` may have taken a dependency from a file that was written meanwhile.
        if has_changed {
            self.applier.purge_all()?;
        }
        Ok(end)
    }

    fn report(&mut self, connection: &mut Connection) -> Result<()> {
        let position = self.applier.position().unwrap_or_default();
        let is_known = self.reported.is_some_and(|(told, at)| told == position && at.elapsed() < HEARTBEAT);
        if !is_known && !self.status.has_left() && connection.sign(&self.signer, position, Presence::Mounted)? {
            self.reported = Some((position, Instant::now()));
        }
        Ok(())
    }
}
