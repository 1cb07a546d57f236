//! Turning results into replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyWrite, ReplyXattr,
};

use crate::error::{Error, Result};
use crate::fuse::workers;
use crate::store::ids::Ino;
use crate::tree::Stat;

/// Every change passes through the kernel or is announced to it, so what it has cached never has to run out.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// `st_blksize`, which programs take for the best size of a read or write.
const IO_BYTES: u32 = 128 << 10;

fn errno(error: &Error) -> Errno {
    log::log!(error.log_level(), "{error}");
    Errno::from_i32(error.errno())
}

pub(crate) fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

fn attributes(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino.0),
        size: stat.size_bytes,
        blocks: stat.data_bytes.div_ceil(512),
        atime: stat.atime.into(),
        mtime: stat.mtime.into(),
        ctime: stat.ctime.into(),
        crtime: stat.ctime.into(),
        kind: file_type(stat.mode),
        perm: (stat.mode & 0o7777) as u16,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: stat.rdev,
        blksize: IO_BYTES,
        flags: 0,
    }
}

pub(crate) trait Answer<T>: Send + 'static {
    fn answer(self, outcome: Result<T>);
}

/// An entry of a listing, with the offset at which the listing goes on.
pub(crate) struct Listed {
    pub ino: Ino,
    pub next: u64,
    pub kind: FileType,
    pub name: Vec<u8>,
}

/// Replies with as many entries as fit.
fn fill(mut reply: ReplyDirectory, entries: &[Listed]) {
    let is_full =
        |entry: &Listed| reply.add(INodeNo(entry.ino.0), entry.next, entry.kind, OsStr::from_bytes(&entry.name));
    _ = entries.iter().any(is_full);
    reply.ok();
}

macro_rules! answers {
    ($($reply:ty: $value:ty => |$this:ident, $ok:pat_param| $success:expr;)*) => {$(
        impl Answer<$value> for $reply {
            fn answer(self, outcome: Result<$value>) {
                super::requests::stop_clock();
                match (self, outcome) {
                    ($this, Ok($ok)) => $success,
                    (reply, Err(error)) => reply.error(errno(&error)),
                }
                workers::await_request();
            }
        }
    )*};
}

answers! {
    ReplyEmpty: () => |reply, ()| reply.ok();
    ReplyData: Vec<u8> => |reply, bytes| reply.data(&bytes);
    ReplyDirectory: Vec<Listed> => |reply, entries| fill(reply, &entries);
    ReplyWrite: usize => |reply, len_bytes| reply.written(len_bytes as u32);
    ReplyAttr: Stat => |reply, stat| reply.attr(&FOREVER, &attributes(&stat));
    ReplyEntry: Stat => |reply, stat| {
        reply.entry_with_ttls(&FOREVER, &stat.name_lifetime.unwrap_or(FOREVER), &attributes(&stat), Generation(0))
    };
    ReplyCreate: Stat => |reply, stat| {
        let lifetime = stat.name_lifetime.unwrap_or(FOREVER);
        reply.created(&lifetime, &attributes(&stat), Generation(0), FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
    };
}

/// A reply with the size of the caller's buffer. A size of zero asks only for the value's length.
pub(crate) struct XattrReply(pub ReplyXattr, pub u32);

impl Answer<Vec<u8>> for XattrReply {
    fn answer(self, outcome: Result<Vec<u8>>) {
        super::requests::stop_clock();
        let Self(reply, room_bytes) = self;
        match outcome {
            Ok(bytes) if room_bytes == 0 => reply.size(bytes.len() as u32),
            Ok(bytes) if bytes.len() > room_bytes as usize => reply.error(Errno::ERANGE),
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(errno(&error)),
        }
        workers::await_request();
    }
}
