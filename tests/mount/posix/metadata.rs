//! Owners, modes and times.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{FileExt, MetadataExt, chown, lchown, symlink};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::support::{Content, Index, MIB, Mount, each_index, files};

each_index!(
    owners_modes_and_times_are_kept,
    changes_move_the_modification_time,
    a_change_of_mode_moves_the_change_time
);

fn set_modified(path: &Path, time: SystemTime) {
    File::open(path).unwrap().set_modified(time).unwrap();
}

fn modified(path: &Path) -> SystemTime {
    fs::metadata(path).unwrap().modified().unwrap()
}

fn owners_modes_and_times_are_kept(index: Index) {
    let mut mount = Mount::lossless(index);
    let content = Content::new(1, MIB);
    content.write(mount.path("stored"));
    fs::create_dir(mount.path("directory")).unwrap();
    mount.remount();
    content.write(mount.path("fresh"));
    symlink("stored", mount.path("link")).unwrap();
    let accessed = UNIX_EPOCH + Duration::new(1_000_000_000, 1);
    let cases = [
        ("stored", 0o6751, UNIX_EPOCH + Duration::new(1 << 32, 999_999_999)),
        ("fresh", 0o000, UNIX_EPOCH - Duration::from_secs(86_400)),
        ("directory", 0o1770, UNIX_EPOCH),
        ("", 0o711, UNIX_EPOCH + Duration::new(1_234_567_890, 123_456_789)),
    ];
    for (name, mode, time) in cases {
        chown(mount.path(name), Some(70_000), None).unwrap();
        chown(mount.path(name), None, Some(4_000_000_000)).unwrap();
        files::chmod(mount.path(name), mode);
        let times = FileTimes::new().set_accessed(accessed).set_modified(time);
        File::open(mount.path(name)).unwrap().set_times(times).unwrap();
    }
    lchown(mount.path("link"), Some(5), Some(6)).unwrap();
    mount.remount();

    for (name, mode, time) in cases {
        let path = mount.path(name);
        assert_eq!((files::owner(&path), files::mode(&path), modified(&path)), ((70_000, 4_000_000_000), mode, time));
    }
    assert_eq!(fs::metadata(mount.path("stored")).unwrap().accessed().unwrap(), accessed);
    assert_eq!(files::owner(mount.path("link")), (5, 6));
    content.assert_at(mount.path("stored"));
    content.assert_at(mount.path("fresh"));
}

fn changes_move_the_modification_time(index: Index) {
    let mut mount = Mount::lossless(index);
    let (root, file) = (mount.root(), mount.path("file"));
    let recently = SystemTime::now() - Duration::from_secs(60);
    let changes: [(&str, &Path, &dyn Fn()); 5] = [
        ("create", &root, &|| fs::write(&file, "some bytes").unwrap()),
        ("write", &file, &|| files::open_rw(&file).write_all_at(b"more", 2).unwrap()),
        ("truncate", &file, &|| files::open_rw(&file).set_len(3).unwrap()),
        ("rename", &root, &|| fs::rename(&file, root.join("renamed")).unwrap()),
        ("unlink", &root, &|| fs::remove_file(root.join("renamed")).unwrap()),
    ];
    for (what, path, change) in changes {
        set_modified(path, UNIX_EPOCH);
        change();
        assert!(modified(path) > recently, "{what}");
        mount.remount();
        assert!(modified(path) > recently, "{what}, after a remount");
    }
}

fn a_change_of_mode_moves_the_change_time(index: Index) {
    let mut mount = Mount::new(index);
    let file = mount.path("file");
    let changed = || fs::metadata(&file).map(|found| (found.ctime(), found.ctime_nsec())).unwrap();
    fs::write(&file, "bytes").unwrap();
    mount.remount();
    let (before, modified_before) = (changed(), modified(&file));
    files::chmod(&file, 0o600);
    assert!(changed() > before);
    assert_eq!(modified(&file), modified_before);
}
