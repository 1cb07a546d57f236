//! One method for each kind of request.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::replies::{Answer, XattrReply};
use super::requests::Operation;
use super::{Adapter, caller, forbidden, is_reserved};
use crate::error::{Error, Result};
use crate::fuse::control::listing::LISTING_ATTRIBUTE;
use crate::fuse::control::{self, is_control};
use crate::fuse::workers;
use crate::store::ids::Ino;
use crate::tree::{Allocation, MAX_NAME_BYTES, NewFile, Reading, Replace, SetAttr, SetMode, Stat, Tree};

const STATFS_BLOCK_BYTES: u64 = 4096;

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_ABORT_ERROR
            | InitFlags::FUSE_CACHE_SYMLINKS;
        // These calls fail only where the kernel's own limit is lower, and then that limit applies.
        _ = config.add_capabilities(wanted & config.capabilities());
        _ = config.set_max_write(self.engine.layout().max_write_bytes() as u32);
        _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let uid = caller(request, None).uid;
        match Ino(parent.0) {
            directory if is_control(directory) => match self.control.lookup(name.as_bytes(), uid, Duration::ZERO) {
                Err(error) if error.must_wait() => {
                    let name = name.to_owned();
                    self.enqueue(&self.reporting, move |control| {
                        reply.answer(control.lookup(name.as_bytes(), uid, control::STATS_WAIT))
                    });
                }
                outcome => reply.answer(outcome),
            },
            directory if is_reserved(directory, name) => reply.answer(self.control.stat(control::DIRECTORY)),
            _ => {
                let (parent, name) = (self.begin(request, Operation::Lookup, parent), name.as_bytes().to_vec());
                self.dispatcher.read(reply, move |tree| tree.lookup(parent, &name));
            }
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.pool.begin_forget();
        match self.count(Operation::Forget, node) {
            ino if is_control(ino) => {
                if let Some(line) = self.control.forget(ino) {
                    let control = Arc::clone(&self.control);
                    self.controlling.push(move || control.run_last_line(line));
                }
            }
            ino => self.engine.maintain(|tree| tree.forget(ino, count)),
        }
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let ino = self.begin(request, Operation::Getattr, node);
        if is_control(ino) {
            return reply.answer(self.control.stat(ino));
        }
        let pid = request.pid();
        self.dispatcher.read(reply, move |tree| tree.refresh_stat(ino, pid));
    }

    fn setattr(
        &self,
        request: &Request,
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
        let ino = self.begin(request, Operation::Setattr, node);
        if is_control(ino) {
            // A shell's `>` truncates the control file first, so a change of size or times is accepted and ignored.
            let changes_access = permissions.or(uid).or(gid).is_some();
            return reply.answer(if changes_access { forbidden() } else { self.control.stat(ino) });
        }
        self.dispatcher.change(reply, move |tree| {
            let [atime, mtime] = [atime, mtime].map(|time| match time? {
                TimeOrNow::SpecificTime(time) => Some(time.into()),
                TimeOrNow::Now => Some(tree.now()),
            });
            tree.change(ino, SetAttr { permissions, uid, gid, size_bytes, atime, mtime, drops_privilege })
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let ino = self.begin(request, Operation::Readlink, node);
        reply.answer(self.engine.read(|tree| tree.read(ino, 0, libc::PATH_MAX as usize)));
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
        let parent = self.begin(request, Operation::Mknod, parent);
        self.make_file((parent, name), (mode, rdev), caller(request, Some(owner)), reply);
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
        let parent = self.begin(request, Operation::Create, parent);
        self.make_file((parent, name), (mode, 0), caller(request, Some(owner)), reply);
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
        let (name, caller) = ((self.begin(request, Operation::Mkdir, parent), name), caller(request, Some(owner)));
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
        self.change_name((self.begin(request, Operation::Symlink, parent), name), reply, move |tree, parent, name| {
            tree.create(parent, name, NewFile { mode: libc::S_IFLNK | 0o777, rdev: 0, target: &target }, caller)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_name((self.begin(request, Operation::Unlink, parent), name), reply, Tree::unlink);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_name((self.begin(request, Operation::Rmdir, parent), name), reply, Tree::remove_directory);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = (self.begin(request, Operation::Rename, parent), name);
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

    fn link(&self, request: &Request, node: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        self.begin(request, Operation::Link, node);
        reply.answer(forbidden::<Stat>());
    }

    /// `ENOSYS` tells the kernel to open and close files from now on without asking the daemon.
    fn open(&self, request: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.begin(request, Operation::Open, node);
        reply.error(Errno::ENOSYS);
        workers::await_request();
    }

    fn flush(&self, request: &Request, node: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.begin(request, Operation::Flush, node);
        reply.answer(Err(Error::plain(libc::ENOSYS)));
    }

    fn release(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.begin(request, Operation::Release, node);
        reply.answer(Ok(()));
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
        let (ino, len_bytes) = (self.begin(request, Operation::Read, node), size as usize);
        if is_control(ino) {
            return reply.answer(self.control.read(ino, offset, len_bytes));
        }
        if len_bytes >= workers::LARGE_BYTES {
            self.pool.affinity.interrupt();
        }
        let mut reading = Reading::new(ino, offset, len_bytes, request.pid());
        self.dispatcher.read(reply, move |tree| tree.serve(&mut reading));
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let ino = self.begin(request, Operation::Write, node);
        if is_control(ino) {
            let (data, uid) = (data.to_vec(), caller(request, None).uid);
            let len_bytes = data.len();
            let answer = move |outcome: Result<()>| reply.answer(outcome.map(|()| len_bytes));
            return self.enqueue(&self.controlling, move |control| control.write(ino, uid, &data, answer));
        }
        if data.len() >= workers::LARGE_BYTES {
            self.pool.affinity.interrupt();
        }
        self.dispatcher.write((ino, offset), data, flags, reply);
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
        let ino = self.begin(request, Operation::Fallocate, node);
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if is_control(ino) || mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.answer(Err(Error::plain(libc::EOPNOTSUPP)));
        }
        let how = Allocation { zeroes: mode & zeroing != 0, extends: mode & libc::FALLOC_FL_KEEP_SIZE == 0 };
        // The daemon must clear the set-id bits, but only a write says whether to. Here all but root lose them.
        let drops_privilege = caller(request, None).uid != 0;
        self.dispatcher.change(reply, move |tree| {
            if drops_privilege {
                tree.drop_privilege(ino)?;
            }
            tree.allocate(ino, offset..offset.saturating_add(length), how)
        });
    }

    fn fsync(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(self.begin(request, Operation::Fsync, node), reply);
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(self.begin(request, Operation::Fsyncdir, node), reply);
    }

    /// This must not answer `ENOSYS`: the kernel would then cache listings, which eviction changes without telling it.
    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.begin(request, Operation::Opendir, node);
        reply.opened(FileHandle(0), FopenFlags::empty());
        workers::await_request();
    }

    fn readdir(&self, request: &Request, node: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        self.list(self.begin(request, Operation::Readdir, node), offset, request.pid(), reply);
    }

    fn releasedir(&self, request: &Request, node: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.begin(request, Operation::Releasedir, node);
        reply.answer(Ok(()));
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.begin(request, Operation::Statfs, node);
        let usage = self.engine.maintain(|tree| tree.usage());
        let [all, free, available] =
            [usage.capacity_bytes, usage.capacity_bytes - usage.used_bytes, usage.available_bytes]
                .map(|bytes| bytes / STATFS_BLOCK_BYTES);
        let (block_bytes, name_bytes) = (STATFS_BLOCK_BYTES as u32, MAX_NAME_BYTES as u32);
        reply.statfs(all, free, available, usage.names, usage.available_names, block_bytes, name_bytes, block_bytes);
        workers::await_request();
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
        let ino = self.begin(request, Operation::Setxattr, node);
        self.set_attribute(ino, (name, Some(value)), mode, caller(request, None), reply);
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let ino = self.begin(request, Operation::Removexattr, node);
        self.set_attribute(ino, (name, None), SetMode::Replace, caller(request, None), reply);
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let (ino, name, reply) =
            (self.begin(request, Operation::Getxattr, node), name.as_bytes().to_vec(), XattrReply(reply, size));
        if !is_control(ino) {
            self.dispatcher.change(reply, move |tree| tree.attribute(ino, &name));
        } else if name == control::REMOVED_ATTRIBUTE {
            self.enqueue(&self.counting, move |control| reply.answer(control.removed(ino)));
        } else if name == LISTING_ATTRIBUTE.to_bytes() {
            self.enqueue(&self.reporting, move |control| reply.answer(control.listing(ino, size as usize)));
        } else {
            reply.answer(Err(Error::plain(libc::ENODATA)));
        }
    }

    fn listxattr(&self, request: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        XattrReply(reply, size).answer(match self.begin(request, Operation::Listxattr, node) {
            ino if is_control(ino) => Ok(Vec::new()),
            ino => self.engine.read(|tree| tree.attribute_names(ino)),
        });
    }
}
