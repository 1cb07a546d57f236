//! The files in `.hashcache/`, which are not in the store.
//!
//! Each lookup makes a new inode that lives only for that one use of the file. So each reader has a snapshot of its
//! own, and each writer has its own unfinished line and its own rights.

mod access;
pub(crate) mod listing;
mod metrics;
mod script;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use access::Access;
use listing::Listing;
use parking_lot::Mutex;
use script::Script;
use serde_json::{Map, Value};

use super::protocol::requests;
use super::workers::WorkQueue;
use crate::control::RemovedCount;
use crate::control::command::{MAX_LINE_BYTES, line_too_long};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::time::Time;
use crate::tree::{Stat, Stats};

pub(crate) const DIRECTORY_NAME: &str = ".hashcache";
/// Inode numbers of stored files stay below this.
pub(crate) const DIRECTORY: Ino = Ino(1 << 62);
/// An attribute of an open control file, which counts the files that its commands have removed.
pub(crate) const REMOVED_ATTRIBUTE: &[u8] = b"user.cache.removed";
/// The stats wait this long for a sweep, so that they include a small purge that has just returned.
pub(crate) const STATS_WAIT: Duration = Duration::from_millis(200);
const NOTE: &str = "hits that the kernel serves from its own cache never reach the daemon, and are not counted";

/// What the control files need of the fleet that the mount belongs to.
pub(crate) trait Fleet: Send + Sync {
    /// The keys that the fleet adds to the stats.
    fn stats(&self) -> Map<String, Value>;
    /// Sends command lines to every node, and returns once they have taken effect on this one.
    fn publish(&self, lines: &[u8], asked_at: Instant) -> Result<()>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Stats,
    Metrics,
    Control,
}

const FILES: [(&str, Kind); 3] = [("stats", Kind::Stats), ("metrics", Kind::Metrics), ("control", Kind::Control)];

struct File {
    kind: Kind,
    /// The contents of a report, or the unfinished last line that was written to the control file.
    bytes: Vec<u8>,
    /// The least that whoever opened it or has written to it may do, since one line can come from several writes.
    access: Access,
    removed: RemovedCount,
    /// Whether the last write to it failed.
    has_failed: bool,
    /// The answer to the last query that was written to it.
    listing: Option<Arc<Mutex<Listing>>>,
}

/// What was left without a newline when the control file was closed.
pub(crate) struct LastLine(Vec<u8>, Access);

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    stats: Stats,
    #[serde(flatten)]
    fleet: Option<Map<String, Value>>,
    uptime_seconds: u64,
    ram_bytes: Option<u64>,
    fuse_requests: BTreeMap<String, u64>,
    note: &'static str,
}

pub(crate) struct Control {
    engine: Arc<Engine>,
    /// The fleet has a queue of its own, so that no other request waits behind a line that waits for Redis.
    fleet: Option<(Arc<dyn Fleet>, WorkQueue)>,
    purge_group: Option<u32>,
    has_proxy: bool,
    files: Mutex<BTreeMap<Ino, File>>,
    last_ino: AtomicU64,
    mounted_at: Time,
    started: Instant,
}

pub(crate) fn is_control(ino: Ino) -> bool {
    ino >= DIRECTORY
}

fn resident_bytes() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * crate::sys::page_bytes() as u64)
}

fn not_found() -> Error {
    Error::plain(libc::ENOENT)
}

impl Control {
    pub(crate) fn new(engine: Arc<Engine>, fleet: Option<Arc<dyn Fleet>>, purge_group: Option<u32>) -> Self {
        let (mounted_at, has_proxy) = engine.maintain(|tree| (tree.now(), tree.stats().proxy.is_some()));
        Self {
            engine,
            fleet: fleet.map(|fleet| (fleet, WorkQueue::new("fleet", 4))),
            purge_group,
            has_proxy,
            files: Mutex::default(),
            last_ino: AtomicU64::new(DIRECTORY.0),
            mounted_at,
            started: Instant::now(),
        }
    }

