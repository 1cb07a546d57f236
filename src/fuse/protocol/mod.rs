//! The FUSE protocol. `Adapter` translates requests into operations of the tree, which decides what they mean.

mod filesystem;
pub(super) mod notifications;
mod notifier;
mod replies;
pub(super) mod requests;

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{FileType, INodeNo, Owner, ReplyDirectory, ReplyEmpty, Request};
pub(super) use replies::Answer;
use replies::{Listed, file_type};
use requests::Operation;

use super::control::{self, Control, Fleet, is_control};
use super::workers::{self, AsyncReads, Dispatcher, WorkQueue, WorkerPool};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::ids::{Ino, Key};
use crate::store::listings::Entry;
use crate::tree::{Caller, NewFile, SetMode, Stat, Tree};

/// The fewest bytes that a directory entry takes in a reply.
const DIRENT_BYTES: usize = 32;

pub(crate) struct Adapter {
    engine: Arc<Engine>,
    control: Arc<Control>,
    pool: Arc<WorkerPool>,
    dispatcher: Dispatcher,
    /// For commands. They wait for the kernel, which may itself be waiting for a request in another queue.
    controlling: WorkQueue,
    /// For listings, and for lookups of the stats. Such a lookup holds a kernel lock that a command may wait for.
    reporting: WorkQueue,
    /// For the counts of removed files, which wait for whole sweeps.
    counting: WorkQueue,
}

/// The parts that need the FUSE device, and so can start only once the session exists.
pub(crate) struct Services(Arc<Engine>, Arc<WorkerPool>);

impl Services {
    pub(crate) fn start(self, kernel: fuser::Notifier, device: OwnedFd, may_drop_directories: notifier::Check) {
        // If the descriptor cannot be copied, the pool still works, without polling.
        _ = device.try_clone().map(|device| self.1.device.set(device));
        self.0.wait_for_disks_in(workers::wait_for_disk);
        notifier::start(&self.0, kernel, device, may_drop_directories);
    }
}

fn caller(request: &Request, owner: Option<Owner>) -> Caller {
    let asking = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
    let (uid, gid) = owner.map_or(asking, |owner| (owner.uid, owner.gid));
    Caller { uid, gid, pid: request.pid() }
}

fn is_reserved(parent: Ino, name: &OsStr) -> bool {
    is_control(parent) || parent == Ino::ROOT && name == control::DIRECTORY_NAME
}

fn forbidden<T>() -> Result<T> {
    Err(Error::plain(libc::EPERM))
}

impl Adapter {
    pub(crate) fn new(
        engine: Arc<Engine>,
        fleet: Option<Arc<dyn Fleet>>,
        purge_group: Option<u32>,
    ) -> (Self, Services) {
        let async_reads = AsyncReads::new(Arc::clone(&engine));
        let (pool, dispatcher) =
            (WorkerPool::new(Arc::clone(&async_reads)), Dispatcher::new(Arc::clone(&engine), async_reads));
        let control = Arc::new(Control::new(Arc::clone(&engine), fleet, purge_group));
        let services = Services(Arc::clone(&engine), Arc::clone(&pool));
        let [controlling, reporting, counting] =
            [("control", 4), ("report", 2), ("count", 1)].map(|(name, threads)| WorkQueue::new(name, threads));
        (Self { engine, control, pool, dispatcher, controlling, reporting, counting }, services)
    }

    fn begin(&self, request: &Request, operation: Operation, node: INodeNo) -> Ino {
        self.pool.begin(request.pid());
        self.count(operation, node)
    }

    /// Counts a request, unless it is for a control file: reading the counts must not change them.
    fn count(&self, operation: Operation, node: INodeNo) -> Ino {
        let ino = Ino(node.0);
        if !is_control(ino) {
            requests::begin(operation);
        }
        ino
    }

    fn change_name<T: Send + 'static>(
        &self,
        (parent, name): (Ino, &OsStr),
        reply: impl Answer<T>,
        mut operation: impl FnMut(&mut Tree, Ino, &[u8]) -> Result<T> + Send + 'static,
    ) {
        if is_reserved(parent, name) {
            return reply.answer(forbidden());
        }
        let name = name.as_bytes().to_vec();
        self.dispatcher.change(reply, move |tree| operation(tree, parent, &name));
    }

    fn make_file(&self, name: (Ino, &OsStr), (mode, rdev): (u32, u32), caller: Caller, reply: impl Answer<Stat>) {
        let file = NewFile { mode, rdev, target: &[] };
        self.change_name(name, reply, move |tree, parent, name| tree.create(parent, name, file, caller));
    }

    fn set_attribute(
        &self,
        ino: Ino,
        (name, value): (&OsStr, Option<&[u8]>),
        mode: SetMode,
        caller: Caller,
        reply: ReplyEmpty,
    ) {
        if is_control(ino) {
            return reply.answer(forbidden());
        }
        let (name, value) = (name.as_bytes().to_vec(), value.map(<[u8]>::to_vec));
        self.dispatcher.change(reply, move |tree| tree.set_attribute(ino, &name, value.as_deref(), mode, caller));
    }

    fn enqueue(&self, queue: &WorkQueue, job: impl FnOnce(&Arc<Control>) + Send + 'static) {
        let control = Arc::clone(&self.control);
        queue.send(move || job(&control));
    }

    fn sync(&self, ino: Ino, reply: ReplyEmpty) {
        if is_control(ino) { reply.answer(Ok(())) } else { self.dispatcher.sync(ino, reply) }
    }

    fn list(&self, directory: Ino, offset: u64, pid: u32, reply: ReplyDirectory) {
        let dot = |ino, next, name: &str| Listed { ino, next, kind: FileType::Directory, name: name.into() };
        let dots = move |parent| [dot(directory, 1, "."), dot(parent, 2, "..")].into_iter();
        let is_next = move |listed: &Listed| listed.next > offset;
        if is_control(directory) {
            let file = |(next, name): (_, &str)| Listed {
                ino: Ino(directory.0 + next),
                next,
                kind: FileType::RegularFile,
                name: name.as_bytes().into(),
            };
            let files = (Key::FIRST_HASH..).zip(Control::names()).map(file);
            return reply.answer(Ok(dots(Ino::ROOT).chain(files).filter(is_next).collect()));
        }
        let from = Key { parent: directory, hash: offset.saturating_add(1) };
        let limit = (reply.remaining_capacity() / DIRENT_BYTES).clamp(1, 512);
        // A listing counts as a change, because it removes the invalid files that it meets.
        self.dispatcher.change(reply, move |tree| {
            tree.note_listing(pid, directory);
            let dots = dots(tree.parent(directory)?).filter(is_next);
            let listed = |(key, entry): (Key, Entry)| Listed {
                ino: entry.ino,
                next: key.hash,
                kind: file_type(u32::from(entry.kind) << 12),
                name: entry.name.into_vec(),
            };
            Ok(dots.chain(tree.list(from, limit)?.into_iter().map(listed)).collect())
        });
    }
}
