//! No ordinary user gains power over another's files. Each check is made while the kernel caches what root has read.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, chown};
use std::path::PathBuf;

use nix::errno::Errno;
use nix::sys::statvfs::{FsFlags, statvfs};

use crate::support::sys::{self, as_user};
use crate::support::{Index, Mount, assert_errno, default_index, files};

default_index!(
    a_new_store_is_private_and_its_root_is_the_makers,
    modes_keep_other_users_out,
    a_sticky_directory_protects_its_files,
    new_files_take_their_makers_ids_or_the_directorys_group,
    a_write_clears_set_user_id,
    only_root_pins_and_commands
);

const OWNER: u32 = 61_001;
const STRANGER: u32 = 61_002;

/// A file of `OWNER`, in a directory of theirs.
fn owned_file(mount: &Mount, directory_mode: u32, file_mode: u32) -> PathBuf {
    let (directory, file) = (mount.path("home"), mount.path("home/file"));
    fs::create_dir(&directory).unwrap();
    chown(&directory, Some(OWNER), Some(OWNER)).unwrap();
    files::chmod(&directory, directory_mode);
    as_user(OWNER, || {
        fs::write(&file, "mine").unwrap();
        files::chmod(&file, file_mode);
    });
    assert_eq!(fs::read(&file).unwrap(), b"mine");
    file
}

#[track_caller]
fn assert_denied(result: nix::Result<()>) {
    assert!(matches!(result, Err(Errno::EPERM | Errno::EACCES)), "{result:?}");
}

fn a_new_store_is_private_and_its_root_is_the_makers(index: Index) {
    let mount = Mount::new(index);
    assert_eq!((files::mode(mount.store()), files::owner(mount.store()).0), (0o600, 0));
    assert_eq!((files::mode(mount.root()), files::owner(mount.root()).0), (0o755, 0));
    assert!(statvfs(&mount.root()).unwrap().flags().contains(FsFlags::ST_NODEV | FsFlags::ST_NOSUID));
    as_user(STRANGER, || {
        assert_eq!(files::names(mount.root()), [""; 0]);
        assert_errno(File::create(mount.path("file")), Errno::EACCES);
        assert_errno(fs::create_dir(mount.path("directory")), Errno::EACCES);
    });
}

fn modes_keep_other_users_out(index: Index) {
    let mount = Mount::lossless(index);
    let file = owned_file(&mount, 0o755, 0o644);
    sys::set_xattr(&file, "user.note", "secret").unwrap();
    as_user(STRANGER, || {
        assert_eq!(fs::read(&file).unwrap(), b"mine");
        assert_errno(fs::write(&file, "theirs"), Errno::EACCES);
        assert_errno(fs::remove_file(&file), Errno::EACCES);
        assert_errno(fs::rename(&file, mount.path("home/other")), Errno::EACCES);
        assert_errno(fs::set_permissions(&file, fs::metadata(&file).unwrap().permissions()), Errno::EPERM);
        assert_errno(chown(&file, Some(STRANGER), None), Errno::EPERM);
        assert_errno(sys::set_xattr(&file, "user.note", "theirs"), Errno::EACCES);
    });
    as_user(OWNER, || {
        assert_errno(chown(&file, Some(STRANGER), None), Errno::EPERM);
        files::chmod(&file, 0o600);
    });
    as_user(STRANGER, || {
        assert_errno(fs::read(&file), Errno::EACCES);
        assert_errno(sys::get_xattr(&file, "user.note"), Errno::EACCES);
    });
    files::chmod(mount.path("home"), 0o700);
    as_user(STRANGER, || {
        assert_errno(fs::metadata(&file), Errno::EACCES);
        assert_errno(fs::read_dir(mount.path("home")), Errno::EACCES);
    });
    assert_eq!(as_user(OWNER, || fs::read(&file)).unwrap(), b"mine");
}

fn a_sticky_directory_protects_its_files(index: Index) {
    let mount = Mount::lossless(index);
    let file = owned_file(&mount, 0o1777, 0o666);
    as_user(STRANGER, || {
        fs::write(mount.path("home/theirs"), "").unwrap();
        assert_errno(fs::remove_file(&file), Errno::EPERM);
        assert_errno(fs::rename(mount.path("home/theirs"), &file), Errno::EPERM);
        fs::remove_file(mount.path("home/theirs")).unwrap();
    });
}

fn new_files_take_their_makers_ids_or_the_directorys_group(index: Index) {
    let mut mount = Mount::lossless(index);
    let file = owned_file(&mount, 0o2777, 0o644);
    files::chmod(mount.root(), 0o777);
    as_user(STRANGER, || {
        fs::write(mount.path("plain"), "").unwrap();
        fs::create_dir(mount.path("home/directory")).unwrap();
        fs::write(mount.path("home/directory/file"), "").unwrap();
    });
    mount.remount();
    assert_eq!(files::owner(file), (OWNER, OWNER));
    assert_eq!(files::owner(mount.path("plain")), (STRANGER, STRANGER));
    assert_eq!(files::owner(mount.path("home/directory")), (STRANGER, OWNER));
    assert_eq!(files::owner(mount.path("home/directory/file")), (STRANGER, OWNER));
}

fn a_write_clears_set_user_id(index: Index) {
    let mut mount = Mount::lossless(index);
    let file = owned_file(&mount, 0o755, 0o6777);
    assert_eq!(files::mode(&file), 0o6777);
    as_user(STRANGER, || files::open_rw(&file).write_all_at(b"ours", 0)).unwrap();
    mount.remount();
    assert_eq!(files::mode(&file), 0o777);
}

fn only_root_pins_and_commands(index: Index) {
    const PIN: &str = "user.cache.pin";
    let mount = Mount::lossless(index);
    let file = owned_file(&mount, 0o777, 0o666);
    mount.sync();
    for user in [OWNER, STRANGER] {
        as_user(user, || {
            assert_denied(sys::set_xattr(&file, PIN, "1"));
            assert_denied(sys::set_xattr(mount.path("home"), PIN, "1"));
            assert_errno(mount.control("sync"), Errno::EACCES);
        });
    }
    sys::set_xattr(&file, PIN, "1").unwrap();
    as_user(STRANGER, || assert_denied(sys::remove_xattr(&file, PIN)));
    assert_eq!(sys::get_xattr(&file, PIN).unwrap(), b"1");
}
