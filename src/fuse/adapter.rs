//! The kernel's requests, passed to the tree. No meaning lives here.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::control::{self, Control, is_control};
use super::lanes::Lane;
use super::notifier;
use super::pacing::{self, Pacer};
use super::replies::{Answer, XattrReply, errno, file_type};
use super::requests::Operation;
use crate::error::{Error, Result};
use crate::fleet::stream::Node;
use crate::store::ids::{Ino, Key};
use crate::tree::{
    Allocation, Caller, Change, Engine, MAX_NAME_BYTES, NewFile, Reading, Replace, Sequel, SetMode, Stat, Tree,
};

const STATFS_BLOCK_BYTES: u64 = 4096;
/// The least that an entry takes of a listing's reply.
const DIRENT_BYTES: usize = 32;

pub(crate) struct Adapter {
    engine: Arc<Engine>,
    control: Arc<Control>,
    pacer: Arc<Pacer>,
    /// For changes that wait for room. With two threads, one that waits in vain does not hold up a removal.
    slow: Lane,
    /// For `fsync`. Those that wait together share a commit.
    syncing: Lane,
    /// For control files. A command waits for the kernel, which may be waiting for a request in another lane.
    controlling: Lane,
}

/// What starts once the session exists.
pub(crate) struct Services(Arc<Engine>, Arc<Pacer>);

impl Services {
    pub(crate) fn start(self, kernel: fuser::Notifier, device: OwnedFd) {
        // Without a descriptor of its own the pacer only never polls.
        _ = device.try_clone().map(|device| self.1.device.set(device));
        self.0.wait_for_disks_in(pacing::wait_for_disk);
        notifier::start(&self.0, kernel, device);
    }
}

fn caller(request: &Request, owner: Option<Owner>) -> Caller {
    let asking = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
    let (uid, gid) = owner.map_or(asking, |owner| (owner.uid, owner.gid));
    Caller { uid, gid, pid: request.pid() }
}

fn is_reserved(parent: Ino, name: &OsStr) -> bool {
    is_control(parent) || parent == Ino::ROOT && name.as_bytes() == control::DIRECTORY_NAME
}

fn forbidden<T>() -> Result<T> {
    Err(Error::plain(libc::EPERM))
}

impl Adapter {
    pub(crate) fn new(engine: Arc<Engine>, node: Option<Node>) -> (Self, Services) {
        let pacer = Pacer::new();
        let (control, services) =
            (Arc::new(Control::new(Arc::clone(&engine), node)), Services(Arc::clone(&engine), Arc::clone(&pacer)));
        (
            Self {
                engine,
                control,
                pacer,
                slow: Lane::new("slow", 2),
                syncing: Lane::new("sync", 4),
                controlling: Lane::new("control", 4),
            },
            services,
        )
    }

    /// Counts a request, unless it is for a control file: reading the counts must not change them.
    fn begin(&self, operation: Operation, node: INodeNo) -> Ino {
        self.pacer.enrol();
        let ino = Ino(node.0);
        if !is_control(ino) {
            self.control.requests.count(operation);
        }
        ino
    }

    /// Runs an operation here, or in another lane if it has to wait.
    fn change<T: Send + 'static>(
        &self,
        reply: impl Answer<T>,
        operation: impl FnMut(&mut Tree) -> Result<T> + Send + 'static,
    ) {
        let mut operation = Engine::with_sequel(operation);
        match self.engine.attempt(&mut operation) {
            Err(error) if error.must_wait() => {
                let engine = Arc::clone(&self.engine);
                self.slow.send(move || reply.answer(engine.run(operation).and_then(|done| engine.follow_up(done))));
            }
            outcome => self.finish(reply, outcome),
        }
    }

    fn finish<T: Send + 'static>(&self, reply: impl Answer<T>, outcome: Result<(T, Sequel)>) {
        match outcome {
            Ok(done) if !done.1.is_empty() => {
                let engine = Arc::clone(&self.engine);
                self.syncing.send(move || reply.answer(engine.follow_up(done)));
            }
            outcome => reply.answer(outcome.map(|(value, _)| value)),
        }
    }

    /// The same for an operation on one name.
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
        self.change(reply, move |tree| operation(tree, parent, &name));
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
        self.change(reply, move |tree| tree.set_attribute(ino, &name, value.as_deref(), mode, caller));
    }

    fn in_control_lane(&self, job: impl FnOnce(&Arc<Control>) + Send + 'static) {
        let control = Arc::clone(&self.control);
        self.controlling.send(move || job(&control));
    }

    fn sync(&self, ino: Ino, reply: ReplyEmpty) {
        let engine = Arc::clone(&self.engine);
        self.syncing.send(move || reply.answer(if is_control(ino) { Ok(()) } else { engine.fsync(ino) }));
    }

    fn list(&self, directory: Ino, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
        let parent =
            if is_control(directory) { Ino::ROOT } else { self.engine.attempt(|tree| tree.parent(directory))? };
        for (next, (ino, name)) in (1..).zip([(directory, "."), (parent, "..")]).filter(|&(next, _)| next > offset) {
            _ = reply.add(INodeNo(ino.0), next, FileType::Directory, name);
        }
        if is_control(directory) {
            for (next, name) in (Key::FIRST_HASH..).zip(Control::names()).filter(|&(next, _)| next > offset) {
                _ = reply.add(INodeNo(directory.0 + next), next, FileType::RegularFile, name);
            }
            return Ok(());
        }
        let (from, limit) =
            (Key { parent: directory, hash: offset.saturating_add(1) }, reply.remaining_capacity() / DIRENT_BYTES);
        for (key, entry) in self.engine.attempt(|tree| tree.list(from, limit.clamp(1, 512)))? {
            let kind = file_type(u32::from(entry.kind) << 12);
            if reply.add(INodeNo(entry.ino.0), key.hash, kind, OsStr::from_bytes(&entry.name)) {
                break;
            }
        }
        Ok(())
    }
}

