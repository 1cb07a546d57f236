//! What the cache adds to POSIX gives one ordinary user no power over the files of another.

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::path::PathBuf;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use crate::support::sys::{self, as_user};
use crate::support::{Index, Mount, Options, assert_errno, default_index, eventually, files};

default_index!(
    write_permission_is_not_enough_for_cache_attributes,
    a_private_file_shows_no_attribute,
    the_control_files_give_nothing_away,
    defaults_do_not_reach_into_anothers_directory,
    depending_on_anothers_file_does_not_touch_it,
    apaches_names_give_no_power_over_anothers_files,
    every_change_of_contents_clears_set_id_bits
);

const OWNER: u32 = 61_001;
const STRANGER: u32 = 61_002;
const SETTINGS: [(&str, &str); 6] = [
    ("ttl", "99"),
    ("expires", "9000000000"),
    ("depends", "tag"),
    ("threshold", "2"),
    ("priority", "low"),
    ("group", "g"),
];

fn directory(mount: &Mount, name: &str, user: u32, mode: u32) -> PathBuf {
    fs::create_dir(mount.path(name)).unwrap();
    chown(mount.path(name), Some(user), Some(user)).unwrap();
    files::chmod(mount.path(name), mode);
    mount.path(name)
}

fn file(path: PathBuf, user: u32, mode: u32) -> PathBuf {
    as_user(user, || {
        fs::write(&path, "contents").unwrap();
        files::chmod(&path, mode);
    });
    path
}

fn write_permission_is_not_enough_for_cache_attributes(index: Index) {
    let mount = Mount::new(index);
    let home = directory(&mount, "home", OWNER, 0o777);
    let shared = file(home.join("file"), OWNER, 0o666);
    for (name, value) in SETTINGS.map(|(name, value)| (format!("user.cache.{name}"), value)) {
        as_user(OWNER, || sys::set_xattr(&shared, &name, value)).unwrap();
        as_user(STRANGER, || {
            assert_errno(sys::set_xattr(&shared, &name, value), Errno::EPERM);
            assert_errno(sys::remove_xattr(&shared, &name), Errno::EPERM);
            assert_errno(sys::set_xattr(&home, &name, value), Errno::EPERM);
        });
    }
}

fn a_private_file_shows_no_attribute(index: Index) {
    let mount = Mount::new(index);
    let private = file(directory(&mount, "home", OWNER, 0o755).join("file"), OWNER, 0o600);
    as_user(OWNER, || sys::set_xattr(&private, "user.cache.depends", "secret")).unwrap();
    assert!(!as_user(OWNER, || sys::get_xattr(&private, "user.cache.location")).unwrap().is_empty());
    for name in ["user.cache.depends", "user.cache.url", "user.cache.location"] {
        assert_errno(as_user(STRANGER, || sys::get_xattr(&private, name)), Errno::EACCES);
    }
    assert_errno(as_user(STRANGER, || File::open(mount.store())), Errno::EACCES);
}

fn the_control_files_give_nothing_away(index: Index) {
    let mount = Mount::new(index);
    let private = file(directory(&mount, "secret", OWNER, 0o700).join("secret"), OWNER, 0o600);
    as_user(OWNER, || sys::set_xattr(&private, "user.cache.depends", "secret")).unwrap();
    let (control, stats) = (mount.path(".hashcache/control"), mount.path(".hashcache/stats"));
    let _held_by_root = File::options().write(true).open(&control).unwrap();
    as_user(STRANGER, || {
        assert_errno(mount.control("clear"), Errno::EACCES);
        assert_errno(File::open(&control), Errno::EACCES);
        assert_errno(sys::get_xattr(&control, "user.cache.removed"), Errno::EACCES);
        assert_errno(chown(&control, Some(STRANGER), None), Errno::EPERM);
        assert_errno(fs::write(&stats, "clear\n"), Errno::EACCES);
        assert!(!fs::read_to_string(&stats).unwrap().contains("secret"));
    });
    assert!(files::exists(private));
}

