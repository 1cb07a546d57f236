//! Raising the version of a store's format, with a crash at any point.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use super::member::Member;
use super::tests::{Scratch, small};
use super::{Volume, open};
use crate::error::Error;
use crate::store::device::{BLOCK_BYTES, Device};
use crate::store::geometry::MIN_SIZE_BYTES;
use crate::store::layout::superblock_offsets;
use crate::store::superblock::{FORMAT_VERSION, Superblock, version_of};

const SECTOR_BYTES: usize = 512;

fn ends(file: &File) -> [Vec<u8>; 2] {
    superblock_offsets(MIN_SIZE_BYTES).map(|offset| {
        let mut block = vec![0; BLOCK_BYTES];
        file.read_exact_at(&mut block, offset).unwrap();
        block
    })
}

fn set_ends(file: &File, blocks: [&[u8]; 2]) {
    for (offset, block) in superblock_offsets(MIN_SIZE_BYTES).into_iter().zip(blocks) {
        file.write_all_at(block, offset).unwrap();
    }
}

fn versions(file: &File) -> [Option<u32>; 2] {
    ends(file).map(|block| Superblock::decode(&block).ok().and(version_of(&block)))
}

/// Gives the file the superblocks of format 1, and returns one.
fn make_old(file: &File) -> Vec<u8> {
    let old = Superblock::decode(&ends(file)[0]).unwrap().encode_as(1).to_vec();
    set_ends(file, [&old, &old]);
    old
}

#[test]
fn every_state_that_a_crash_can_leave_opens_and_is_upgraded() {
    let scratch = Scratch::new();
    let geometry = scratch.create("x:y").layout.geometry;
    let files = ["x", "y"].map(|name| scratch.file(name));
    let old = files.each_ref().map(make_old);
    // The files have moved, so the upgrade changes the roster and the checksum too.
    fs::rename(scratch.path("x"), scratch.path("a")).unwrap();
    fs::rename(scratch.path("y"), scratch.path("b")).unwrap();
    scratch.reopen("a:b");
    let states = [0, 1].map(|nth| {
        let (old, [new, _]) = (old[nth].clone(), ends(&files[nth]));
        let torn = |front: &[u8], back: &[u8], at: usize| [&front[..at], &back[at..]].concat();
        let halfway =
            [torn(&new, &old, SECTOR_BYTES), torn(&new, &old, 16), torn(&old, &new, 16), vec![0; BLOCK_BYTES]];
        let mut states = vec![[old.clone(), old.clone()], [new.clone(), new.clone()]];
        for other in halfway.into_iter().chain([new.clone()]) {
            states.extend([[other.clone(), old.clone()], [new.clone(), other.clone()]]);
        }
        states.push([new, old]);
        states
    });
    for (a, b) in states[0].iter().flat_map(|a| states[1].iter().map(move |b| (a, b))) {
        set_ends(&files[0], [&a[0], &a[1]]);
        set_ends(&files[1], [&b[0], &b[1]]);
        let newest = files.iter().flat_map(versions).max().unwrap();
        assert_eq!(Volume::format_version(&scratch.store("a:b")).ok(), newest);
        let volume = scratch.reopen("b:a");
        assert_eq!((&volume.layout.geometry, &volume.replaced[..]), (&geometry, &[][..]));
        assert_eq!(files.each_ref().map(versions), [[Some(FORMAT_VERSION); 2]; 2]);
    }
}

/// Notes the offset of each write, and `None` for each sync.
#[derive(Default)]
struct Recorder(Mutex<Vec<Option<u64>>>);

impl Device for Recorder {
    fn read(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn write(&self, offset: u64, _: &[u8]) -> io::Result<()> {
        self.0.lock().push(Some(offset));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.lock().push(None);
        Ok(())
    }

    fn allocate(&self, _: u64, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn len_bytes(&self) -> u64 {
        MIN_SIZE_BYTES
    }
}

#[test]
fn a_superblock_is_overwritten_only_while_its_twin_is_sound_and_durable() {
    let scratch = Scratch::new();
    scratch.create("a");
    let old = make_old(&scratch.file("a"));
    let [first, last] = superblock_offsets(MIN_SIZE_BYTES).map(Some);
    for (twin, order) in [(&old[..], [first, None, last, None]), (&[0; BLOCK_BYTES], [last, None, first, None])] {
        set_ends(&scratch.file("a"), [&old, twin]);
        let (member, recorder) = (Member::inspect(&scratch.path("a")).unwrap().unwrap(), Recorder::default());
        open::update_superblocks(&member, &recorder, &member.superblock().unwrap().encode()).unwrap();
        assert_eq!(recorder.0.into_inner(), order);
    }
}

#[test]
fn only_opening_for_writing_upgrades() {
    let scratch = Scratch::new();
    scratch.create("a");
    let (paths, old) = (scratch.store("a"), make_old(&scratch.file("a")));
    assert_eq!(Volume::open_read_only(&paths).unwrap().1, 0);
    assert!(Volume::open(&paths, &super::Shape { object_bytes: Some(1024), ..small() }).is_err());
    assert!(Volume::succeed(&paths, &small(), |_, _| Err::<(), _>(Error::plain(libc::EINTR))).is_err());
    assert_eq!(Volume::format_version(&paths).unwrap(), 1);
    assert_eq!(ends(&scratch.file("a")), [old.clone(), old]);

    Volume::succeed(&paths, &small(), |_, _| Ok(())).unwrap();
    assert_eq!(versions(&scratch.file("a")), [Some(FORMAT_VERSION); 2]);
    make_old(&scratch.file("a"));
    Volume::open(&paths, &small()).unwrap();
    assert_eq!(versions(&scratch.file("a")), [Some(FORMAT_VERSION); 2]);
}

#[test]
fn replacing_a_lost_file_upgrades_all_files() {
    let scratch = Scratch::new();
    scratch.create("a:b");
    make_old(&scratch.file("a"));
    fs::remove_file(scratch.path("b")).unwrap();
    scratch.reopen("a:b").admit_replacements().unwrap();
    assert_eq!(["a", "b"].map(|name| versions(&scratch.file(name))), [[Some(FORMAT_VERSION); 2]; 2]);
}
