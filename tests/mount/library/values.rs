//! Keys, streams and refusals.

use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};

use hashcachefs::{Cache, Error, Guard, IndexKind, Location, Reader, Writer};

use super::{STORE_BYTES, options, read_located, scratch};
use crate::support::{Content, MIB};

const fn is_shareable<T: Send + Sync>() {}
const _: () = is_shareable::<(Cache, Error, Guard, Location, Reader, Writer)>();

#[test]
fn no_key_is_another_after_a_reopening() {
    let short = ["", ".", "..", ".hashcache", "%2Ehashcache", "/", "%2F", "%252F", "\0", "%00", "%--", "a/b", "a"];
    let mut keys: Vec<_> = short.map(Vec::from).into();
    for (byte, len) in [(b'k', 254), (b'k', 255), (b'/', 84), (b'/', 85), (0xff, 1 << 20)] {
        keys.extend([b'x', b'y'].map(|last| [vec![byte; len], vec![last]].concat()));
    }
    let (_directory, path) = scratch();
    let cache = options(IndexKind::Log).open(&path).unwrap();
    keys.iter().enumerate().for_each(|(nth, key)| cache.put(key, nth.to_string()).unwrap());
    drop(cache);
    let cache = Cache::open(&path).unwrap();
    for (nth, key) in keys.iter().enumerate() {
        assert_eq!(cache.get(key).unwrap(), Some(nth.to_string().into()));
    }
}

#[test]
fn a_reader_seeks() {
    let (cache, content) = (options(IndexKind::Log).open_in_memory().unwrap(), Content::new(1, MIB));
    cache.put("key", content.bytes()).unwrap();
    let mut reader = cache.reader("key").unwrap().unwrap();
    assert_eq!(reader.size_bytes(), MIB);
    for (to, offset) in [(SeekFrom::End(-100), MIB - 100), (SeekFrom::Start(7), 7), (SeekFrom::Current(-50), 57)] {
        assert_eq!(reader.seek(to).unwrap(), offset);
        let mut bytes = [0; 100];
        reader.read_exact(&mut bytes).unwrap();
        assert_eq!(bytes[..], content.slice(offset..offset + 100));
    }
    assert_eq!(reader.seek(SeekFrom::Current(-1000)).unwrap_err().kind(), ErrorKind::InvalidInput);
    reader.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(reader.read(&mut [0]).unwrap(), 0);
}

#[test]
fn an_unfinished_or_refused_value_leaves_the_old_one() {
    let (cache, huge) = (options(IndexKind::Log).open_in_memory().unwrap(), vec![1; STORE_BYTES as usize / 2]);
    cache.put("key", "old").unwrap();
    assert_eq!(cache.put("key", &huge).unwrap_err().errno(), libc::EFBIG);
    let mut writer = cache.writer("key").unwrap();
    writer.write_all(b"new").unwrap();
    assert_eq!(cache.get("key").unwrap().unwrap(), b"old");
    assert_eq!(writer.write_all(&huge).unwrap_err().kind(), ErrorKind::FileTooLarge);
    assert_eq!(writer.finish().unwrap_err().errno(), libc::EFBIG);
    assert_eq!(cache.get("key").unwrap().unwrap(), b"old");
    assert_eq!(cache.locate("key").unwrap_err().errno(), libc::EOPNOTSUPP);
}

#[test]
fn bad_options_are_refused_and_leave_nothing() {
    let (directory, path) = scratch();
    let good = options(IndexKind::Log);
    for bad in [good.clone().size_bytes(1), good.clone().memory_bytes(1), good.clone().object_size_bytes(0)] {
        assert_eq!(bad.open(&path).unwrap_err().errno(), libc::EINVAL);
        assert_eq!(bad.open_in_memory().unwrap_err().errno(), libc::EINVAL);
    }
    assert_eq!(good.open(directory.path().join("a:b")).unwrap_err().errno(), libc::EINVAL);
    assert_eq!(good.open_disks([""; 0]).unwrap_err().errno(), libc::EINVAL);
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    let cache = good.open(&path).unwrap();
    assert_eq!(good.open(&path).unwrap_err().errno(), libc::EBUSY);
    cache.close().unwrap();
    assert!(options(IndexKind::Set).open(&path).unwrap_err().to_string().contains("--index log"));
}

#[test]
fn values_are_located_on_several_disks() {
    let (_directory, path) = scratch();
    let cache = options(IndexKind::Log).open_disks([path.with_extension("a"), path.with_extension("b")]).unwrap();
    let value = Content::new(1, 12 * MIB).bytes();
    cache.put("key", &value).unwrap();
    let location = cache.locate("key").unwrap().unwrap();
    let files: std::collections::HashSet<_> =
        location.extents().map(|extent| std::os::fd::AsRawFd::as_raw_fd(&extent.fd)).collect();
    assert_eq!(files.len(), 2);
    assert!(read_located(&location) == value);
}
