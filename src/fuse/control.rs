//! `.hashcache/`: files that are not in the store.
//!
//! Each lookup of one makes a new node that lives as long as that one use of it. So each reader has a snapshot of its
//! own, and each writer its own unfinished line.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::requests::Requests;
use crate::error::{Error, Result};
use crate::store::ids::Ino;
use crate::time::Time;
use crate::tree::{Engine, Stat, Stats};

pub(super) const DIRECTORY_NAME: &[u8] = b".hashcache";
/// Inode numbers of stored files stay below this.
pub(super) const DIRECTORY: Ino = Ino(1 << 62);
const MAX_LINE_BYTES: usize = 16 << 10;
const NOTE: &str = "hits that the kernel serves from its own cache never reach the daemon, and are not counted";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Stats,
    Control,
}

const FILES: [(&str, Kind); 2] = [("stats", Kind::Stats), ("control", Kind::Control)];

struct File {
    kind: Kind,
    /// What it reads as, or the start of a line that was written.
    bytes: Vec<u8>,
}

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    stats: Stats,
    fuse_requests: BTreeMap<String, u64>,
    note: &'static str,
}

pub(super) struct Control {
    engine: Arc<Engine>,
    pub requests: Requests,
    /// With the number of the last one.
    files: Mutex<(BTreeMap<Ino, File>, Ino)>,
    mounted_at: Time,
}

pub(super) fn is_control(ino: Ino) -> bool {
    ino >= DIRECTORY
}

fn not_found() -> Error {
    Error::plain(libc::ENOENT)
}

impl Control {
    pub(super) fn new(engine: Arc<Engine>) -> Self {
        let mounted_at = engine.with(|tree| tree.now());
        Self { engine, requests: Requests::default(), files: Mutex::new((BTreeMap::new(), DIRECTORY)), mounted_at }
    }

    pub(super) fn names() -> impl Iterator<Item = &'static str> {
        FILES.into_iter().map(|(name, _)| name)
    }

    pub(super) fn lookup(&self, name: &[u8]) -> Result<Stat> {
        let (_, kind) = FILES.into_iter().find(|(known, _)| known.as_bytes() == name).ok_or_else(not_found)?;
        let bytes = match kind {
            Kind::Stats => self.report(),
            Kind::Control => Vec::new(),
        };
        let ino = {
            let (files, last) = &mut *self.files.lock();
            last.0 += 1;
            files.insert(*last, File { kind, bytes });
            *last
        };
        self.stat(ino)
    }

    fn report(&self) -> Vec<u8> {
        let report =
            Report { stats: self.engine.with(|tree| tree.stats()), fuse_requests: self.requests.by_name(), note: NOTE };
        let mut text = serde_json::to_vec_pretty(&report).expect("a report serialises");
        text.push(b'\n');
        text
    }

    pub(super) fn stat(&self, ino: Ino) -> Result<Stat> {
        let (mode, size_bytes) = match self.files.lock().0.get(&ino) {
            Some(File { kind: Kind::Control, .. }) => (libc::S_IFREG | 0o600, 0),
            Some(file) => (libc::S_IFREG | 0o444, file.bytes.len() as u64),
            None if ino == DIRECTORY => (libc::S_IFDIR | 0o555, 0),
            None => return Err(not_found()),
        };
        Ok(Stat {
            ino,
            mode,
            links: if ino == DIRECTORY { 2 } else { 1 },
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
            rdev: 0,
            size_bytes,
            data_bytes: 0,
            atime: self.mounted_at,
            mtime: self.mounted_at,
            ctime: self.mounted_at,
            name_lifetime: (ino != DIRECTORY).then_some(Duration::ZERO),
        })
    }

    pub(super) fn read(&self, ino: Ino, offset: u64, len_bytes: usize) -> Result<Vec<u8>> {
        let files = self.files.lock();
        let file = files.0.get(&ino).ok_or_else(not_found)?;
        let rest = file.bytes.get(offset as usize..).filter(|_| file.kind != Kind::Control).unwrap_or_default();
        Ok(rest[..rest.len().min(len_bytes)].to_vec())
    }

    /// Runs the lines that `data` completes.
    pub(super) fn write(&self, ino: Ino, data: &[u8]) -> Result<()> {
        let lines = {
            let mut files = self.files.lock();
            let file =
                files.0.get_mut(&ino).filter(|file| file.kind == Kind::Control).ok_or(Error::plain(libc::EPERM))?;
            file.bytes.extend_from_slice(data);
            let rest =
                file.bytes.split_off(file.bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
            let lines = std::mem::take(&mut file.bytes);
            if rest.len() > MAX_LINE_BYTES {
                return Err(Error::invalid("a control line can be at most 16K long"));
            }
            file.bytes = rest;
            lines
        };
        lines.split(|&byte| byte == b'\n').try_for_each(|line| match line.trim_ascii() {
            b"" => Ok(()),
            b"sync" => self.engine.sync(),
            other => Err(Error::invalid(format!("unknown control command {:?}", String::from_utf8_lossy(other)))),
        })
    }

    pub(super) fn forget(&self, ino: Ino) {
        self.files.lock().0.remove(&ino);
    }
}
