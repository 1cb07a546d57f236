//! What the next mount finds after `kill -9`.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crate::support::{
    Content, Index, KIB, MIB, Mount, assert_same_bytes, each_index, each_placement, eventually, files, sys,
};

each_index!(
    fsync_makes_a_file_and_its_directories_durable,
    an_unfinished_file_is_absent,
    an_unfinished_rewrite_leaves_what_was_synced,
    pinned_and_renamed_files_are_as_at_some_moment,
    kills_amid_writes_lose_nothing_acknowledged,
    kills_amid_evictions_leave_whole_files
);
each_placement!(changes_are_durable_within_five_seconds, inode_numbers_are_not_reused_after_a_crash);

fn fsync_makes_a_file_and_its_directories_durable(index: Index) {
    let mut mount = Mount::new(index);
    for len in [0, 100, 3 * MIB + 1] {
        let (content, directory) = (Content::new(1, len), mount.path(format!("{len}/inner")));
        fs::create_dir_all(&directory).unwrap();
        let file = content.write(directory.join("file"));
        file.sync_data().unwrap();
        mount.kill();
        drop(file);
        mount.start();
        content.assert_at(directory.join("file"));
    }
}

fn an_unfinished_file_is_absent(index: Index) {
    let mut mount = Mount::new(index);
    let open = [0, 100, 6 * MIB].map(|len| Content::new(1, len).write(mount.path(len.to_string())));
    Content::new(2, KIB).write(mount.path("closed"));
    mount.sync();
    mount.kill();
    drop(open);
    mount.start();
    assert_eq!(files::names(mount.root()), ["closed"]);
    assert!(mount.stats().bytes < MIB, "the unfinished files still take room");
}

fn an_unfinished_rewrite_leaves_what_was_synced(index: Index) {
    type Change = fn(&File) -> io::Result<()>;
    let changes: [Change; 4] = [
        |file| file.write_all_at(b"head", 0),
        |file| file.write_all_at(&vec![7; 2 * MIB as usize], MIB / 2),
        |file| file.set_len(10),
        |file| file.set_len(0).and_then(|()| file.write_all_at(b"anew", 0)),
    ];
    for change in changes {
        let mut mount = Mount::new(index);
        let synced = Content::new(1, MIB);
        let file = synced.write(mount.path("file"));
        file.sync_all().unwrap();
        change(&file).unwrap();
        mount.sync();
        mount.kill();
        drop(file);
        mount.start();
        synced.assert_at(mount.path("file"));
    }
}

fn pinned_and_renamed_files_are_as_at_some_moment(index: Index) {
    const RECORD_BYTES: usize = 72;
    let mut mount = Mount::new(index);
    let bytes = Content::new(1, 200 * RECORD_BYTES as u64).bytes();
    let (early, late) = bytes.split_at(bytes.len() / 2);
    let mut open = ["swap.state", "temporary"].map(|name| File::create_new(mount.path(name)).unwrap());
    open.iter_mut().for_each(|file| file.write_all(early).unwrap());
    open[0].sync_all().unwrap();
    fs::rename(mount.path("temporary"), mount.path("renamed")).unwrap();
    for record in late.chunks(RECORD_BYTES) {
        open.iter_mut().for_each(|file| file.write_all(record).unwrap());
    }
    mount.sync();
    mount.kill();
    drop(open);
    mount.start();

    assert!(files::exists(mount.path("swap.state")) && !files::exists(mount.path("temporary")));
    for name in files::names(mount.root()) {
        let found = fs::read(mount.path(&name)).unwrap();
        assert!(found.len() >= early.len() && found.len().is_multiple_of(RECORD_BYTES), "{name}: {}", found.len());
        assert_same_bytes(&found, &bytes[..found.len()], name);
    }
}

fn changes_are_durable_within_five_seconds(index: Index) {
    let mut mount = Mount::lossless(index);
    let (old, new) = (Content::new(1, 50 * KIB), Content::new(2, 700 * KIB));
    for name in ["deleted", "from", "rewritten", "tagged"] {
        old.write(mount.path(name));
    }
    mount.remount();
    fs::remove_file(mount.path("deleted")).unwrap();
    fs::create_dir(mount.path("directory")).unwrap();
    fs::rename(mount.path("from"), mount.path("directory/to")).unwrap();
    new.write(mount.path("rewritten"));
    new.write(mount.path("created"));
    files::chmod(mount.path("tagged"), 0o640);
    sys::set_xattr(mount.path("tagged"), "user.colour", "teal").unwrap();
    // One more second is for a loaded machine. Nothing may touch the mount meanwhile, lest it prompt the daemon.
    thread::sleep(Duration::from_secs(6));
    mount.crash();

    assert_eq!(files::names(mount.root()), ["created", "directory", "rewritten", "tagged"]);
    old.assert_at(mount.path("directory/to"));
    new.assert_at(mount.path("rewritten"));
    new.assert_at(mount.path("created"));
    assert_eq!(files::mode(mount.path("tagged")), 0o640);
    assert_eq!(sys::get_xattr(mount.path("tagged"), "user.colour").unwrap(), b"teal");
}

