//! The `Cache` API, alone and beside a mount.

#[allow(dead_code, reason = "its `main` is not called")]
#[path = "../../../examples/dedup.rs"]
mod dedup;
mod guards;
mod invalidation;
mod model;
mod mounted;
mod values;

use std::io::Read;
use std::path::PathBuf;

use hashcachefs::{Cache, IndexKind, Location, Options};
use tempfile::TempDir;

use crate::support::{Content, KIB, MIB, sys};

const STORE_BYTES: u64 = 32 * MIB;

/// Turns each named `fn(IndexKind)` into one test for each index.
macro_rules! each_kind {
    ($($body:ident),+) => {
        $($crate::library::each_kind!(@tests $body:
            basic = Basic, set = Set, setmem = Setmem, setmem_lru = SetmemLru, log = Log, log_lru = LogLru);)+
    };
    (@tests $body:ident: $($test:ident = $kind:ident),+) => {
        mod $body {
            $(#[test]
            fn $test() {
                super::$body(hashcachefs::IndexKind::$kind);
            })+
        }
    };
}
use each_kind;

fn options(index: IndexKind) -> Options {
    Cache::options().size_bytes(STORE_BYTES).index(index)
}

/// A path for a store, which goes with the directory.
fn scratch() -> (TempDir, PathBuf) {
    // The children of other tests must not inherit the store's lock.
    sys::isolate_descriptors();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store");
    (directory, path)
}

/// Writes twice the size of the store under new keys.
fn flood(cache: &Cache) {
    let value = Content::new(0, 100 * KIB).bytes();
    for serial in 0..2 * STORE_BYTES / (100 * KIB) {
        cache.put(format!("filler {serial}"), &value).unwrap();
    }
}

fn read_all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn read_located(location: &Location<'_>) -> Vec<u8> {
    let mut bytes = vec![0; location.size_bytes() as usize];
    for extent in location.extents() {
        let part = &mut bytes[extent.value_offset as usize..][..extent.len_bytes as usize];
        assert_eq!(nix::sys::uio::pread(extent.fd, part, extent.file_offset as _), Ok(extent.len_bytes as usize));
    }
    bytes
}

#[test]
fn the_example_saves_what_streams_share() {
    let (_directory, path) = scratch();
    let saved_bytes = |stream: &[u8]| {
        let savings = dedup::deduplicate(&options(IndexKind::Log).open(&path).unwrap(), stream).unwrap();
        assert_eq!(savings.read_bytes, stream.len() as u64);
        savings.saved_bytes
    };
    let mut stream = Content::new(1, 2 * MIB).bytes();
    assert_eq!(saved_bytes(&stream), 0);
    assert_eq!(saved_bytes(&stream), 2 * MIB);
    stream.insert(1000, b'!');
    assert!((2 * MIB - 100 * KIB..2 * MIB).contains(&saved_bytes(&stream)));
}
