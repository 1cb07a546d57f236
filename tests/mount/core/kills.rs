//! After `kill -9` the next mount works by itself, even if the daemon was having the kernel drop a name.
//!
//! Dropping a name waits for the directory's lock, which a writer holds while it waits for the daemon. A signal ends
//! neither wait.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{fs, thread};

use super::SetOnDrop;
use crate::support::{Content, Index, KIB, Mount, eventually, files, sys};

const KILLS: u64 = 6;
const WRITERS: u64 = 6;
/// Each writer goes round this many names.
const NAMES: u64 = 10;

#[test]
fn a_mount_follows_a_kill_under_writers_that_set_ttls() {
    kill_repeatedly(|file, _| sys::set_xattr(file, "user.cache.ttl", "1h").map_err(io::Error::from));
}

#[test]
fn a_mount_follows_a_kill_under_purges() {
    kill_repeatedly(|file, serial| match serial % WRITERS {
        0 => fs::write(file.with_file_name("../.hashcache/control"), "purge /d\n"),
        _ => Ok(()),
    });
}

/// Writers call `after_write` with each file that they have finished, and its serial number.
fn kill_repeatedly(after_write: fn(&Path, u64) -> io::Result<()>) {
    let mut mount = Mount::new(Index::Log);
    let directory = mount.path("d");
    fs::create_dir(&directory).unwrap();
    for kill in 0..KILLS {
        let (kept, purged) = (format!("kept{kill}"), format!("purged{kill}"));
        mount.put(&kept, &[]);
        mount.put(&purged, &[]);
        mount.sync();
        mount.order(&format!("purge /{purged}"));

        let (written, is_killed) = (AtomicU64::new(0), AtomicBool::new(false));
        let keep_writing = |writer: u64| {
            for serial in (writer..).step_by(WRITERS as usize).take_while(|_| !is_killed.load(SeqCst)) {
                let path = directory.join((serial % (WRITERS * NAMES)).to_string());
                match write(&path, serial).and_then(|()| after_write(&path, serial)) {
                    Ok(()) => _ = written.fetch_add(1, SeqCst),
                    // A purge may take the file at any step.
                    Err(error) => assert!(error.kind() == ErrorKind::NotFound || is_killed.load(SeqCst), "{error}"),
                }
            }
        };
        thread::scope(|scope| {
            let end = SetOnDrop(&is_killed);
            for writer in 0..WRITERS {
                scope.spawn(move || keep_writing(writer));
            }
            eventually("the writers are under way", || written.load(SeqCst) >= WRITERS * NAMES + 7 * kill);
            // The writers stop at their next file, so they are still busy when the signal arrives.
            mount.crash_without_waiting(|| drop(end));
        });

        mount.expect(&kept, &purged);
        for name in files::names(&directory).iter().filter(|name| !name.ends_with(".new")) {
            let found = Content::identify(&fs::read(directory.join(name)).unwrap());
            assert_eq!(found.map(|found| (found.seed % (WRITERS * NAMES)).to_string()).as_ref(), Some(name));
        }
    }
    mount.unmount();
    mount.assert_clean();
}

fn write(path: &Path, serial: u64) -> io::Result<()> {
    let temporary = path.with_extension("new");
    Content::new(serial, 4 * KIB).try_write(&temporary)?;
    fs::rename(temporary, path)
}
