use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use super::member::UNFINISHED_MARK;
use super::*;
use crate::store::device::{BLOCK_BYTES, Buffer};
use crate::store::geometry::MIN_SIZE_BYTES;
use crate::store::layout::superblock_offsets;

pub(super) struct Scratch(tempfile::TempDir);

impl Scratch {
    pub(super) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(super) fn store(&self, names: &str) -> StorePaths {
        let paths: Vec<_> = names.split(':').map(|name| self.path(name).display().to_string()).collect();
        StorePaths::parse(paths.join(":").as_ref()).unwrap()
    }

    pub(super) fn create(&self, names: &str) -> Volume {
        Volume::create(&self.store(names), &small(), Existing::Refuse, |_| Ok(())).unwrap()
    }

    pub(super) fn reopen(&self, names: &str) -> Volume {
        Volume::open_or_create(&self.store(names), &small(), |_| panic!("created")).unwrap().0
    }

    fn refusal(&self, names: &str) -> String {
        let outcome = Volume::open_or_create(&self.store(names), &small(), |_| panic!("created"));
        outcome.err().expect("a refusal").to_string()
    }

    pub(super) fn file(&self, name: &str) -> File {
        File::options().read(true).write(true).open(self.path(name)).unwrap()
    }
}

pub(super) fn small() -> Shape {
    Shape { size_bytes: vec![MIN_SIZE_BYTES], sparse: true, ..Shape::default() }
}

#[test]
fn files_open_in_any_order() {
    let scratch = Scratch::new();
    let sizes = [MIN_SIZE_BYTES + 1, MIN_SIZE_BYTES * 2];
    let shape = Shape { size_bytes: sizes.into(), ..small() };
    Volume::create(&scratch.store("a:b"), &shape, Existing::Refuse, |_| Ok(())).unwrap();
    let volume = Volume::open(&scratch.store("b:a"), &Shape::default()).unwrap();
    assert_eq!(volume.devices.iter().map(|device| device.len_bytes()).collect::<Vec<_>>(), sizes);
}

#[test]
fn a_wrong_set_of_files_is_refused() {
    let scratch = Scratch::new();
    scratch.create("a:b");
    scratch.create("c:d");
    fs::copy(scratch.path("a"), scratch.path("copy")).unwrap();
    assert!(scratch.refusal("a:d").contains("another store"));
    assert!(scratch.refusal("a").contains("one of 2 files"));
    assert!(scratch.refusal("a:copy").contains("is a copy"));
    assert!(scratch.refusal("a:new").contains("does not exist"));
    assert!(!scratch.path("new").exists());
}

#[test]
fn either_superblock_suffices_and_restores_its_twin() {
    let scratch = Scratch::new();
    let geometry = scratch.create("a").layout.geometry;
    let [first, last] = superblock_offsets(MIN_SIZE_BYTES);
    for offset in [first, last + 30, first + 30, last] {
        scratch.file("a").write_all_at(b"damage", offset).unwrap();
        assert_eq!(Volume::open(&scratch.store("a"), &small()).unwrap().layout.geometry, geometry);
    }
    for offset in [first, last] {
        scratch.file("a").write_all_at(b"damage", offset + 30).unwrap();
    }
    assert!(scratch.refusal("a").contains("neither superblock"));
}

#[test]
fn a_failed_creation_leaves_nothing() {
    let scratch = Scratch::new();
    let failed = Volume::create(&scratch.store("a:b"), &small(), Existing::Refuse, |_| Err(Error::plain(libc::EIO)));
    assert!(failed.is_err());
    assert!(Volume::create(&scratch.store("a:missing/b"), &small(), Existing::Refuse, |_| Ok(())).is_err());
    drop(Volume::open_or_create(&scratch.store("a"), &small(), |_| Ok(())).unwrap());
    assert_eq!(fs::read_dir(scratch.0.path()).unwrap().count(), 0);
}

#[test]
fn a_creation_cut_off_by_a_crash_is_taken_over() {
    let scratch = Scratch::new();
    let snapshot = |_: &Volume| {
        fs::copy(scratch.path("a"), scratch.path("crashed")).unwrap();
        Ok(())
    };
    Volume::create(&scratch.store("a:b"), &small(), Existing::Refuse, snapshot).unwrap();
    Volume::open_or_create(&scratch.store("crashed:absent"), &small(), |_| Ok(())).unwrap().1.keep();
    assert_eq!(Volume::describe(&scratch.store("crashed:absent")).unwrap().disks.len(), 2);
}

#[test]
fn a_crash_between_the_first_superblocks_leaves_a_store() {
    let scratch = Scratch::new();
    let geometry = scratch.create("a:b").layout.geometry;
    scratch.file("b").write_all_at(&Buffer::padded(UNFINISHED_MARK), 0).unwrap();
    let (volume, _) = Volume::open_or_create(&scratch.store("a:b"), &small(), |_| panic!("created")).unwrap();
    assert_eq!(volume.layout.geometry, geometry);
}

