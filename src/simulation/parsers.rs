//! Property tests of the parsers. What is on disk is tried with checksums that hold, so that parsing goes on past them.

use std::ops::ControlFlow;
use std::sync::LazyLock;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::disk::Machine;
use super::fuzz::{blank_disks, config, mutation, number};
use super::plan::{CALLER, NEW_FILE, Plan};
use super::scenarios::Bench;
use crate::control::RemovedCount;
use crate::control::command::Command;
use crate::control::words::quote;
use crate::engine::Task;
use crate::store::checksum::ChecksumSalt;
use crate::store::commit::Host;
use crate::store::device::{BLOCK_BYTES, Buffer};
use crate::store::disks::Disks;
use crate::store::ids::{Address, Generation, Ino, Key, SegmentId, Stamp};
use crate::store::layout::Layout;
use crate::store::log::walk::Walk;
use crate::store::meta::Meta;
use crate::store::record::{self, Extent, HEADER_BYTES, Head, MAX_CHUNK_BYTES};
use crate::store::superblock::{Roster, Seat, Superblock};
use crate::store::testing::List;
use crate::time::Time;
use crate::tree::CacheXattr;

const START: Address = Address { segment: SegmentId(0), generation: Generation(1), offset: 0 };
const NAMES: [&str; 3] = ["small", "large", "swap.state"];

/// For each index, a store with rows in most lists.
static STORES: LazyLock<Vec<Bench>> = LazyLock::new(|| Bench::all().inspect(furnish).collect());
static LAYOUT: LazyLock<Layout> = LazyLock::new(|| Plan::new(0, 1).layout);

fn furnish(bench: &Bench) {
    bench.engine.mutate(|tree| tree.make_directory(Ino::ROOT, b"directory", 0o755, CALLER)).unwrap();
    for (name, len_bytes) in NAMES.into_iter().zip([10, 50_000, 100]) {
        let ino = bench.write(name, &vec![1; len_bytes]);
        for (attribute, value) in [("ttl", "1h"), ("depends", "a,/source"), ("group", name)] {
            bench.set(ino, &format!("user.cache.{attribute}"), value);
        }
        bench.engine.maintain(|tree| tree.forget(ino, 1));
    }
    let commands = Command::parse_all(b"link b a\nchanged c\nset expiry-group-width 5", &LAYOUT).unwrap();
    bench.engine.execute(&commands, &RemovedCount::default()).unwrap();
}

/// A store that mounts must then work or fail, without a panic and without wrong bytes.
fn exercise(bench: &Bench, machine: std::sync::Arc<Machine>) {
    let Ok(bench) = bench.mount(machine) else { return };
    _ = bench.engine.read(|tree| tree.list(Key { parent: Ino::ROOT, hash: 0 }, 100));
    NAMES.into_iter().filter_map(|name| bench.read(name)).for_each(|body| assert!(body.iter().all(|&byte| byte == 1)));
    _ = bench.engine.mutate(|tree| tree.create(Ino::ROOT, b"swap.state.new", NEW_FILE, CALLER));
    _ = bench.engine.maintain(|tree| (tree.stats(), tree.usage()));
    _ = bench.engine.execute(&[Command::Changed(b"b".to_vec())], &RemovedCount::default());
    for _ in 0..4 {
        Task::all(1).for_each(|task| _ = bench.engine.step(task));
    }
}

#[test]
fn a_slot_with_a_tag_or_position_out_of_range_is_refused() {
    for store in STORES.iter() {
        let bench = store.after_power_cut(store.platters(), 0);
        let row = List::Slot.row().number(0);
        bench.engine.locked(|store| store.internals().0.catalog.put(&row, &(u16::MAX, u64::MAX, Generation(1))));
        bench.engine.commit().unwrap();
        assert!(bench.mount(Machine::new(bench.platters(), 0)).is_err_and(|error| error.errno() == libc::EIO));
    }
}

fn head() -> impl Strategy<Value = Head> {
    let extents = vec([number(), number(), number(), number(), number()], 0..3);
    (extents, number(), vec(any::<u8>(), 0..20)).prop_map(|(extents, size_bytes, name)| {
        let extent = |[offset, len, at, chunk, skip]: [u64; 5]| Extent {
            offset,
            len_bytes: len as u32,
            chunk: Address { offset: at as u32, ..START },
            chunk_bytes: chunk as u32,
            skip_bytes: skip as u32,
        };
        let (meta, extents) =
            (Meta::new(Ino::ROOT, &name, 0, (0, 0), Time::default()), extents.into_iter().map(extent));
        Head {
            ino: Ino(2),
            meta,
            size_bytes,
            extents: extents.collect(),
            cluster: None,
            checked: Stamp(0),
            reaccess: None,
        }
    })
}

