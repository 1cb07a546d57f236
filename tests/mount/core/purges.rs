//! A purge holds from the moment that it returns, while readers keep the kernel's caches warm.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use super::SetOnDrop;
use crate::support::{Content, Index, KIB, Mount, eventually, files};

const NAMES: u64 = 8;
const ROUNDS: u64 = 12;
const READERS: usize = 3;
const PURGES: [&str; 3] = ["changed tag", "purge /d", "clear"];

/// The seed names both the round and the file. Some files fit in their heads and some do not.
fn content(round: u64, nth: u64) -> Content {
    Content::new(round * NAMES + nth, KIB + nth * 9 * KIB)
}

/// Returns whether the file is there. It must be whole, and from a round after `purged_round`.
fn read(mount: &Mount, nth: u64, purged_round: u64) -> bool {
    let bytes = match fs::read(mount.path(format!("d/{nth}"))) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == ErrorKind::NotFound => return false,
        Err(error) => panic!("reading file {nth}: {error}"),
    };
    let found = Content::identify(&bytes).unwrap_or_else(|| panic!("file {nth} has wrong bytes"));
    let round = found.seed / NAMES;
    assert_eq!(found, content(round, nth), "file {nth} has another's bytes");
    assert!(round > purged_round, "file {nth} of round {round} was opened after the purge of round {purged_round}");
    true
}

#[test]
fn readers_never_get_a_purged_file_or_wrong_bytes() {
    let mount = Mount::new(Index::Log);
    fs::create_dir(mount.path("d")).unwrap();
    mount.label("d", "depends", "tag").unwrap();
    let (purged_round, hits, is_over) = (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let keep_reading = || {
        for nth in (0..NAMES).cycle().take_while(|_| !is_over.load(SeqCst)) {
            hits.fetch_add(read(&mount, nth, purged_round.load(SeqCst)).into(), SeqCst);
            // A warm hit never sleeps, so the readers would otherwise keep the CPUs from the daemon.
            thread::yield_now();
        }
    };
    thread::scope(|scope| {
        let _end = SetOnDrop(&is_over);
        let readers = [(); READERS].map(|()| scope.spawn(keep_reading));
        for round in 1..=ROUNDS {
            for nth in 0..NAMES {
                content(round, nth).write(mount.path("d/next"));
                fs::rename(mount.path("d/next"), mount.path(format!("d/{nth}"))).unwrap();
            }
            // In every other round the purge meets stored files, and in the rest drafts.
            if round % 2 == 0 {
                mount.sync();
            }
            let goal = hits.load(SeqCst) + 2 * NAMES;
            let has_failed = || readers.iter().any(|reader| reader.is_finished());
            eventually("the readers find the files", || hits.load(SeqCst) >= goal || has_failed());
            let held = File::open(mount.path(format!("d/{}", round % NAMES))).unwrap();

            mount.order(PURGES[round as usize % PURGES.len()]);
            purged_round.store(round, SeqCst);
            assert!(!(0..NAMES).any(|nth| read(&mount, nth, round)));
            files::drop_pages(&held);
            content(round, round % NAMES).assert_in(&held);
        }
    });
    assert_eq!(mount.stats().damaged_objects, 0);
}