#[test]
fn racing_creators_make_one_store() {
    let scratch = Scratch::new();
    let creations = AtomicU32::new(0);
    let race = || {
        let count = |_: &Volume| {
            creations.fetch_add(1, Ordering::Relaxed);
            Ok(())
        };
        let (volume, provisional) = Volume::open_or_create(&scratch.store("a:b"), &small(), count).unwrap();
        provisional.keep();
        volume.layout.geometry.secret
    };
    let secrets = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(race)).map(|racer| racer.join().unwrap()));
    assert_eq!(secrets, [secrets[0]; 4]);
    assert_eq!(creations.into_inner(), 1);
}

#[test]
fn a_store_in_use_can_be_described() {
    let scratch = Scratch::new();
    let volume = scratch.create("a");
    assert!(Volume::is_in_use(&scratch.store("a")).unwrap());
    assert_eq!(Volume::describe(&scratch.store("a")).unwrap().geometry, volume.layout.geometry);
    drop(volume);
    assert!(!Volume::is_in_use(&scratch.store("a")).unwrap());
}

#[test]
fn overwriting_leaves_a_private_file_of_zeros() {
    let scratch = Scratch::new();
    fs::write(scratch.path("a"), [1; 3 * BLOCK_BYTES]).unwrap();
    let volume = Volume::create(&scratch.store("a"), &small(), Existing::Overwrite, |_| Ok(())).unwrap();
    let mut block = Buffer::zeroed(BLOCK_BYTES);
    volume.devices[0].read(BLOCK_BYTES as u64, &mut block).unwrap();
    assert_eq!(*block, [0; BLOCK_BYTES]);
    assert_eq!(scratch.file("a").metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_differing_index_option_is_refused() {
    let scratch = Scratch::new();
    scratch.create("a");
    let open = |option: &str| {
        Volume::open(&scratch.store("a"), &Shape { index_options: vec![option.parse().unwrap()], ..small() })
    };
    assert!(open("ways=8").is_ok());
    let refusal = open("ways=4").err().unwrap().to_string();
    assert!(refusal.contains("ways=8, not ways=4") && refusal.contains("resize"), "{refusal}");
    assert!(open("resident=50").is_err());
}

#[test]
fn a_lost_file_is_blank_until_it_is_admitted() {
    let scratch = Scratch::new();
    scratch.create("a:b:c");
    fs::remove_file(scratch.path("b")).unwrap();
    let crashed = scratch.reopen("c:a:b");
    assert_eq!(crashed.replaced, [1]);
    crashed.devices[1].write(BLOCK_BYTES as u64, &Buffer::padded(b"left over")).unwrap();
    drop(crashed);

    let volume = scratch.reopen("a:b:c");
    assert_eq!(volume.replaced, [1]);
    let mut block = Buffer::zeroed(BLOCK_BYTES);
    volume.devices[1].read(BLOCK_BYTES as u64, &mut block).unwrap();
    assert_eq!(*block, [0; BLOCK_BYTES]);
    volume.admit_replacements().unwrap();
    drop(volume);
    assert_eq!(scratch.reopen("a:b:c").replaced, [0; 0]);
}

#[test]
fn a_replaced_file_is_never_trusted_again() {
    let scratch = Scratch::new();
    scratch.create("a:b");
    fs::rename(scratch.path("b"), scratch.path("unplugged")).unwrap();
    drop(scratch.reopen("a:b"));
    assert!(scratch.refusal("a:unplugged").contains("unplugged is out of date"));
    scratch.reopen("a:b").admit_replacements().unwrap();

    // The unplugged file goes on as a store of its own, after as many replacements as the first.
    File::create(scratch.path("other")).unwrap();
    scratch.reopen("other:unplugged").admit_replacements().unwrap();
    for mixed in ["a:unplugged", "other:b", "b:other"] {
        assert!(scratch.refusal(mixed).contains("out of date"), "{mixed}");
    }
}

#[test]
fn only_a_file_that_is_surely_lost_is_replaced() {
    let scratch = Scratch::new();
    scratch.create("a:b:c");
    assert!(scratch.refusal("a:b:typo").contains("had another path"));
    assert!(scratch.refusal("a:b:c:more").contains("one of 3 files"));
    File::create(scratch.path("image")).unwrap().set_len(MIN_SIZE_BYTES).unwrap();
    assert!(scratch.refusal("a:b:image").contains("not a hashcachefs store"));

    fs::rename(scratch.path("c"), scratch.path("moved")).unwrap();
    assert_eq!(scratch.reopen("a:b:moved").replaced, [0; 0]);
    fs::rename(scratch.path("image"), scratch.path("moved")).unwrap();
    scratch.reopen("a:b:moved").admit_replacements().unwrap();

    ["a", "b"].iter().for_each(|name| fs::remove_file(scratch.path(name)).unwrap());
    assert!(scratch.refusal("a:b:moved").contains("one file only"));
    assert_eq!(fs::read_dir(scratch.0.path()).unwrap().count(), 1);
}
