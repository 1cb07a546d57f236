//! What is read ahead of a sequential reader.

use super::Bench;
use crate::engine::Task;
use crate::simulation::plan::Plan;
use crate::store::checksum::Secret;
use crate::store::geometry::{Geometry, Shape};
use crate::store::ids::Ino;
use crate::store::layout::Layout;
use crate::tree::Reading;

const MIB: usize = 1 << 20;

/// Makes a store with a file of eight MiB, each of which is filled with its own number.
fn with_large_file() -> (Bench, Ino) {
    let shape = Shape { size_bytes: vec![4 << 30], object_bytes: Some(MIB as u64), sparse: true, ..Shape::default() };
    let layout = Layout::new(Geometry::new(&shape, 1, Secret([1; 16])).unwrap());
    let bench = Bench::of(Plan { layout, memory_bytes: 64 << 20, ..Plan::new(0, 1) });
    let ino = bench.write("large", &(0..8).flat_map(|nth| vec![nth; MIB]).collect::<Vec<_>>());
    bench.engine.fsync(ino).unwrap();
    (bench, ino)
}

/// Returns the byte that fills that MiB, and the reads of the disk for it and after it.
fn read(bench: &Bench, ino: Ino, nth: usize) -> (u8, [u64; 2]) {
    let reads = || bench.engine.maintain(|tree| tree.stats().store_reads);
    let (mut reading, before) = (Reading::new(ino, (nth * MIB) as u64, MIB, 1), reads());
    let (bytes, between) = (bench.engine.read(|tree| tree.serve(&mut reading)).unwrap(), reads());
    while bench.engine.step(Task::Prefetch(0)) {}
    assert!(bytes == vec![bytes[0]; MIB]);
    (bytes[0], [between - before, reads() - between])
}

#[test]
fn a_fast_reader_waits_only_for_its_first_two_requests_and_nothing_is_read_twice() {
    let (bench, ino) = with_large_file();
    let fast: Vec<_> = (0..8).map(|nth| read(&bench, ino, nth)).collect();
    assert!((0..).zip(&fast).all(|(nth, &(byte, [own, _]))| byte == nth && (own > 0) == (nth < 2)), "{fast:?}");
    let slowly = |nth| {
        bench.clock.shift(1000);
        read(&bench, ino, nth).1
    };
    let slow: Vec<_> = (0..8).map(slowly).collect();
    assert!(slow.iter().all(|&[_, read_ahead]| read_ahead == 0), "{slow:?}");
    assert_eq!(
        slow.as_flattened().iter().sum::<u64>(),
        fast.iter().flat_map(|(_, reads)| reads).sum::<u64>(),
        "{fast:?}"
    );
}

#[test]
fn what_was_read_ahead_does_not_outlive_a_rewrite() {
    let (bench, ino) = with_large_file();
    read(&bench, ino, 0);
    assert_ne!(read(&bench, ino, 1).1[1], 0);
    bench.engine.mutate(|tree| tree.write(ino, 2 * MIB as u64, &vec![9; MIB])).unwrap();
    bench.engine.fsync(ino).unwrap();
    assert_eq!(read(&bench, ino, 2).0, 9);
}
