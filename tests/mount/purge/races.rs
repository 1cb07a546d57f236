//! Once a control write returns, no later open sees the old file, whatever else goes on.

use std::fs;
use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use crate::support::{Content, Index, KIB, Mount, Options, each_placement};

each_placement!(no_open_after_a_purge_sees_the_old_file);

const NAMES: u64 = 8;
const ROUNDS: u64 = 60;

/// Each file's seed is the round in which it was written.
fn race(mount: &Mount) {
    fs::create_dir(mount.path("d")).unwrap();
    mount.label("d", "depends", "tag").unwrap();
    mount.order("link above tag");
    let (purged, path) = (AtomicU64::new(0), |nth: u64| mount.path(format!("d/{}", nth % NAMES)));
    let check = |nth: u64| {
        let purged = purged.load(SeqCst);
        match fs::read(path(nth)) {
            Ok(bytes) => assert!(Content::identify(&bytes).expect("mixed bytes").seed > purged, "a purged file"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound),
        }
    };
    // Creations, renames and listings take the locks that the kernel needs to drop a name.
    let disturb = |nth: u64| {
        Content::new(nth, KIB).write(mount.path("d/new"));
        if let Err(error) = fs::rename(mount.path("d/new"), mount.path(format!("d/other{}", nth % NAMES))) {
            assert_eq!(error.kind(), ErrorKind::NotFound);
        }
        fs::read_dir(mount.path("d")).unwrap().for_each(|entry| drop(entry.unwrap()));
    };
    thread::scope(|scope| {
        let purger = scope.spawn(|| {
            for round in 1..=ROUNDS {
                for nth in 0..NAMES {
                    Content::new(round, 5 * KIB).write(mount.path("d/next"));
                    fs::rename(mount.path("d/next"), path(nth)).unwrap();
                }
                if round % 3 == 0 {
                    mount.sync();
                }
                (0..NAMES).for_each(check);
                mount.order(["changed tag", "purge /d", "changed above", "clear"][round as usize % 4]);
                purged.store(round, SeqCst);
                (0..NAMES).for_each(check);
            }
        });
        let running = std::sync::Arc::new(purger);
        for work in [&check as &(dyn Fn(u64) + Sync), &check, &disturb] {
            let purger = std::sync::Arc::clone(&running);
            scope.spawn(move || (0..).take_while(|_| !purger.is_finished()).for_each(work));
        }
    });
}

fn no_open_after_a_purge_sees_the_old_file(index: Index) {
    race(&Mount::new(index));
}

#[test]
fn nor_on_a_kernel_that_cannot_prune() {
    race(&Options::new(Index::Log).without_prune().mount());
}

/// A line in two writes has the kernel drop the name `control`, for which it needs the lock that a lookup of `stats` holds.
#[test]
fn many_commands_and_reports_do_not_wait_for_each_other() {
    let mount = Mount::new(Index::Log);
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                for _ in 0..40 {
                    let mut control = fs::File::options().append(true).open(mount.path(".hashcache/control")).unwrap();
                    control.write_all(b"clear\nchanged ").and_then(|()| control.write_all(b"tag\n")).unwrap();
                }
            });
            scope.spawn(|| (0..40).for_each(|_| assert_eq!(mount.stats().objects, 0)));
        }
    });
}
