//! An open file stays, whatever happens to its name and to the log beneath it.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use crate::support::{Content, KIB, MIB, Options, eventually, files, sys};

/// Runs each `fn(Options)` with both of the ways in which the daemon tells open files from closed ones.
macro_rules! each_probe {
    ($($body:ident),+ $(,)?) => {
        each_probe!(@tests each_index, prune, std::convert::identity, $($body),+);
        each_probe!(@tests default_index, inval_entry, crate::support::Options::without_prune, $($body),+);
    };
    (@tests $indexes:ident, $probe:ident, $configure:path, $($body:ident),+) => {
        mod $probe {
            $(fn $body(index: crate::support::Index) {
                super::$body($configure(crate::support::Options::new(index)));
            })+
            crate::support::$indexes!($($body),+);
        }
    };
}

each_probe!(
    held_files_survive_laps_of_the_log,
    a_file_is_written_across_laps_of_the_log,
    descriptors_follow_unlink_and_rename,
    a_mapping_alone_keeps_a_file,
    a_second_open_meets_the_first,
    closing_an_unlinked_file_frees_it,
);

/// Checks what the daemon has, rather than the kernel's copy.
#[track_caller]
fn assert_stored(content: Content, file: &File) {
    files::drop_pages(file);
    content.assert_in(file);
}

fn held_files_survive_laps_of_the_log(options: Options) {
    let mut mount = options.mount();
    let [large, small, unlinked, fresh] = [2 * MIB, 300, MIB, 600 * KIB].map(|len| Content::new(len, len));
    let stored = [("large", large), ("small", small), ("unlinked", unlinked)];
    fs::create_dir(mount.path("directory")).unwrap();
    let written = stored.map(|(name, content)| content.write(mount.path(name)));
    written.iter().for_each(|file| file.sync_all().unwrap());
    drop(written);
    mount.remount();
    let mut held = Vec::from(stored.map(|(name, content)| (content, File::open(mount.path(name)).unwrap())));
    held.push((fresh, fresh.write(mount.path("fresh"))));
    fs::remove_file(mount.path("unlinked")).unwrap();
    let directory = File::open(mount.path("directory")).unwrap();

    mount.flood(3);
    for (content, file) in &held {
        assert_stored(*content, file);
    }
    let _created = openat(&directory, "child", OFlag::O_CREAT | OFlag::O_WRONLY, Mode::S_IRWXU).unwrap();
    assert_eq!(files::names(mount.path("directory")), ["child"]);
}

fn a_file_is_written_across_laps_of_the_log(options: Options) {
    let mut mount = options.mount();
    let content = Content::new(1, 3 * 700_001);
    let file = File::create_new(mount.path("slow")).unwrap();
    for (number, part) in (0..).zip(content.bytes().chunks(700_001)) {
        if number > 0 {
            mount.flood(1);
        }
        file.write_all_at(part, number * 700_001).unwrap();
    }
    assert_stored(content, &file);
    // Its first part is the oldest thing in the log, so it would be the first to go from a full store.
    fs::remove_dir_all(mount.path("filler")).unwrap();
    drop(file);
    mount.remount();
    content.assert_at(mount.path("slow"));
}

fn descriptors_follow_unlink_and_rename(options: Options) {
    let mut mount = options.lossless().mount();
    let names = ["unlinked", "replaced", "moved"];
    let held = names.map(|name| Content::new(0, 200 * KIB).write(mount.path(name)));
    held.iter().for_each(|file| file.sync_all().unwrap());
    fs::remove_file(mount.path("unlinked")).unwrap();
    fs::rename(mount.path("moved"), mount.path("replaced")).unwrap();
    let successor = Content::new(9, 10 * KIB);
    successor.write(mount.path("unlinked"));
    mount.sync();
    assert_eq!(held.each_ref().map(|file| file.metadata().unwrap().nlink()), [0, 0, 1]);

    for (seed, file) in (1..).zip(held) {
        assert_stored(Content::new(0, 200 * KIB), &file);
        let rewritten = Content::new(seed, 300 * KIB);
        file.write_all_at(&rewritten.bytes(), 0).unwrap();
        file.sync_all().unwrap();
        assert_stored(rewritten, &file);
    }
    mount.remount();
    assert_eq!(files::names(mount.root()), ["replaced", "unlinked"]);
    Content::new(3, 300 * KIB).assert_at(mount.path("replaced"));
    successor.assert_at(mount.path("unlinked"));
}

fn a_mapping_alone_keeps_a_file(options: Options) {
    let mut mount = options.mount();
    let content = Content::new(1, MIB);
    content.write(mount.path("mapped"));
    mount.remount();
    let mapping = sys::map_shared(&files::open_rw(mount.path("mapped")));
    mount.flood(2);
    // The kernel does the copy, so that a lost page is an error rather than a SIGBUS that ends every test.
    fs::write(mount.outside("copy"), &mapping).unwrap();
    content.assert_at(mount.outside("copy"));
}

/// Locks and cached pages belong to the kernel's inode, so a name must keep leading to the one that is open.
fn a_second_open_meets_the_first(options: Options) {
    let mount = options.lossless().mount();
    let first = Content::new(1, 4 * KIB).write(mount.path("shared"));
    first.lock().unwrap();
    // By the time this one is stored, the daemon has probed both.
    Content::new(2, KIB).write(mount.path("closed"));
    eventually("the closed file is stored", || mount.stats().drafts <= 1);
    mount.sync();

    let second = files::open_rw(mount.path("shared"));
    assert!(matches!(second.try_lock(), Err(TryLockError::WouldBlock)));
    let update = Content::new(3, 8 * KIB);
    second.write_all_at(&update.bytes(), 0).unwrap();
    update.assert_in(&first);
}

fn closing_an_unlinked_file_frees_it(options: Options) {
    let mount = options.mount();
    for seed in 0..8 {
        let content = Content::new(seed, mount.size_bytes() / 6);
        let file = File::create_new(mount.path("scratch")).unwrap();
        fs::remove_file(mount.path("scratch")).unwrap();
        file.write_all_at(&content.bytes(), 0).unwrap();
        assert_stored(content, &file);
    }
    eventually("nothing is stored", || mount.stats().bytes < MIB);
    assert_eq!(mount.stats().objects, 0);
}
