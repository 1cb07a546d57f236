//! Reading directories.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::iter;
use std::os::unix::fs::symlink;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::support::sys::{self, Entry};
use crate::support::{Index, Mount, each_index, files};

each_index!(
    dots_come_first_and_entries_carry_their_type,
    deleting_entries_disturbs_no_other,
    a_listing_resumes_at_an_offset,
    a_listing_shows_each_change_at_once,
);

fn remaining(directory: &File) -> Vec<Entry> {
    iter::repeat_with(|| sys::next_entries(directory)).take_while(|batch| !batch.is_empty()).flatten().collect()
}

fn populate(mount: &Mount, serials: std::ops::Range<u32>) {
    for serial in serials {
        File::create_new(mount.path(format!("file{serial}"))).unwrap();
    }
}

/// Squid skips the first two entries unseen.
fn dots_come_first_and_entries_carry_their_type(index: Index) {
    let mut mount = Mount::lossless(index);
    fs::create_dir_all(mount.path("outer/inner/directory")).unwrap();
    let directory = mount.path("outer/inner");
    // `!` sorts before the dot.
    fs::write(directory.join("!file"), "").unwrap();
    symlink("target", directory.join("link")).unwrap();
    mkfifo(&directory.join("pipe"), Mode::S_IRWXU).unwrap();
    for _ in 0..2 {
        let mut entries = remaining(&File::open(&directory).unwrap());
        entries[2..].sort_by(|a, b| a.name.cmp(&b.name));
        let found: Vec<_> = entries.iter().map(|entry| (entry.name.as_str(), entry.kind)).collect();
        let (dir, reg, lnk, fifo) = (libc::DT_DIR, libc::DT_REG, libc::DT_LNK, libc::DT_FIFO);
        assert_eq!(found, [(".", dir), ("..", dir), ("!file", reg), ("directory", dir), ("link", lnk), ("pipe", fifo)]);
        for entry in entries {
            assert_eq!(entry.inode, files::inode(directory.join(&entry.name)), "{entry:?}");
        }
        mount.remount();
    }
}

fn deleting_entries_disturbs_no_other(index: Index) {
    let mut mount = Mount::lossless(index);
    populate(&mount, 0..300);
    mount.remount();
    populate(&mount, 300..600);
    let mut unseen = BTreeSet::from_iter(files::names(mount.root()));
    assert_eq!(unseen.len(), 600);
    let mut deleted_ahead = BTreeSet::new();

    let directory = File::open(mount.root()).unwrap();
    for (round, batch) in iter::repeat_with(|| sys::next_entries(&directory)).take_while(|b| !b.is_empty()).enumerate()
    {
        for Entry { name, .. } in batch {
            // An entry deleted before its turn may still be listed, once.
            if !name.starts_with('.') && !deleted_ahead.remove(&name) {
                assert!(unseen.remove(&name), "{name} was listed twice");
                fs::remove_file(mount.path(name)).unwrap();
            }
        }
        if let Some(name) = unseen.pop_last() {
            fs::remove_file(mount.path(&name)).unwrap();
            deleted_ahead.insert(name);
        }
        if round == 5 {
            mount.sync();
        }
    }
    assert_eq!(unseen, BTreeSet::new(), "these were skipped");
    assert_eq!(files::names(mount.root()), [""; 0]);
}

fn a_listing_resumes_at_an_offset(index: Index) {
    let mount = Mount::lossless(index);
    populate(&mount, 0..300);
    let mut directory = File::open(mount.root()).unwrap();
    let whole = remaining(&directory);
    assert_eq!(whole.len(), 302);
    for position in [200, 0, 301, 1, 37] {
        directory.seek(SeekFrom::Start(whole[position].next_offset)).unwrap();
        let rest = remaining(&directory);
        assert!(rest.iter().map(|e| &e.name).eq(whole[position + 1..].iter().map(|e| &e.name)), "after {position}");
    }
}

fn a_listing_shows_each_change_at_once(index: Index) {
    let mount = Mount::lossless(index);
    assert_eq!(files::names(mount.root()), [""; 0]);
    let _open = File::create_new(mount.path("a")).unwrap();
    assert_eq!(files::names(mount.root()), ["a"]);
    fs::create_dir(mount.path("d")).unwrap();
    fs::rename(mount.path("a"), mount.path("b")).unwrap();
    assert_eq!(files::names(mount.root()), ["b", "d"]);
    assert_eq!(files::names(mount.path("d")), [""; 0]);
    fs::rename(mount.path("b"), mount.path("d/c")).unwrap();
    assert_eq!(files::names(mount.root()), ["d"]);
    assert_eq!(files::names(mount.path("d")), ["c"]);
    fs::remove_file(mount.path("d/c")).unwrap();
    assert_eq!(files::names(mount.path("d")), [""; 0]);
}
