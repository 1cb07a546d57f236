//! Large files on a slow disk: viewers who follow each other, and readers that skip blocks. The figures are counts.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::report::{AtMost, Figure};
use crate::support::{Bench, Cgroups, MIB, Shape, Store};

const KIB: u64 = 1 << 10;
const FILMS: u64 = 3;
const FILM_BYTES: u64 = 320 * MIB;
const IOS_PER_SECOND: u64 = 400;

/// For the viewers, the page cache and the daemon together. The viewers span 240 MiB.
const LIMIT_BYTES: u64 = 224 * MIB;
/// A ceiling, of which only the memory tier is used here.
const DAEMON_BYTES: u64 = 1040 * MIB;
const VIEWERS: u64 = 6;
const GAP_BYTES: u64 = 16 * MIB;
const PLAYED_BYTES_PER_SECOND: u64 = 8 * MIB;
const STEP_BYTES: u64 = 256 * KIB;

/// What a strided reader spends on a block.
const THINKING: Duration = Duration::from_millis(40);
const BLOCKS: u64 = 60;

/// Every page begins with its film and its offset.
fn mark(film: u64, offset: u64) -> [u8; 8] {
    ((film + 1) << 48 | offset).to_le_bytes()
}

fn filled(bench: &Bench, memory_bytes: u64) -> Result<Store<'_>> {
    let shape = Shape { memory_bytes: Some(memory_bytes), object_bytes: MIB, size_bytes: 2 * FILMS * FILM_BYTES };
    let mut store = Store::new(bench, shape, &[])?;
    store.mount.start()?;
    let mut bytes = vec![7; MIB as usize];
    for film in 0..FILMS {
        let mut file = File::create(store.mount.path(film.to_string()))?;
        for start in (0..FILM_BYTES).step_by(bytes.len()) {
            for (page, offset) in bytes.chunks_mut(4096).zip((start..).step_by(4096)) {
                page[..8].copy_from_slice(&mark(film, offset));
            }
            file.write_all(&bytes)?;
        }
    }
    Ok(store)
}

fn check(file: &File, film: u64, offset: u64, buffer: &mut [u8]) -> Result<()> {
    file.read_exact_at(buffer, offset)?;
    let mut pages = buffer.chunks(4096).zip((offset..).step_by(4096));
    ensure!(pages.all(|(page, offset)| page[..8] == mark(film, offset)), "film {film} has wrong bytes at {offset}");
    Ok(())
}

fn in_threads(count: u64, work: impl Fn(u64) -> Result<()> + Sync) -> Result<()> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|nth| scope.spawn(move || work(nth))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a reader does not panic"))
    })
}

/// The viewers keep step, so that a disk that falls behind slows them all and leaves the gaps as they are.
fn watch(store: &Store) -> Result<()> {
    let open = |nth: u64| File::open(store.mount.path((nth % FILMS).to_string()));
    let files = (0..FILMS * VIEWERS).map(open).collect::<Result<Vec<_>, _>>()?;
    let (started, mut buffer) = (Instant::now(), vec![0; STEP_BYTES as usize]);
    for played_bytes in (0..FILM_BYTES + (VIEWERS - 1) * GAP_BYTES).step_by(buffer.len()) {
        let due = Duration::from_secs_f64(played_bytes as f64 / PLAYED_BYTES_PER_SECOND as f64);
        thread::sleep(due.saturating_sub(started.elapsed()));
        for (nth, file) in (0..).zip(&files) {
            if let Some(offset) = played_bytes.checked_sub(nth / FILMS * GAP_BYTES).filter(|&at| at < FILM_BYTES) {
                check(file, nth % FILMS, offset, &mut buffer)?;
            }
        }
    }
    Ok(())
}

pub fn streams(bench: &Bench) -> Result<Vec<Figure>> {
    let (mut store, cgroups) = (filled(bench, DAEMON_BYTES)?, Cgroups::current(&bench.directory)?);
    let [[reads, plain_reads], [mib, plain_mib]] = bench.interleave([true, false], |&mut has_bitrate, _| {
        for path in (0..FILMS).map(|film| store.mount.path(film.to_string())) {
            xattr::set(&path, "user.cache.bitrate", (8 * PLAYED_BYTES_PER_SECOND).to_string().as_bytes())?;
            if !has_bitrate {
                xattr::remove(&path, "user.cache.bitrate")?;
            }
        }
        let limit = cgroups.limit_memory(LIMIT_BYTES)?;
        store.make_cold()?;
        limit.limit_io(&store.disk, IOS_PER_SECOND)?;
        let before = store.disk.traffic()?;
        watch(&store)?;
        let traffic = store.disk.traffic_since(before)?;
        store.mount.stop()?;
        drop(limit);
        store.mount.start()?;
        Ok([traffic.reads as f64, traffic.read_bytes as f64 / MIB as f64])
    })?;
    Ok(vec![
        Figure::new("device reads", &reads).beside("page cache alone", &plain_reads).ratio_target(AtMost(0.5)),
        Figure::new("MiB read", &mib).beside("page cache alone", &plain_mib).ratio_target(AtMost(0.5)),
    ])
}

/// A name; the bytes of a block and of each `read` of it; and the least and the most blocks from one to the next.
const PATTERNS: [(&str, u64, u64, [u64; 2]); 4] = [
    ("64 KiB of every 512", 64 * KIB, 64 * KIB, [8, 8]),
    ("512 KiB of every 2,560", 512 * KIB, 512 * KIB, [5, 5]),
    ("128 KiB of every 2,048, in reads of 32", 128 * KIB, 32 * KIB, [16, 16]),
    ("128 KiB, 3 to 5 blocks apart", 128 * KIB, 128 * KIB, [3, 5]),
];

pub fn strides(bench: &Bench) -> Result<Vec<Figure>> {
    let (mut store, cgroups) = (filled(bench, 64 * MIB)?, Cgroups::current(&bench.directory)?);
    let mut figures = Vec::new();
    for (name, block_bytes, read_bytes, [least, most]) in PATTERNS {
        let [[waits, plain_waits], [mib, plain_mib]] = bench.interleave(["default", "0"], |depth, run| {
            fs::write(store.mount.path(".hashcache/control"), format!("set prefetch-depth {depth}\n"))?;
            let limit = cgroups.limit_memory(LIMIT_BYTES)?;
            store.make_cold()?;
            limit.limit_io(&store.disk, IOS_PER_SECOND)?;
            let (before, root) = (store.disk.traffic()?, store.mount.root());
            in_threads(FILMS, |film| {
                let (file, mut rng) = (File::open(root.join(film.to_string()))?, fastrand::Rng::with_seed(run + film));
                let (mut start, mut buffer) = (0, vec![0; read_bytes as usize]);
                for _ in 0..BLOCKS {
                    start += rng.u64(least..=most) * block_bytes;
                    (start..start + block_bytes)
                        .step_by(buffer.len())
                        .try_for_each(|at| check(&file, film, at, &mut buffer))?;
                    thread::sleep(THINKING);
                }
                Ok(())
            })?;
            let counts = [
                store.mount.stat("read_waits")? as f64,
                store.disk.traffic_since(before)?.read_bytes as f64 / MIB as f64,
            ];
            store.mount.stop()?;
            drop(limit);
            store.mount.start()?;
            Ok(counts)
        })?;
        let waits = Figure::new(format!("{name}: waits"), &waits).beside("prefetch off", &plain_waits);
        figures.push(waits.ratio_target(AtMost(0.5)));
        figures.push(Figure::new(format!("{name}: MiB read"), &mib).beside("prefetch off", &plain_mib));
    }
    Ok(figures)
}
