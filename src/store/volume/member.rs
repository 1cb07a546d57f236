//! One file of a store: its lock, and what its two ends say it is.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::store::device::{BLOCK_BYTES, Device, FileDevice};
use crate::store::layout::superblock_offsets;
use crate::store::superblock::{FORMAT_VERSION, MAGIC, Superblock, Unusable, version_of};

/// What a file starts with while a store is being created in it. Such a file holds nothing, so it can be taken over.
pub(super) const UNFINISHED_MARK: &[u8] = b"hashcachefs: this store is still being created\n";
/// Time for a daemon that was just unmounted to write its last checkpoint.
const LOCK_WAIT: Duration = Duration::from_secs(5);
const LOCK_POLL: Duration = Duration::from_millis(10);

pub(super) enum Contents {
    Store(Superblock),
    Unusable(Unusable),
}

pub(super) struct Member {
    pub path: PathBuf,
    pub file: File,
    pub len_bytes: u64,
    pub contents: Contents,
    /// The blocks where the superblocks belong; `None` where there is none to read.
    pub ends: [Option<Vec<u8>>; 2],
}

impl Member {
    /// Opens the file, if it exists, for reading and without a lock.
    pub(super) fn inspect(path: &Path) -> Result<Option<Self>> {
        open_regular(path, false)?.map(|file| Self::read(path, file)).transpose()
    }

    /// Opens the file, if it exists, for this process alone.
    pub(super) fn lock(path: &Path) -> Result<Option<Self>> {
        Self::lock_to(path, true)
    }

    /// The same, for reading only unless `write`.
    pub(super) fn lock_to(path: &Path, write: bool) -> Result<Option<Self>> {
        let deadline = Instant::now() + LOCK_WAIT;
        while Instant::now() < deadline {
            let Some(file) = open_regular(path, write)? else { return Ok(None) };
            match file.try_lock() {
                // A creation that fails removes its file before it lets go of the lock.
                Ok(()) if is_at(&file, path) => return Self::read(path, file).map(Some),
                Ok(()) | Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_POLL),
                Err(TryLockError::Error(error)) => return Err(failure("lock", path, &error)),
            }
        }
        let path = path.display();
        Err(Error::new(
            libc::EBUSY,
            format!("{path} is in use by another process; unmount it first, or use another store"),
        ))
    }

    fn read(path: &Path, file: File) -> Result<Self> {
        let len_bytes = file.metadata().map_err(|error| failure("read", path, &error))?.len();
        let [first, last] = superblock_offsets(len_bytes).map(|offset| {
            let mut block = vec![0; BLOCK_BYTES.min(len_bytes as usize)];
            file.read_exact_at(&mut block, offset).map(|()| block)
        });
        if let (Err(error), Err(_)) = (&first, &last) {
            return Err(failure("read", path, error));
        }
        let ends = [first.ok(), last.ok()];
        Ok(Self { path: path.to_owned(), file, len_bytes, contents: classify(&ends, len_bytes), ends })
    }

    pub(super) fn is_unfinished(&self) -> bool {
        self.ends[0].as_ref().is_some_and(|block| block.starts_with(UNFINISHED_MARK))
    }

    pub(super) fn is_store(&self) -> bool {
        matches!(self.contents, Contents::Store(_))
    }

    /// The latest format that a sound superblock states.
    pub(super) fn format_version(&self) -> Option<u32> {
        let sound = self.ends.iter().flatten().filter(|block| Superblock::decode(block).is_ok());
        sound.filter_map(|block| version_of(block)).max()
    }

    pub(super) fn holds_nothing(&self) -> bool {
        self.len_bytes == 0 || self.is_unfinished()
    }

    pub(super) fn has_zeroed_ends(&self) -> bool {
        self.ends.iter().all(|end| end.as_ref().is_some_and(|block| block.iter().all(|&byte| byte == 0)))
    }

    /// The superblock of a whole file, or why there is none.
    pub(super) fn superblock(&self) -> Result<&Superblock> {
        const START_OVER: &str = "start an empty cache in it with `hashcachefs format --force`";
        let problem = match self.contents {
            Contents::Store(ref found) => match (self.len_bytes, found.geometry.disk_bytes[found.disk]) {
                (has, needs) if has == needs => return Ok(found),
                (has, needs) if has < needs => {
                    format!("is cut short, to {has} of {needs} bytes; restore the whole file, or {START_OVER}")
                }
                (has, needs) => format!("has grown to {has} bytes; cut it back with `truncate -s {needs}`"),
            },
            _ if self.is_unfinished() => "is a store whose creation has not finished; mount or format it".into(),
            _ if self.len_bytes < BLOCK_BYTES as u64
                && self.ends[0].as_ref().is_some_and(|end| end.starts_with(MAGIC)) =>
            {
                format!("is cut short, to {} bytes; restore the whole file, or {START_OVER}", self.len_bytes)
            }
            Contents::Unusable(Unusable::Foreign) => {
                "is not a hashcachefs store; use another path, or overwrite it with `hashcachefs format --force`".into()
            }
            Contents::Unusable(Unusable::Version(version)) if version > FORMAT_VERSION => {
                format!(
                    "has the newer format {version}, and this program reads up to {FORMAT_VERSION}; upgrade hashcachefs"
                )
            }
            Contents::Unusable(_) => format!("is damaged: neither superblock can be read; {START_OVER}"),
        };
        Err(Error::invalid(format!("{} {problem}", self.path.display())))
    }

    /// The device shares the lock, and keeps it after `self` is dropped.
    pub(super) fn device(&self) -> Result<Arc<dyn Device>> {
        let open = || FileDevice::new(self.file.try_clone()?, File::open(&self.path)?);
        Ok(Arc::new(open().map_err(|error| failure("open", &self.path, &error))?))
    }
}