/// The owner of a directory can remove what is in it, but not what is in another's directory beneath.
fn defaults_do_not_reach_into_anothers_directory(index: Index) {
    let mount = Mount::new(index);
    let (outer, inner) = (directory(&mount, "outer", STRANGER, 0o777), directory(&mount, "outer/inner", OWNER, 0o777));
    let switch = file(outer.join("switch"), STRANGER, 0o644);
    as_user(STRANGER, || {
        sys::set_xattr(&outer, "user.cache.depends", "/outer/switch").unwrap();
        sys::set_xattr(&outer, "user.cache.ttl", "1h").unwrap();
    });
    sys::set_xattr(&outer, "user.cache.pin", "1").unwrap();
    sys::set_xattr(mount.root(), "user.cache.group", "roots").unwrap();
    let beyond = file(inner.join("file"), OWNER, 0o600);
    let within = [file(outer.join("file"), OWNER, 0o600), file(inner.join("own"), STRANGER, 0o600)];
    assert_eq!(sys::list_xattrs(&beyond).unwrap(), ["user.cache.group", "user.cache.pin"]);
    as_user(STRANGER, || fs::remove_file(switch)).unwrap();
    mount.sync();
    assert!(files::exists(beyond) && !within.iter().any(files::exists));
}

fn depending_on_anothers_file_does_not_touch_it(index: Index) {
    let mount = Mount::new(index);
    let sticky = directory(&mount, "tmp", 0, 0o1777);
    let (source, dependent) = (file(sticky.join("source"), OWNER, 0o600), file(sticky.join("dependent"), OWNER, 0o600));
    as_user(OWNER, || sys::set_xattr(&dependent, "user.cache.depends", "/tmp/source tag")).unwrap();
    let theirs = file(sticky.join("theirs"), STRANGER, 0o600);
    as_user(STRANGER, || {
        sys::set_xattr(&theirs, "user.cache.depends", "/tmp/source /tmp/dependent /tmp/theirs tag").unwrap();
        fs::write(&theirs, "changed").unwrap();
        sys::set_xattr(&theirs, "user.cache.ttl", "0").unwrap();
    });
    mount.sync();
    assert!(!files::exists(theirs) && files::exists(source) && files::exists(dependent));
}

fn apaches_names_give_no_power_over_anothers_files(index: Index) {
    let mount = Options::new(index).args(["--proxy", "apache"]).mount();
    let sticky = directory(&mount, "tmp", 0, 0o1777);
    let (drop_box, own) = (directory(&mount, "tmp/box", OWNER, 0o1777), directory(&mount, "tmp/own", STRANGER, 0o755));
    let bodies =
        [("a", OWNER), ("b", STRANGER)].map(|(name, user)| file(sticky.join(format!("{name}.data")), user, 0o600));
    let [switch, heads @ ..] = ["switch", "a.header", "b.header"].map(|name| file(sticky.join(name), STRANGER, 0o600));
    as_user(STRANGER, || {
        heads.iter().for_each(|head| sys::set_xattr(head, "user.cache.depends", "/tmp/switch").unwrap());
        fs::remove_file(switch).unwrap();
        for directory in [&drop_box, &own] {
            fs::write(sticky.join("aptmpAbc123"), "").unwrap();
            fs::rename(sticky.join("aptmpAbc123"), directory.join("file")).unwrap();
            fs::remove_file(directory.join("file")).unwrap();
        }
    });
    eventually("their own are removed", || !files::exists(&own) && !files::exists(&bodies[1]));
    mount.await_quiet();
    assert_eq!(files::names(sticky), ["a.data", "box"]);
}

fn every_change_of_contents_clears_set_id_bits(index: Index) {
    let mut mount = Mount::new(index);
    let home = directory(&mount, "home", OWNER, 0o755);
    type Change = fn(&File);
    let changes: [(&str, Change); 3] = [
        ("truncate", |file| file.set_len(1).unwrap()),
        ("extend", |file| fallocate(file, FallocateFlags::empty(), 0, 100).unwrap()),
        ("punch", |file| {
            fallocate(file, FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 4).unwrap()
        }),
    ];
    for (name, change) in changes {
        let path = file(home.join(name), OWNER, 0o6777);
        as_user(STRANGER, || change(&files::open_rw(&path)));
        eventually(&format!("{name} clears the bits"), || files::mode(&path) == 0o777);
    }
    mount.remount();
    assert_eq!(changes.map(|(name, _)| files::mode(home.join(name))), [0o777; 3]);
}
