//! Prefetch for readers that skip blocks, and one pass over the disk for viewers who follow each other.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::support::sys::set_xattr;
use crate::support::{Content, Index, KIB, MIB, Mount, Options, assert_same_bytes, eventually, files};

const BLOCK: u64 = 64 * KIB;

/// With nothing of the files in RAM.
fn mount_with(films: &[Content], memory: &str) -> Mount {
    let mut mount = Options::new(Index::Log).size(128 * MIB).args(["--memory", memory]).mount();
    films.iter().for_each(|film| _ = film.write(mount.path(film.seed.to_string())));
    mount.remount();
    mount
}

fn open(mount: &Mount, film: Content) -> File {
    files::open_rw(mount.path(film.seed.to_string()))
}

/// The daemon sees each read as it is made.
fn open_exactly(mount: &Mount, film: Content) -> File {
    let file = open(mount, film);
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
    file
}

#[track_caller]
fn check(file: &File, film: Content, offset: u64, len: u64) {
    let mut bytes = vec![0; len.min(film.len - offset) as usize];
    file.read_exact_at(&mut bytes, offset).unwrap();
    assert_same_bytes(&bytes, &film.slice(offset..offset + bytes.len() as u64), offset);
}

/// Reads six of the twelve blocks that lie a stride apart, and waits for the rest to be prefetched.
fn start_striding(mount: &Mount, file: &File, film: Content) {
    let before = mount.stats().prefetched_blocks;
    for nth in 0..6 {
        check(file, film, (1 + 4 * nth) * BLOCK, BLOCK);
        eventually("the window is fetched", || {
            mount.stats().prefetched_blocks - before >= [0, 0, 0, 2, 5, 8][nth as usize]
        });
    }
}

#[test]
fn a_strided_reader_waits_for_the_disk_far_less_often() {
    let film = Content::new(1, 16 * MIB);
    let mut mount = mount_with(&[film], "64M");
    let [on, off] = ["default", "0"].map(|depth| {
        mount.control(&format!("set prefetch-depth {depth}")).unwrap();
        mount.remount();
        let file = open(&mount, film);
        for nth in 0..50 {
            check(&file, film, (1 + 5 * nth) * BLOCK, BLOCK);
            // In place of the time that a real reader spends on its block.
            let due = [0, 0, 0, 2, 5].get(nth as usize).copied().unwrap_or((nth + 5).min(47));
            eventually("the window is fetched", || depth == "0" || mount.stats().prefetched_blocks >= due);
        }
        mount.stats()
    });
    assert!(off.read_waits >= 50 && off.prefetched_blocks == 0, "{off:?}");
    assert!(on.read_waits <= off.read_waits / 2 && on.prefetched_blocks <= 50, "{on:?}");
}

#[test]
fn sequential_and_random_readers_cause_no_prefetch() {
    let film = Content::new(1, 16 * MIB);
    let mount = mount_with(&[film], "64M");
    set_xattr(mount.path("1"), "user.cache.bitrate", "4M").unwrap();
    mount.sync();
    film.assert_in(&open(&mount, film));
    let stats = mount.stats();
    assert_eq!((stats.prefetched_blocks, stats.block_bytes), (0, 0));
    let (file, mut rng) = (open_exactly(&mount, film), fastrand::Rng::with_seed(1));
    files::drop_pages(&file);
    (0..200).for_each(|_| check(&file, film, rng.u64(..film.len), 4 * KIB));
    assert!(mount.stats().prefetched_blocks < 10);
}

#[test]
fn prefetched_blocks_never_outlive_their_bytes() {
    let (old, new) = (Content::new(1, 46 * BLOCK - 5), Content::new(2, 46 * BLOCK - 5));
    let changes: [fn(&File, &mut Vec<u8>, Content); 3] = [
        |file, bytes, new| {
            *bytes = new.bytes();
            file.write_all_at(bytes, 0).unwrap();
        },
        |file, bytes, _| {
            for at in [25 * BLOCK, 30 * BLOCK - 1, 45 * BLOCK + 9] {
                bytes[at as usize] ^= 1;
                file.write_all_at(&[bytes[at as usize]], at).unwrap();
            }
        },
        |file, bytes, _| {
            bytes[29 * BLOCK as usize + 7..].fill(0);
            [29 * BLOCK + 7, bytes.len() as u64].into_iter().for_each(|len| file.set_len(len).unwrap());
        },
    ];
    let mut mount = mount_with(&[], "64M");
    for change in changes {
        old.write(mount.path("1"));
        mount.remount();
        let (file, mut bytes) = (open_exactly(&mount, old), old.bytes());
        start_striding(&mount, &file, old);
        change(&file, &mut bytes, new);
        file.sync_all().unwrap();
        files::drop_pages(&file);
        for offset in (25..46).step_by(4).map(|number| number * BLOCK) {
            let wanted = &bytes[offset as usize..bytes.len().min((offset + BLOCK) as usize)];
            let mut found = vec![0; wanted.len()];
            file.read_exact_at(&mut found, offset).unwrap();
            assert_same_bytes(&found, wanted, offset);
        }
    }
}

/// Four viewers of each film, a MiB apart, with a page cache that holds nothing. Their reads straddle blocks.
fn watch(mount: &Mount, films: &[Content]) -> (u64, u64) {
    const STEP: u64 = 252 * KIB;
    let files: Vec<_> = films.iter().map(|&film| open_exactly(mount, film)).collect();
    let (before, mut runs) = (mount.stats().store_read_bytes, 0);
    for step in 0..films[0].len.div_ceil(STEP) + 12 {
        for (file, &film) in files.iter().zip(films) {
            for offset in
                (0..4).filter_map(|viewer| Some(step.checked_sub(4 * viewer)? * STEP)).filter(|&at| at < film.len)
            {
                check(file, film, offset, STEP);
                files::drop_pages(file);
            }
        }
        runs = runs.max(mount.stats().stream_runs);
    }
    (mount.stats().store_read_bytes - before, runs)
}

#[test]
fn viewers_who_follow_each_other_share_a_pass_over_the_disk() {
    let films = [1, 2].map(|seed| Content::new(seed, 12 * MIB + 3));
    let mount = mount_with(&films, "48M");
    let (alone_bytes, _) = watch(&mount, &films);
    for name in ["1", "2"] {
        set_xattr(mount.path(name), "user.cache.bitrate", "400k").unwrap();
    }
    mount.sync();
    let (shared_bytes, runs) = watch(&mount, &films);
    assert!(alone_bytes >= 8 * films[0].len && shared_bytes <= alone_bytes / 2, "{shared_bytes} of {alone_bytes}");
    assert_eq!(runs, 2);
    eventually("the tier has its room back", || mount.stats().block_bytes == 0);
}

#[test]
fn a_small_film_that_is_watched_again_is_kept_whole() {
    let film = Content::new(1, 2 * MIB + 3);
    let mount = mount_with(&[film], "64M");
    set_xattr(mount.path("1"), "user.cache.bitrate", "128k").unwrap();
    mount.sync();
    let file = open_exactly(&mount, film);
    for _ in 0..3 {
        (0..film.len).step_by(BLOCK as usize).for_each(|offset| check(&file, film, offset, BLOCK));
        files::drop_pages(&file);
    }
    let stats = mount.stats();
    assert!(stats.stream_whole_files == 1 && stats.block_hits >= 30, "{stats:?}");
}