/// Either superblock suffices, but a newer format at either end wins: its twin may be the stale one.
fn classify(ends: &[Option<Vec<u8>>; 2], len_bytes: u64) -> Contents {
    let decode = |end: &Option<Vec<u8>>| end.as_deref().map_or(Err(Unusable::Damaged), Superblock::decode);
    match ends.each_ref().map(decode) {
        [Err(Unusable::Version(version)), _] | [_, Err(Unusable::Version(version))] if version > FORMAT_VERSION => {
            Contents::Unusable(Unusable::Version(version))
        }
        [Ok(first), _] => Contents::Store(first),
        // An archive or a disk image can end with a store without being one.
        [Err(why), Ok(last)] if last.geometry.disk_bytes[last.disk] != len_bytes => Contents::Unusable(why),
        [_, Ok(last)] => Contents::Store(last),
        [Err(Unusable::Foreign), Err(why)] | [Err(why), _] => Contents::Unusable(why),
    }
}

pub(super) fn is_locked(path: &Path) -> Result<bool> {
    match File::open(path).map_err(|error| failure("open", path, &error))?.try_lock_shared() {
        Ok(()) => Ok(false),
        Err(TryLockError::WouldBlock) => Ok(true),
        Err(TryLockError::Error(error)) => Err(failure("lock", path, &error)),
    }
}

/// Looks before it opens, since opening a pipe or a device can block.
fn open_regular(path: &Path, write: bool) -> Result<Option<File>> {
    let refuse = |what| Error::invalid(format!("{} is {what}; give the path of a file as the store", path.display()));
    let opened = match fs::metadata(path) {
        Ok(found) if found.is_dir() => return Err(refuse("a directory")),
        Ok(found) if !found.is_file() => return Err(refuse("not a regular file")),
        Err(error) if error.kind() == ErrorKind::NotFound && path.is_symlink() => return Err(refuse("a broken link")),
        found => found.and_then(|_| File::options().read(true).write(write).open(path)),
    };
    match opened {
        Ok(file) => Ok(Some(file)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failure("open", path, &error)),
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |found: fs::Metadata| (found.dev(), found.ino());
    file.metadata().is_ok_and(|held| fs::metadata(path).is_ok_and(|named| identity(held) == identity(named)))
}

/// A failed system call on a file of a store, with the cure where the errno implies one.
pub(super) fn failure(verb: &str, path: &Path, error: &io::Error) -> Error {
    let action = format!("cannot {verb} {}", path.display());
    let Some(errno) = error.raw_os_error() else { return Error::io(action, error) };
    let advice = match errno {
        libc::EACCES | libc::EPERM => "permission denied; run as its owner, or use a path that you can write to",
        libc::ENOSPC => "no space left on its disk; free some, or use a smaller --size",
        libc::EDQUOT => "no space left in your disk quota; free some, or use a smaller --size",
        libc::EFBIG => "its filesystem or `ulimit -f` allows no file that large; use a smaller --size",
        libc::EROFS => "its filesystem is read-only; use a path on a writable one",
        libc::ENOENT if !path.parent().is_some_and(Path::exists) => "its directory does not exist; create that first",
        libc::ENOTDIR => "a part of the path is not a directory; check the path",
        _ => return Error::io(action, error),
    };
    Error::new(errno, format!("{action}: {advice}"))
}