/// Apache takes a known inode number for a known file, even if that file never became durable.
fn inode_numbers_are_not_reused_after_a_crash(index: Index) {
    let mut mount = Mount::new(index);
    let mut seen = HashMap::new();
    for serial in 0..60 {
        let path = mount.path(serial.to_string());
        if serial % 2 == 0 { fs::create_dir(&path) } else { fs::write(&path, "lost") }.unwrap();
        assert_eq!(seen.insert(files::inode(&path), serial), None);
        if serial % 20 == 19 {
            mount.crash();
        }
    }
}

fn kills_amid_writes_lose_nothing_acknowledged(index: Index) {
    kill_amid_writes(index, 30, !index.may_collide());
}

fn kills_amid_evictions_leave_whole_files(index: Index) {
    kill_amid_writes(index, 1000, false);
}

/// Each of two writers has its own `names / 2` names. A file's seed is its version times `names`, plus its name.
fn kill_amid_writes(index: Index, names: u64, everything_fits: bool) {
    let mut mount = Mount::new(index);
    let (root, version) = (mount.root(), AtomicU64::new(0));
    let mut acknowledged = HashMap::new();
    for writes in [20, 250, 60, 150] {
        let goal = version.load(Ordering::Relaxed) + writes;
        thread::scope(|scope| {
            let (root, version) = (&root, &version);
            let writers = [0, 1].map(|writer| scope.spawn(move || write_until_killed(root, writer, names, version)));
            let has_stopped = || writers.iter().any(|writer| writer.is_finished());
            eventually("the writers get on", || version.load(Ordering::Relaxed) >= goal || has_stopped());
            mount.kill();
            writers.into_iter().for_each(|writer| acknowledged.extend(writer.join().unwrap()));
        });
        mount.start();
        for name in 0..names {
            let found = match fs::read(root.join(name.to_string())) {
                Ok(bytes) => Some(Content::identify(&bytes).unwrap_or_else(|| panic!("{name} is not whole")).seed),
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                Err(error) => panic!("reading {name}: {error}"),
            };
            let least = acknowledged.get(&name).copied();
            assert!(found.is_none_or(|seed| seed % names == name), "{name} has another file's bytes");
            assert!(found >= least || (found.is_none() && !everything_fits), "{name}: {found:?} after {least:?}");
        }
    }
    assert!(!acknowledged.is_empty());
}

/// Half of the names are replaced by a rename, and half are rewritten in place.
/// Returns the last seed that `fsync` acknowledged for each name.
fn write_until_killed(root: &Path, writer: u64, names: u64, version: &AtomicU64) -> HashMap<u64, u64> {
    let mut random = fastrand::Rng::with_seed(version.load(Ordering::Relaxed) * 2 + writer);
    let mut acknowledged = HashMap::new();
    let mut write_one = || -> io::Result<()> {
        let name = random.u64(..names / 2) * 2 + writer;
        let seed = version.fetch_add(1, Ordering::Relaxed) * names + name;
        let len = if random.u8(..3) == 0 { random.u64(16..4 * KIB) } else { random.u64(16..400 * KIB) };
        let path = root.join(name.to_string());
        let first_path = if name % 4 < 2 { root.join(format!("temporary{writer}")) } else { path.clone() };
        let file = Content::new(seed, len).try_write(&first_path)?;
        fs::rename(first_path, path)?;
        if random.u8(..4) == 0 {
            file.sync_all()?;
            acknowledged.insert(name, seed);
        }
        Ok(())
    };
    let error = std::iter::repeat_with(&mut write_one).find_map(Result::err).unwrap();
    // A request that the daemon was just reading when it died gets `EIO`.
    let is_dead = || fs::read_dir(root).is_err_and(|error| is_cut_off(&error));
    assert!(is_cut_off(&error) || error.raw_os_error() == Some(libc::EIO) && is_dead(), "writing: {error}");
    acknowledged
}

fn is_cut_off(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::ConnectionAborted)
}
