//! Creating, renaming and removing names.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};
use std::os::unix::net::UnixListener;
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::stat::{Mode, SFlag, makedev, mknod};

use crate::support::{Content, Index, KIB, Mount, assert_errno, each_index, files};

each_index!(
    names_are_any_bytes,
    impossible_requests_get_the_usual_errors,
    a_directory_moves_with_all_beneath_it,
    rename_never_shows_a_gap,
    symlinks_keep_their_targets,
    special_files_keep_their_kind,
    inode_numbers_last_and_are_never_reused,
);

fn names_are_any_bytes(index: Index) {
    let mut mount = Mount::lossless(index);
    let every_byte: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').collect();
    let names = [&every_byte[..], &[b'n'; 255], b"\xff\xfe", b"new\nline", b" ", b"...", b"Case", b"case", b"*"];
    let names = names.map(OsStr::from_bytes);
    for (seed, name) in (0..).zip(names) {
        fs::create_dir(mount.path(name)).unwrap();
        Content::new(seed, 100).write(mount.path(name).join(name));
    }
    mount.remount();
    let listed: BTreeSet<_> = fs::read_dir(mount.root()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(listed, names.map(OsStr::to_owned).into());
    for (seed, name) in (0..).zip(names) {
        Content::new(seed, 100).assert_at(mount.path(name).join(name));
    }
}

fn impossible_requests_get_the_usual_errors(index: Index) {
    let mut mount = Mount::lossless(index);
    let [file, empty, full, missing] = ["file", "empty", "full", "missing"].map(|name| mount.path(name));
    fs::write(&file, "kept").unwrap();
    fs::create_dir(&empty).unwrap();
    fs::create_dir(&full).unwrap();
    fs::write(full.join("child"), "").unwrap();
    let too_long = mount.path("n".repeat(256));
    for _ in 0..2 {
        assert_errno(fs::remove_dir(&full), Errno::ENOTEMPTY);
        assert_errno(fs::rename(&empty, &full), Errno::ENOTEMPTY);
        assert_errno(File::create_new(&file), Errno::EEXIST);
        assert_errno(fs::create_dir(&full), Errno::EEXIST);
        assert_errno(renameat2(AT_FDCWD, &full, AT_FDCWD, &empty, RenameFlags::RENAME_NOREPLACE), Errno::EEXIST);
        assert_errno(File::open(&missing), Errno::ENOENT);
        assert_errno(fs::rename(&missing, &file), Errno::ENOENT);
        assert_errno(fs::rename(&file, &empty), Errno::EISDIR);
        assert_errno(fs::rename(&empty, &file), Errno::ENOTDIR);
        assert_errno(fs::rename(&full, full.join("within")), Errno::EINVAL);
        assert_errno(fs::hard_link(&file, &missing), Errno::EPERM);
        assert_errno(File::create(&too_long), Errno::ENAMETOOLONG);
        assert_errno(fs::create_dir(&too_long), Errno::ENAMETOOLONG);
        assert_errno(fs::rename(&file, &too_long), Errno::ENAMETOOLONG);
        mount.remount();
    }
    assert_eq!(files::names(mount.root()), ["empty", "file", "full"]);
    assert_eq!(fs::read(&file).unwrap(), b"kept");
}

fn a_directory_moves_with_all_beneath_it(index: Index) {
    let mut mount = Mount::lossless(index);
    let deep = ["level"; 50].join("/");
    let (stored, unfinished) = (Content::new(1, 100 * KIB), Content::new(2, KIB));
    fs::create_dir_all(mount.path("from").join(&deep)).unwrap();
    fs::create_dir_all(mount.path("other/replaced")).unwrap();
    stored.write(mount.path("from").join(&deep).join("stored"));
    mount.remount();
    let open = unfinished.write(mount.path("from/unfinished"));
    renameat2(AT_FDCWD, &mount.path("from"), AT_FDCWD, &mount.path("between"), RenameFlags::RENAME_NOREPLACE).unwrap();
    fs::rename(mount.path("between"), mount.path("other/replaced")).unwrap();
    drop(open);
    mount.remount();

    assert_eq!(files::names(mount.root()), ["other"]);
    stored.assert_at(mount.path("other/replaced").join(&deep).join("stored"));
    unfinished.assert_at(mount.path("other/replaced/unfinished"));
}

fn rename_never_shows_a_gap(index: Index) {
    let mount = Mount::lossless(index);
    let publish = |version: u64| {
        Content::new(version, 16 + version * 997 % (40 * KIB)).write(mount.path("temporary"));
        fs::rename(mount.path("temporary"), mount.path("page")).unwrap();
    };
    publish(0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| (1..300).for_each(publish));
        let mut latest = 0;
        while !writer.is_finished() {
            let version = Content::identify(&fs::read(mount.path("page")).unwrap()).expect("a whole page").seed;
            assert!(version >= latest, "version {version} came after {latest}");
            latest = version;
        }
    });
    assert_eq!(Content::identify(&fs::read(mount.path("page")).unwrap()).unwrap().seed, 299);
}