fn head_record(salt: ChecksumSalt, encoded: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; HEADER_BYTES + encoded.len()];
    record::write_head(&mut bytes, salt, encoded, &[]);
    bytes
}

fn text(words: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![
        6 => select(words).prop_map(|word| word.as_bytes().to_vec()),
        1 => vec(any::<u8>(), 0..4),
        1 => number().prop_map(|number| number.to_string().into_bytes()),
    ];
    vec(piece, 0..6).prop_map(|pieces| pieces.concat())
}

const VERBS: &[&str] = &[
    "changed ",
    "link a ",
    "unlink /a ",
    "forget ",
    "purge ",
    "purge-url ",
    "clear",
    "sync",
    "",
    "set max-object-size ",
    "set expiry-group-width ",
    "set expiry-pass-limit ",
];
const WORDS: &[&str] = &[
    " ",
    "\n",
    "\"",
    "'",
    "\\x",
    "\\",
    "/",
    "..",
    ".",
    "a",
    "*",
    "#",
    "=",
    ",",
    "1",
    "0",
    "-",
    "d",
    "TiB",
    "e9",
    "\u{feff}",
    "high",
    "default",
    "2030-01-31T12:00:00",
    "Z",
    "+14:00",
];

proptest! {
    #![proptest_config(config(2000))]

    #[test]
    fn a_head_that_parses_has_extents_that_can_be_read(head in head(), mutation in proptest::option::of(mutation())) {
        let encoded = record::encode(&head);
        let bytes = head_record(ChecksumSalt::OPEN, &mutation.as_ref().map_or(encoded.clone(), |mutation| mutation.apply(&encoded)));
        let Some((parsed, inline)) = record::read_head(&bytes, ChecksumSalt::OPEN) else { return Ok(()) };
        assert!(inline.end == bytes.len() && (mutation.is_some() || parsed == head));
        for extent in record::slices(&parsed.extents, 0..u64::MAX) {
            assert!(extent.range().end <= parsed.size_bytes && extent.len_bytes <= MAX_CHUNK_BYTES);
            let last = extent.pieces().end - 1;
            assert!(extent.chunk.plus(extent.piece_range(last).end).offset > extent.chunk.offset);
            assert!(extent.within_piece(last).end <= extent.piece_range(last).len());
        }
    }

    #[test]
    fn a_changed_record_is_refused(head in head(), mutation in mutation()) {
        let bytes = head_record(ChecksumSalt::OPEN, &record::encode(&head));
        let changed = mutation.apply(&bytes);
        assert!(changed.starts_with(&bytes) || record::read_head(&changed, ChecksumSalt::OPEN).is_none());
    }

    #[test]
    fn a_superblock_that_parses_lays_out_within_its_files(mutation in mutation(), store in 0..6_usize) {
        let mut geometry = STORES[store].plan.layout.geometry.clone();
        geometry.disk_bytes.fill(32 << 20);
        let roster = Roster { replacements: 0, seats: vec![Seat::new(0, "store".as_ref()); geometry.disk_bytes.len()] };
        let superblock = Superblock { disk: 0, geometry, roster };
        let mut block = superblock.encode();
        assert_eq!(Superblock::decode(&block).as_ref(), Ok(&superblock));
        let changed = mutation.apply(&record::encode(&superblock));
        block[24..][..changed.len()].copy_from_slice(&changed);
        ChecksumSalt::OPEN.apply(&mut block[16..]);
        let Ok(parsed) = Superblock::decode(&block) else { return Ok(()) };
        let layout = Layout::new(parsed.geometry);
        assert!(layout.sets() > 0 && layout.max_extents() > 0 && layout.chunk_bytes() <= MAX_CHUNK_BYTES as usize);
        for (disk, &len_bytes) in layout.disks.iter().zip(&layout.geometry.disk_bytes) {
            let log_end = disk.log_offset + disk.segments.len() as u64 * u64::from(layout.segment_bytes());
            assert!(log_end <= disk.checkpoint_offsets[1]);
            assert!(disk.checkpoint_offsets[1] + layout.checkpoint_bytes + layout.journal_bytes < len_bytes);
        }
    }

    #[test]
    fn a_control_line_is_refused_in_one_line_or_has_one_spelling(verb in select(VERBS), rest in text(WORDS)) {
        match Command::parse_all(&[verb.as_bytes(), &rest].concat(), &LAYOUT) {
            Err(error) => assert!(error.errno() == libc::EINVAL && !error.to_string().contains('\n')),
            Ok(commands) => for command in commands {
                let line = match &command {
                    Command::Changed(id) => [b"changed ".to_vec(), quote(id)],
                    Command::Forget(id) => [b"forget ".to_vec(), quote(id)],
                    Command::Purge(path) => [b"purge ".to_vec(), quote(path)],
                    Command::PurgeUrl(url) => [b"purge-url ".to_vec(), quote(url)],
                    _ => continue,
                };
                assert_eq!(Command::parse_all(&line.concat(), &LAYOUT).unwrap(), [command]);
            },
        }
    }

    #[test]
    fn an_attribute_is_refused_without_effect_or_reads_back(xattr: Index, value in text(WORDS), is_directory: bool) {
        let (xattr, now) = (xattr.get(&CacheXattr::ALL).1, Time { secs: 1_800_000_000, nanos: 0 });
        let blank = Meta::new(Ino::ROOT, b"a", if is_directory { libc::S_IFDIR } else { libc::S_IFREG }, (0, 0), now);
        let (mut meta, mut copy) = (blank.clone(), blank.clone());
        match xattr.set(&mut meta, Some(&value), now) {
            Err(error) => assert!(error.errno() == libc::EINVAL && meta == blank),
            // A group is any bytes, of which the ends are trimmed each time.
            Ok(()) if xattr == CacheXattr::Group => assert!(!xattr.get(&meta, now).unwrap().is_empty()),
            Ok(()) => {
                let shown = xattr.get(&meta, now);
                xattr.set(&mut copy, shown.as_deref(), now).unwrap();
                assert_eq!(xattr.get(&copy, now), shown);
            }
        }
    }
}

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn a_walk_finds_nothing_but_the_records_that_were_written(
        len_bytes in 1..9000_usize,
        claimed_bytes in proptest::option::of(number()),
        noise in vec(any::<u8>(), 0..200),
    ) {
        let disks = blank_disks();
        let mut bytes = noise;
        bytes.resize(bytes.len().next_multiple_of(32), 0);
        let (start, address) = (bytes.len(), START.plus(bytes.len()));
        bytes.resize(start + record::chunk_record_bytes(len_bytes), 0);
        record::write_chunk(&mut bytes[start..], &disks, address, Ino(7), &vec![0xa1; len_bytes]);
        if let Some(claimed_bytes) = claimed_bytes.filter(|&bytes| bytes as u32 > 100) {
            bytes[start + 9..][..4].copy_from_slice(&(claimed_bytes as u32).to_le_bytes());
            disks.salt(address).apply(&mut bytes[start..][..HEADER_BYTES + 8]);
        }
        disks.write(disks.spot(START), &Buffer::padded(&bytes)).unwrap();
        let records = Walk::new(&disks, START, bytes.len() as u32, BLOCK_BYTES).flat_map(|(records, _)| records);
        assert_eq!(records.map(|record| record.owner()).collect::<Vec<_>>(), [Ino(7)]);
    }

    #[test]
    fn any_row_leaves_a_store_that_works_or_is_refused(store in 0..6_usize, row: Index, in_key: bool, mutation in mutation()) {
        use List::*;
        let bench = STORES[store].after_power_cut(STORES[store].platters(), 0);
        bench.engine.locked(|store| {
            let (catalog, mut rows) = (&mut store.internals().0.catalog, Vec::new());
            for list in [Segment, Slot, Staged, Directory, Unindexed, Entry, Owner, Group, Dependent, Expiry, Invalidation, Outbound, Inbound, Source, UnusedSourceCandidate, Tunables, Uses] {
                let keep = |key: &[u8], value: &[u8]| {
                    rows.push((key.to_vec(), value.to_vec()));
                    Ok(ControlFlow::Continue(()))
                };
                catalog.load_raw(list, keep).unwrap();
            }
            let (key, value) = row.get(&rows);
            match in_key {
                true => catalog.set(&[&key[..1], &mutation.apply(&key[1..])].concat(), Some(value)),
                false => catalog.set(key, Some(&mutation.apply(value))),
            }
        });
        bench.engine.commit().unwrap();
        exercise(&bench, Machine::new(bench.platters(), 0));
    }

    #[test]
    fn any_checkpoint_leaves_a_store_that_works_or_is_refused(store in 0..6_usize, mutation in mutation()) {
        let bench = STORES[store].after_power_cut(STORES[store].platters(), 0);
        let disks = Disks::new(&bench.machine.volume(&bench.plan.layout));
        let page = disks.read(disks.layout.checkpoint_spots()[0], BLOCK_BYTES);
        let (shared, key, value): (usize, &[u8], Option<&[u8]>) = postcard::from_bytes(&page[12..]).unwrap();
        let row = record::encode(&(shared, key, value.map(|value| mutation.apply(value))));
        let mut page = [&[0; 8][..], &(row.len() as u32).to_le_bytes(), &row].concat();
        disks.secret().salt(u64::MAX, 0).apply(&mut page);
        disks.layout.checkpoint_spots().into_iter().for_each(|spot| disks.write(spot, &Buffer::padded(&page)).unwrap());
        exercise(&bench, Machine::new(bench.platters(), 0));
    }
}