fn write(tree: &mut Tree, ino: Ino, offset: u64, data: &[u8], flags: WriteFlags) -> Result<usize> {
    if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
        tree.drop_privilege(ino)?;
    }
    tree.write(ino, offset, data).map(|()| data.len())
}

/// Tells the tree of a write that fails, however it does.
struct WriteReply(ReplyWrite, Arc<Engine>, Ino);

impl Answer<usize> for WriteReply {
    fn answer(self, outcome: Result<usize>) {
        if let Err(error) = &outcome {
            self.1.with(|tree| tree.note_failed_write(self.2, error));
        }
        self.0.answer(outcome);
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_ABORT_ERROR
            | InitFlags::FUSE_CACHE_SYMLINKS;
        // Each of these is refused only where the kernel's own limit is lower, and then that holds.
        _ = config.add_capabilities(wanted & config.capabilities());
        _ = config.set_max_write(self.engine.layout().max_write_bytes() as u32);
        _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match Ino(parent.0) {
            directory if is_control(directory) => match self.control.lookup(name.as_bytes(), Duration::ZERO) {
                Err(error) if error.must_wait() => {
                    let name = name.to_owned();
                    self.in_control_lane(move |control| {
                        reply.answer(control.lookup(name.as_bytes(), control::STATS_PATIENCE))
                    });
                }
                outcome => reply.answer(outcome),
            },
            directory if is_reserved(directory, name) => reply.answer(self.control.stat(control::DIRECTORY)),
            _ => {
                let parent = self.begin(Operation::Lookup, parent);
                reply.answer(self.engine.attempt(|tree| tree.lookup(parent, name.as_bytes())));
            }
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        match self.begin(Operation::Forget, node) {
            ino if is_control(ino) => {
                if let Some(line) = self.control.forget(ino) {
                    self.in_control_lane(move |control| control.run_last_line(&line));
                }
            }
            ino => self.engine.with(|tree| tree.forget(ino, count)),
        }
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let ino = self.begin(Operation::Getattr, node);
        reply.answer(if is_control(ino) { self.control.stat(ino) } else { self.engine.attempt(|tree| tree.stat(ino)) });
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size_bytes: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privilege: bool,
        reply: ReplyAttr,
    ) {
        let ino = self.begin(Operation::Setattr, node);
        if is_control(ino) {
            // A shell's `>` truncates.
            return reply.answer(if permissions.or(uid).or(gid).is_none() {
                self.control.stat(ino)
            } else {
                forbidden()
            });
        }
        self.change(reply, move |tree| {
            let [atime, mtime] = [atime, mtime].map(|time| match time? {
                TimeOrNow::SpecificTime(time) => Some(time.into()),
                TimeOrNow::Now => Some(tree.now()),
            });
            tree.change(ino, Change { permissions, uid, gid, size_bytes, atime, mtime, drops_privilege })
        });
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let ino = self.begin(Operation::Readlink, node);
        reply.answer(self.engine.attempt(|tree| tree.read(ino, 0, libc::PATH_MAX as usize)));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make_file((self.begin(Operation::Mknod, parent), name), (mode, rdev), caller(request, Some(owner)), reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_file((self.begin(Operation::Create, parent), name), (mode, 0), caller(request, Some(owner)), reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, caller) = ((self.begin(Operation::Mkdir, parent), name), caller(request, Some(owner)));
        self.change_name(name, reply, move |tree, parent, name| tree.make_directory(parent, name, mode, caller));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (target, caller) = (target.as_os_str().as_bytes().to_vec(), caller(request, Some(owner)));
        self.change_name((self.begin(Operation::Symlink, parent), name), reply, move |tree, parent, name| {
            tree.create(parent, name, NewFile { mode: libc::S_IFLNK | 0o777, rdev: 0, target: &target }, caller)
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_name((self.begin(Operation::Unlink, parent), name), reply, Tree::unlink);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_name((self.begin(Operation::Rmdir, parent), name), reply, Tree::remove_directory);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = (self.begin(Operation::Rename, parent), name);
        let replace = match flags {
            _ if is_reserved(Ino(new_parent.0), new_name) => return reply.answer(forbidden()),
            _ if flags.is_empty() => Replace::Yes,
            RenameFlags::RENAME_NOREPLACE => Replace::No,
            RenameFlags::RENAME_EXCHANGE => Replace::Exchange,
            _ => return reply.answer(Err(Error::plain(libc::EINVAL))),
        };
        let new_name = new_name.as_bytes().to_vec();
        self.change_name(from, reply, move |tree, parent, name| {
            tree.rename((parent, name), (Ino(new_parent.0), &new_name), replace)
        });
    }

    fn link(&self, _: &Request, node: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        self.begin(Operation::Link, node);
        reply.error(Errno::EPERM);
    }

    /// After this answer the kernel opens and closes files without asking.
    fn open(&self, _: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.begin(Operation::Open, node);
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, node: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.begin(Operation::Flush, node);
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.begin(Operation::Release, node);
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.answer(match self.begin(Operation::Read, node) {
            ino if is_control(ino) => self.control.read(ino, offset, size as usize),
            ino => {
                let mut reading = Reading::new(ino, offset, size as usize, request.pid());
                self.engine.attempt(|tree| tree.serve(&mut reading))
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let ino = self.begin(Operation::Write, node);
        if is_control(ino) {
            let data = data.to_vec();
            let len_bytes = data.len();
            let answer = move |outcome: Result<()>| reply.answer(outcome.map(|()| len_bytes));
            return self.in_control_lane(move |control| control.write(ino, &data, answer));
        }
        // The data is copied only if the write has to wait.
        let reply = WriteReply(reply, Arc::clone(&self.engine), ino);
        match self.engine.attempt(Engine::with_sequel(|tree| write(tree, ino, offset, data, flags))) {
            Err(error) if error.must_wait() => {
                let data = data.to_vec();
                self.change(reply, move |tree| write(tree, ino, offset, &data, flags));
            }
            outcome => self.finish(reply, outcome),
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let ino = self.begin(Operation::Fallocate, node);
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if is_control(ino) || mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.answer(Err(Error::plain(libc::EOPNOTSUPP)));
        }
        let how = Allocation { zeroes: mode & zeroing != 0, extends: mode & libc::FALLOC_FL_KEEP_SIZE == 0 };
        // The kernel leaves the set-id bits to the daemon, but only for a write does it say whether they go.
        let drops_privilege = caller(request, None).uid != 0;
        self.change(reply, move |tree| {
            if drops_privilege {
                tree.drop_privilege(ino)?;
            }
            tree.allocate(ino, offset..offset.saturating_add(length), how)
        });
    }

    fn fsync(&self, _: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(self.begin(Operation::Fsync, node), reply);
    }

    fn fsyncdir(&self, _: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(self.begin(Operation::Fsyncdir, node), reply);
    }

    /// Answered, because the kernel would otherwise cache listings, and eviction changes them behind its back.
    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.begin(Operation::Opendir, node);
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let outcome = self.list(self.begin(Operation::Readdir, node), offset, &mut reply);
        super::latency::stop();
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn releasedir(&self, _: &Request, node: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.begin(Operation::Releasedir, node);
        reply.ok();
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.begin(Operation::Statfs, node);
        let usage = self.engine.with(|tree| tree.usage());
        let [all, free, available] =
            [usage.capacity_bytes, usage.capacity_bytes - usage.used_bytes, usage.available_bytes]
                .map(|bytes| bytes / STATFS_BLOCK_BYTES);
        let block_bytes = STATFS_BLOCK_BYTES as u32;
        reply.statfs(
            all,
            free,
            available,
            usage.names,
            usage.available_names,
            block_bytes,
            MAX_NAME_BYTES as u32,
            block_bytes,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            libc::XATTR_CREATE => SetMode::Create,
            libc::XATTR_REPLACE => SetMode::Replace,
            _ => SetMode::Any,
        };
        self.set_attribute(
            self.begin(Operation::Setxattr, node),
            (name, Some(value)),
            mode,
            caller(request, None),
            reply,
        );
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.set_attribute(
            self.begin(Operation::Removexattr, node),
            (name, None),
            SetMode::Replace,
            caller(request, None),
            reply,
        );
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let (ino, name, reply) =
            (self.begin(Operation::Getxattr, node), name.as_bytes().to_vec(), XattrReply(reply, size));
        if !is_control(ino) {
            self.change(reply, move |tree| tree.attribute(ino, &name));
        } else if control::is_attribute(&name) {
            self.in_control_lane(move |control| reply.answer(control.attribute(ino, &name, size as usize)));
        } else {
            reply.answer(Err(Error::plain(libc::ENODATA)));
        }
    }

    fn listxattr(&self, _: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        XattrReply(reply, size).answer(match self.begin(Operation::Listxattr, node) {
            ino if is_control(ino) => Ok(Vec::new()),
            ino => self.engine.attempt(|tree| tree.attribute_names(ino)),
        });
    }
}
