//! The floor: a FUSE filesystem in RAM that does no work. It sends the kernel the same answers as hashcachefs, but its
//! threads simply sleep between requests.
//!
//! It has only what the benchmarks use. Nothing can be listed or removed, and nothing is ever freed.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, MountOption, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, ReplyXattr, Request, SessionACL, TimeOrNow, WriteFlags,
};

const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
const THREADS: usize = 8;

pub fn serve(mountpoint: &Path) -> anyhow::Result<()> {
    let mut config = Config::default();
    config.mount_options =
        vec![MountOption::DefaultPermissions, MountOption::NoDev, MountOption::NoSuid, MountOption::NoAtime];
    config.acl = SessionACL::All;
    config.n_threads = Some(THREADS);
    let root = Node { kind: FileType::Directory, permissions: 0o755, bytes: Vec::new() };
    Ok(fuser::mount(Floor(Mutex::new(Tree { nodes: vec![root], names: HashMap::new() })), mountpoint, &config)?)
}

struct Node {
    kind: FileType,
    permissions: u16,
    bytes: Vec<u8>,
}

struct Tree {
    /// Inode numbers count from 1.
    nodes: Vec<Node>,
    names: HashMap<(u64, OsString), INodeNo>,
}

impl Tree {
    fn node(&mut self, ino: INodeNo) -> &mut Node {
        &mut self.nodes[ino.0 as usize - 1]
    }

    fn add(&mut self, parent: INodeNo, name: &OsStr, kind: FileType, mode: u32) -> FileAttr {
        self.nodes.push(Node { kind, permissions: (mode & 0o7777) as u16, bytes: Vec::new() });
        let ino = INodeNo(self.nodes.len() as u64);
        self.names.insert((parent.0, name.into()), ino);
        self.attributes(ino)
    }

    fn find(&mut self, parent: INodeNo, name: &OsStr) -> Option<FileAttr> {
        let ino = *self.names.get(&(parent.0, name.into()))?;
        Some(self.attributes(ino))
    }

    fn attributes(&mut self, ino: INodeNo) -> FileAttr {
        let (node, time) = (self.node(ino), SystemTime::UNIX_EPOCH);
        let size = node.bytes.len() as u64;
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: node.kind,
            perm: node.permissions,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        }
    }
}

struct Floor(Mutex<Tree>);

impl Floor {
    /// Replies are sent after the lock is released.
    fn tree(&self) -> MutexGuard<'_, Tree> {
        self.0.lock().expect("no request panics")
    }
}

impl Filesystem for Floor {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        // Each is refused only where the kernel's own limit is lower.
        _ = config.add_capabilities(wanted & config.capabilities());
        _ = config.set_max_write(1 << 20);
        _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.tree().find(parent, name);
        match found {
            Some(attributes) => reply.entry(&FOREVER, &attributes, Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = self.tree().attributes(ino);
        reply.attr(&FOREVER, &attributes);
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size_bytes: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut tree = self.tree();
        let node = tree.node(ino);
        node.permissions = mode.map_or(node.permissions, |mode| (mode & 0o7777) as u16);
        node.bytes.resize(size_bytes.map_or(node.bytes.len(), |size_bytes| size_bytes as usize), 0);
        let attributes = tree.attributes(ino);
        drop(tree);
        reply.attr(&FOREVER, &attributes);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let attributes = self.tree().add(parent, name, FileType::Directory, mode);
        reply.entry(&FOREVER, &attributes, Generation(0));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let attributes = self.tree().add(parent, name, FileType::RegularFile, mode);
        reply.created(&FOREVER, &attributes, Generation(0), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mut tree = self.tree();
        let Some(ino) = tree.names.remove(&(parent.0, name.into())) else { return reply.error(Errno::ENOENT) };
        tree.names.insert((new_parent.0, new_name.into()), ino);
        drop(tree);
        reply.ok();
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut tree = self.tree();
        let rest = tree.node(ino).bytes.get(offset as usize..).unwrap_or_default();
        let bytes = rest[..rest.len().min(size as usize)].to_vec();
        drop(tree);
        reply.data(&bytes);
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut tree = self.tree();
        let (bytes, start) = (&mut tree.node(ino).bytes, offset as usize);
        bytes.resize(bytes.len().max(start), 0);
        let (over, beyond) = data.split_at(data.len().min(bytes.len() - start));
        bytes[start..start + over.len()].copy_from_slice(over);
        bytes.extend_from_slice(beyond);
        drop(tree);
        reply.written(data.len() as u32);
    }

    /// A filesystem that has attributes cannot answer `ENOSYS`, so it is asked before a file's first write.
    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        reply.error(Errno::ENODATA);
    }
}
