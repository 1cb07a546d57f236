//! `user.*` attributes are stored as given.

use std::fs;
use std::process::Command;

use nix::errno::Errno;

use crate::support::sys::{get_xattr, get_xattr_into, list_xattrs, remove_xattr, set_xattr, set_xattr_with};
use crate::support::{Content, Index, KIB, MIB, Mount, assert_errno, default_index, each_index, run};

each_index!(attributes_last_through_rename_rewrite_and_laps, too_many_bytes_of_attributes_change_nothing);
default_index!(flags_and_buffers_get_the_usual_errors, cp_copies_attributes, bitrates_are_checked_and_inherited);

fn attributes_last_through_rename_rewrite_and_laps(index: Index) {
    let mut mount = Mount::lossless(index);
    let values =
        [("user.binary", Content::new(1, 20 * KIB).bytes()), ("user.empty", vec![]), ("user.text", b"x".into())];
    fs::create_dir(mount.path("directory")).unwrap();
    Content::new(2, MIB).write(mount.path("file"));
    for path in ["", "directory", "file"].map(|name| mount.path(name)) {
        set_xattr(&path, "user.text", "replaced").unwrap();
        set_xattr(&path, "user.removed", "soon").unwrap();
        values.iter().for_each(|(name, value)| set_xattr(&path, name, value).unwrap());
        mount.sync();
        remove_xattr(&path, "user.removed").unwrap();
    }
    fs::rename(mount.path("file"), mount.path("directory/file")).unwrap();
    Content::new(3, 100).write(mount.path("directory/file"));
    mount.churn(1);
    mount.remount();

    for path in ["", "directory", "directory/file"].map(|name| mount.path(name)) {
        assert_eq!(list_xattrs(&path).unwrap(), values.each_ref().map(|(name, _)| *name), "{path:?}");
        assert!(values.iter().all(|(name, value)| get_xattr(&path, name).as_ref() == Ok(value)), "{path:?}");
    }
    fs::remove_file(mount.path("directory/file")).unwrap();
    fs::write(mount.path("directory/file"), "").unwrap();
    assert_eq!(list_xattrs(mount.path("directory/file")).unwrap(), [""; 0]);
}

fn flags_and_buffers_get_the_usual_errors(index: Index) {
    let mount = Mount::new(index);
    let file = mount.path("file");
    fs::write(&file, "").unwrap();
    assert_errno(get_xattr(&file, "user.note"), Errno::ENODATA);
    assert_errno(remove_xattr(&file, "user.note"), Errno::ENODATA);
    assert_errno(set_xattr_with(&file, "user.note", "first", libc::XATTR_REPLACE), Errno::ENODATA);
    set_xattr_with(&file, "user.note", "first", libc::XATTR_CREATE).unwrap();
    assert_errno(set_xattr_with(&file, "user.note", "other", libc::XATTR_CREATE), Errno::EEXIST);
    set_xattr_with(&file, "user.note", "second", libc::XATTR_REPLACE).unwrap();
    assert_eq!(get_xattr_into(&file, "user.note", &mut []), Ok(6));
    assert_errno(get_xattr_into(&file, "user.note", &mut [0; 5]), Errno::ERANGE);
    assert_eq!(get_xattr(&file, "user.note").unwrap(), b"second");
}

fn too_many_bytes_of_attributes_change_nothing(index: Index) {
    let mut mount = Mount::new(index);
    let (file, content) = (mount.path("file"), Content::new(1, 10 * KIB));
    let value = Content::new(2, 31 * KIB).bytes();
    content.write(&file);
    set_xattr(&file, "user.first", &value).unwrap();
    // A replaced value no longer counts.
    set_xattr(&file, "user.first", &value).unwrap();
    for (name, len) in [("user.second", 2 * KIB), ("user.first", 33 * KIB)] {
        let result = set_xattr(&file, name, vec![0; len as usize]);
        assert!(matches!(result, Err(Errno::E2BIG | Errno::ENOSPC | Errno::ERANGE)), "{result:?}");
    }
    mount.remount();
    assert_eq!(list_xattrs(&file).unwrap(), ["user.first"]);
    assert!(get_xattr(&file, "user.first").unwrap() == value);
    content.assert_at(&file);
}

fn bitrates_are_checked_and_inherited(index: Index) {
    const NAME: &str = "user.cache.bitrate";
    let mount = Mount::new(index);
    let file = mount.path("film");
    set_xattr(mount.root(), NAME, "64000").unwrap();
    fs::write(&file, "").unwrap();
    assert_eq!(get_xattr(&file, NAME).unwrap(), b"64000");
    for (text, rate) in [("1", "1"), ("128k", "128000"), ("1g\n", "1000000000"), ("4.1M", "4100000")] {
        set_xattr(&file, NAME, text).unwrap();
        assert_eq!(get_xattr(&file, NAME).unwrap(), rate.as_bytes());
    }
    for text in ["", "0", "-5", "fast", "nan", "inf", "M", "1001G"] {
        assert_errno(set_xattr(&file, NAME, text), Errno::EINVAL);
    }
    assert_eq!(get_xattr(&file, NAME).unwrap(), b"4100000");
    remove_xattr(&file, NAME).unwrap();
    assert_errno(get_xattr(&file, NAME), Errno::ENODATA);
}

fn cp_copies_attributes(index: Index) {
    let mount = Mount::lossless(index);
    fs::write(mount.path("file"), "bytes").unwrap();
    run(Command::new("setfattr").args(["-n", "user.colour", "-v", "teal"]).arg(mount.path("file")));
    run(Command::new("cp").arg("-a").arg(mount.path("file")).arg(mount.path("copy")));
    let mut getfattr = Command::new("getfattr");
    assert_eq!(run(getfattr.args(["--only-values", "-n", "user.colour", "copy"]).current_dir(mount.root())), "teal");
}