fn symlinks_keep_their_targets(index: Index) {
    let mut mount = Mount::lossless(index);
    let targets = [b"file".as_slice(), b"host:1234:\xff", &[b'x'; 4095]].map(OsStr::from_bytes);
    fs::write(mount.path("file"), "through").unwrap();
    for (name, target) in targets.iter().enumerate() {
        symlink(target, mount.path(name.to_string())).unwrap();
    }
    // ccache takes a lock by making a link that leads nowhere.
    assert_errno(symlink("rival", mount.path("1")), Errno::EEXIST);
    mount.remount();
    for (name, target) in targets.iter().enumerate() {
        assert_eq!(fs::read_link(mount.path(name.to_string())).unwrap(), *target);
        assert_eq!(fs::symlink_metadata(mount.path(name.to_string())).unwrap().len(), target.len() as u64);
    }
    assert_eq!(fs::read(mount.path("0")).unwrap(), b"through");
}

fn special_files_keep_their_kind(index: Index) {
    let mut mount = Mount::lossless(index);
    let null = makedev(1, 3);
    mknod(&mount.path("pipe"), SFlag::S_IFIFO, Mode::S_IRWXU, 0).unwrap();
    mknod(&mount.path("null"), SFlag::S_IFCHR, Mode::S_IRWXU, null).unwrap();
    mknod(&mount.path("plain"), SFlag::S_IFREG, Mode::S_IRWXU, 0).unwrap();
    UnixListener::bind(mount.path("socket")).unwrap();
    mount.remount();

    let [pipe, device, plain, socket] =
        ["pipe", "null", "plain", "socket"].map(|name| fs::metadata(mount.path(name)).unwrap());
    assert!(pipe.file_type().is_fifo() && plain.is_file() && socket.file_type().is_socket());
    assert!(device.file_type().is_char_device() && device.rdev() == null);
    assert_errno(File::open(mount.path("null")), Errno::EACCES);
}

/// Apache records the inode number of a body, and takes a change for a miss.
fn inode_numbers_last_and_are_never_reused(index: Index) {
    let mut mount = Mount::lossless(index);
    fs::create_dir(mount.path("directory")).unwrap();
    fs::write(mount.path("file"), "first").unwrap();
    let inodes = ["directory", "file"].map(|name| files::inode(mount.path(name)));
    let mut seen = BTreeSet::from([inodes[0], inodes[1], files::inode(mount.root())]);
    assert_eq!(seen.len(), 3);
    fs::rename(mount.path("file"), mount.path("directory/file")).unwrap();
    fs::rename(mount.path("directory"), mount.path("moved")).unwrap();
    for _ in 0..3 {
        fs::write(mount.path("moved/file"), "rewritten").unwrap();
        for _ in 0..10 {
            assert!(seen.insert(File::create_new(mount.path("passing")).unwrap().metadata().unwrap().ino()));
            fs::remove_file(mount.path("passing")).unwrap();
        }
        mount.remount();
        assert_eq!(["moved", "moved/file"].map(|name| files::inode(mount.path(name))), inodes);
    }
}