    fn fleet(&self) -> Option<&Arc<dyn Fleet>> {
        self.fleet.as_ref().map(|(fleet, _)| fleet)
    }

    pub(crate) fn names() -> impl Iterator<Item = &'static str> {
        FILES.into_iter().map(|(name, _)| name)
    }

    /// If `max_wait` is zero and a report would have to wait for a sweep, this fails with `Error::MUST_WAIT`.
    pub(crate) fn lookup(&self, name: &[u8], uid: u32, max_wait: Duration) -> Result<Stat> {
        let (_, kind) = FILES.into_iter().find(|(known, _)| known.as_bytes() == name).ok_or_else(not_found)?;
        let mut bytes = Vec::new();
        if kind != Kind::Control {
            if max_wait.is_zero() && self.engine.maintain(|tree| tree.has_pending_changes()) {
                return Err(Error::MUST_WAIT);
            }
            // The counts are worth reporting even if the sweep has failed or is still running.
            _ = self.engine.await_sweep(max_wait);
            bytes = self.report(kind);
        }
        let access = Access::of(uid, self.purge_group);
        let file = File { kind, bytes, access, removed: RemovedCount::default(), has_failed: false, listing: None };
        let ino = Ino(self.last_ino.fetch_add(1, Relaxed) + 1);
        self.files.lock().insert(ino, file);
        self.stat(ino)
    }

    fn report(&self, kind: Kind) -> Vec<u8> {
        let report = Report {
            stats: self.engine.maintain(|tree| tree.stats()),
            fleet: self.fleet().map(|fleet| fleet.stats()),
            uptime_seconds: self.started.elapsed().as_secs(),
            ram_bytes: resident_bytes(),
            fuse_requests: requests::counts(),
            note: NOTE,
        };
        if kind == Kind::Metrics {
            let stats = serde_json::to_value(&report).expect("a report serialises");
            return metrics::render(stats.as_object().expect("a report is an object")).into_bytes();
        }
        let mut text = serde_json::to_vec_pretty(&report).expect("a report serialises");
        text.push(b'\n');
        text
    }

    pub(crate) fn stat(&self, ino: Ino) -> Result<Stat> {
        // The group needs the right to read too, because counts and listings come as attributes.
        let control_mode = if self.purge_group.is_some() { 0o660 } else { 0o600 };
        let (mode, size_bytes, group) = match self.files.lock().get(&ino) {
            Some(File { kind: Kind::Control, .. }) => (libc::S_IFREG | control_mode, 0, self.purge_group),
            Some(file) => (libc::S_IFREG | 0o444, file.bytes.len() as u64, None),
            None if ino == DIRECTORY => (libc::S_IFDIR | 0o555, 0, None),
            None => return Err(not_found()),
        };
        Ok(Stat {
            ino,
            mode,
            links: if ino == DIRECTORY { 2 } else { 1 },
            uid: nix::unistd::geteuid().as_raw(),
            gid: group.unwrap_or_else(|| nix::unistd::getegid().as_raw()),
            rdev: 0,
            size_bytes,
            data_bytes: 0,
            atime: self.mounted_at,
            mtime: self.mounted_at,
            ctime: self.mounted_at,
            name_lifetime: (ino != DIRECTORY).then_some(Duration::ZERO),
        })
    }

    pub(crate) fn read(&self, ino: Ino, offset: u64, len_bytes: usize) -> Result<Vec<u8>> {
        let files = self.files.lock();
        let file = files.get(&ino).ok_or_else(not_found)?;
        let rest = file.bytes.get(offset as usize..).filter(|_| file.kind != Kind::Control).unwrap_or_default();
        Ok(rest[..rest.len().min(len_bytes)].to_vec())
    }

    fn with_control_file<T>(&self, ino: Ino, work: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
        match self.files.lock().get_mut(&ino) {
            Some(file) if file.kind == Kind::Control => work(file),
            _ => Err(Error::plain(libc::EPERM)),
        }
    }

    /// Runs the lines that `data` completes. If one is bad none runs, and nothing of `data` is kept.
    pub(crate) fn write(
        self: &Arc<Self>,
        ino: Ino,
        uid: u32,
        data: &[u8],
        answer: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        match self.take_lines(ino, uid, data) {
            Ok((script, removed)) => self.run(script, removed, move |control, outcome| {
                if outcome.is_err() {
                    _ = control.with_control_file(ino, |file| Ok(std::mem::replace(&mut file.has_failed, true)));
                }
                answer(outcome);
            }),
            Err(error) => answer(Err(error)),
        }
    }

    fn run(
        self: &Arc<Self>,
        script: Script,
        removed: RemovedCount,
        then: impl FnOnce(&Self, Result<()>) + Send + 'static,
    ) {
        let queue = self.fleet.as_ref().filter(|_| script.uses_network());
        let (control, asked_at) = (Arc::clone(self), Instant::now());
        let job = move || then(&control, script.run(&control.engine, control.has_proxy, &removed, asked_at));
        match queue {
            Some((_, queue)) => queue.send(job),
            None => job(),
        }
    }

    fn take_lines(&self, ino: Ino, uid: u32, data: &[u8]) -> Result<(Script, RemovedCount)> {
        debug_assert!(data != b"panic\n", "a test has asked for a panic");
        let (commands, removed, has_rest) = self.with_control_file(ino, |file| {
            file.access = file.access.min(Access::of(uid, self.purge_group));
            let mut lines = [&file.bytes, data].concat();
            let rest = lines.split_off(lines.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
            let parsed = match listing::parse_query(&lines) {
                Some(query) => query.map(|query| {
                    file.listing = Some(Arc::new(Mutex::new(Listing::new(&self.engine, query))));
                    Script::default()
                }),
                None => Script::parse(&lines, self.engine.layout(), self.fleet(), file.access),
            };
            let commands = parsed
                .and_then(|commands| (rest.len() <= MAX_LINE_BYTES).then_some(commands).ok_or_else(line_too_long));
            file.has_failed = commands.is_err();
            let commands = commands?;
            file.bytes = rest;
            Ok((commands, file.removed.clone(), !file.bytes.is_empty()))
        })?;
        if has_rest {
            // Once its name is dropped, the kernel forgets the inode at its close, and that runs the unfinished line.
            self.engine.inspect(|tree| tree.kernel().drop_entry(DIRECTORY, b"control"));
        }
        Ok((commands, removed))
    }

    /// The next part of the answer to this node's query.
    pub(crate) fn listing(&self, ino: Ino, room_bytes: usize) -> Result<Vec<u8>> {
        let listing = self.with_control_file(ino, |file| file.listing.clone().ok_or(Error::plain(libc::ENODATA)))?;
        listing.lock().read(&self.engine, room_bytes)
    }

    /// How many files the commands written to this node have removed, once they all are out of the store.
    pub(crate) fn removed(&self, ino: Ino) -> Result<Vec<u8>> {
        let removed = self.with_control_file(ino, |file| Ok(file.removed.clone()))?;
        self.engine.await_sweep(Duration::MAX)?;
        Ok(removed.count().to_string().into_bytes())
    }

    /// Returns a last line that had no newline, unless a write has failed: the line could then be incomplete.
    pub(crate) fn forget(&self, ino: Ino) -> Option<LastLine> {
        let file = self.files.lock().remove(&ino)?;
        (file.kind == Kind::Control && !file.has_failed && !file.bytes.is_empty())
            .then_some(LastLine(file.bytes, file.access))
    }

    pub(crate) fn run_last_line(self: &Arc<Self>, LastLine(line, access): LastLine) {
        let complain = |outcome: Result<()>| outcome.unwrap_or_else(|error| log::warn!("{error}"));
        match Script::parse(&line, self.engine.layout(), self.fleet(), access) {
            Ok(script) => self.run(script, RemovedCount::default(), move |_, outcome| complain(outcome)),
            Err(error) => complain(Err(error)),
        }
    }
}
