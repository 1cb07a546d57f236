//! Right bytes or none, whatever happens to the store file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;

use crate::support::{Content, Index, KIB, MIB, Mount};
use crate::support::{assert_errno, assert_same_bytes, each_index, eventually, files};

each_index!(
    a_damaged_body_fails_open_descriptors_and_vanishes,
    a_damaged_small_file_vanishes,
    another_files_blocks_are_never_served,
    damage_does_not_revive_an_older_version,
    any_one_damaged_block_costs_only_files,
);

const BLOCK_BYTES: usize = 4096;

/// Every place in the store that holds the bytes of `content` from `offset`.
fn find(mount: &Mount, content: Content, offset: u64) -> Vec<u64> {
    let (image, needle) = (fs::read(mount.store()).unwrap(), content.slice(offset..offset + 8));
    let needle: [u8; 8] = needle.try_into().unwrap();
    let places = (0..image.len() - 8).filter(|&at| image[at] == needle[0] && image[at..at + 8] == needle);
    let places: Vec<_> = places.map(|at| at as u64).collect();
    assert!(!places.is_empty(), "byte {offset} of {content:?} is not in the store");
    places
}

/// Flips one bit in every stored copy of the byte at `offset`.
fn flip(mount: &Mount, content: Content, offset: u64) {
    let flipped = [content.slice(offset..offset + 1)[0] ^ 1];
    for place in find(mount, content, offset) {
        files::open_rw(mount.store()).write_all_at(&flipped, place).unwrap();
    }
}

/// Whether the file could be read. Wrong bytes, and errors other than `ENOENT` and `EIO`, fail the test.
#[track_caller]
fn is_readable(path: &Path, content: Content) -> bool {
    match fs::read(path) {
        Ok(bytes) => assert_same_bytes(&bytes, &content.bytes(), path),
        Err(error) if error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(libc::EIO) => return false,
        Err(error) => panic!("reading {path:?}: {error}"),
    }
    true
}

fn a_damaged_body_fails_open_descriptors_and_vanishes(index: Index) {
    let mut mount = Mount::lossless(index);
    let (victim, neighbour, offset) = (Content::new(1, 2 * MIB), Content::new(2, MIB), MIB + 1000);
    victim.write(mount.path("victim"));
    neighbour.write(mount.path("neighbour"));
    mount.unmount();
    flip(&mount, victim, offset);
    mount.start();

    let [first, second] = [(); 2].map(|()| File::open(mount.path("victim")).unwrap());
    assert_errno(first.read_at(&mut [0], offset), Errno::EIO);
    eventually("the name vanishes", || !files::exists(mount.path("victim")));
    assert_errno(second.read_at(&mut [0], offset), Errno::EIO);
    drop((first, second));
    assert_eq!(files::names(mount.root()), ["neighbour"]);

    mount.remount();
    assert!(!files::exists(mount.path("victim")));
    neighbour.assert_at(mount.path("neighbour"));
    victim.write(mount.path("victim"));
    mount.remount();
    victim.assert_at(mount.path("victim"));
}

fn a_damaged_small_file_vanishes(index: Index) {
    let mut mount = Mount::new(index);
    let victim = Content::new(1, 500);
    fs::create_dir(mount.path("directory")).unwrap();
    victim.write(mount.path("directory/victim"));
    mount.unmount();
    flip(&mount, victim, 200);
    mount.start();

    assert!(!is_readable(&mount.path("directory/victim"), victim));
    eventually("the name vanishes", || !files::exists(mount.path("directory/victim")));
    eventually("the listing is empty", || files::names(mount.path("directory")).is_empty());
    fs::remove_dir(mount.path("directory")).unwrap();
}

/// A misdirected write brings its own checksums along, so those must be bound to their place.
fn another_files_blocks_are_never_served(index: Index) {
    let mut mount = Mount::lossless(index);
    let (victim, intruder) = (Content::new(1, 2 * MIB), Content::new(2, 2 * MIB));
    victim.write(mount.path("victim")).sync_all().unwrap();
    intruder.write(mount.path("intruder")).sync_all().unwrap();
    mount.unmount();
    let store = files::open_rw(mount.store());
    let mut blocks = vec![0; 192 * KIB as usize];
    store.read_exact_at(&mut blocks, find(&mount, intruder, MIB + 1000)[0] - 32 * KIB).unwrap();
    for place in find(&mount, victim, MIB + 1000) {
        store.write_all_at(&blocks, place - 32 * KIB).unwrap();
    }
    mount.start();

    assert!(!is_readable(&mount.path("victim"), victim));
}

fn damage_does_not_revive_an_older_version(index: Index) {
    for len in [500, 300 * KIB] {
        let mut mount = Mount::new(index);
        let (old, new) = (Content::new(1, len), Content::new(2, len));
        old.write(mount.path("file")).sync_all().unwrap();
        new.write(mount.path("file")).sync_all().unwrap();
        mount.unmount();
        flip(&mount, new, 200);
        mount.start();

        assert!(!is_readable(&mount.path("file"), new));
        mount.crash();
        assert!(!is_readable(&mount.path("file"), new));
    }
}

/// The blocks are spread over all that was written: superblocks, checkpoints, the catalog, heads and bodies.
fn any_one_damaged_block_costs_only_files(index: Index) {
    let mut mount = Mount::lossless(index);
    let contents: Vec<_> =
        (0..40).map(|seed| Content::new(seed, if seed == 0 { 40 * KIB } else { 20 * seed })).collect();
    let path = |mount: &Mount, content: &Content| mount.path(format!("{}/{}", content.seed % 4, content.seed));
    for content in &contents {
        fs::create_dir_all(path(&mount, content).parent().unwrap()).unwrap();
        content.write(path(&mount, content));
    }
    mount.unmount();
    let image = fs::read(mount.store()).unwrap();
    let blocks = image.chunks(BLOCK_BYTES).enumerate();
    let written: Vec<_> = blocks.filter(|(_, block)| *block != [0; BLOCK_BYTES]).map(|(number, _)| number).collect();

    for &number in written.iter().step_by(written.len().div_ceil(10)).chain(written.last()) {
        println!("damaging block {number}");
        restore(&mount, &image);
        files::open_rw(mount.store()).write_all_at(&[0xa5; BLOCK_BYTES], (number * BLOCK_BYTES) as u64).unwrap();
        mount.start();
        assert_eq!(files::names(mount.root()), ["0", "1", "2", "3"]);
        let readable = contents.iter().filter(|content| is_readable(&path(&mount, content), **content)).count();
        assert!(readable > 0, "one block cost every file");
        contents[0].write(mount.path("0/new")).sync_all().unwrap();
        mount.unmount();
    }
}

fn restore(mount: &Mount, image: &[u8]) {
    let (store, current) = (files::open_rw(mount.store()), fs::read(mount.store()).unwrap());
    for (number, (was, is)) in image.chunks(BLOCK_BYTES).zip(current.chunks(BLOCK_BYTES)).enumerate() {
        if was != is {
            store.write_all_at(was, (number * BLOCK_BYTES) as u64).unwrap();
        }
    }
}
