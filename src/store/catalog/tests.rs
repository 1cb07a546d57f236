//! Property tests of pages, and of the whole catalog against a map.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::page::{HEADER_BYTES, MAX_SHARED_BYTES, Page, Rows};
use super::*;
use crate::simulation::fuzz::{blank_disks, config, mutation};
use crate::store::checksum::ChecksumSalt;
use crate::store::read_cache::ReadCache;

/// So small that pages are read again and again.
const CACHE_BYTES: usize = 32 << 10;

#[derive(Debug, Clone)]
enum Step {
    /// Sets or deletes the keys of a range, with values of this length.
    Set(u16, u16, Option<usize>),
    Commit {
        checkpoint: bool,
    },
    Merge,
    Crash,
}

fn step() -> impl Strategy<Value = Step> {
    let len_bytes = prop_oneof![9 => 0..40_usize, 1 => 0..6000_usize];
    prop_oneof![
        5 => (0..600_u16, 1..60_u16, proptest::option::weighted(0.7, len_bytes)).prop_map(|(first, count, len)| Step::Set(first, count, len)),
        3 => any::<bool>().prop_map(|checkpoint| Step::Commit { checkpoint }),
        1 => Just(Step::Merge),
        1 => Just(Step::Crash),
    ]
}

/// One list has filters and the other has long keys with much in common.
fn key(number: u16) -> Row {
    match number % 8 {
        0 => List::Url.row().bytes(&[b'u'; MAX_SHARED_BYTES + 9]).number(number.into()),
        _ => List::Owner.row().number(number.into()),
    }
}

struct Subject {
    disks: Arc<Disks>,
    journal: Journal,
    catalog: Catalog,
    generation: u64,
}

impl Subject {
    /// Hands out the segments that no run has.
    fn pairs(&self) -> impl FnMut() -> Result<[SegmentId; 2]> + use<> {
        let mut free: Vec<_> = (0..self.disks.layout.segment_count()).map(SegmentId).collect();
        free.retain(|&id| self.catalog.runs.iter().flat_map(|run| run.segments()).all(|used| used != id));
        move || Ok([(); 2].map(|()| free.pop().expect("a free segment")))
    }

    fn commit(&mut self, checkpoint: bool) {
        self.generation += 1;
        self.catalog.put(&List::Totals.row(), &self.generation);
        match self.journal.take(&mut self.catalog, checkpoint, || Generation(self.generation)) {
            Changes::Frame(frame) => self.journal.append(&frame).unwrap(),
            Changes::Run(mut flush) => {
                flush.write(self.pairs()).unwrap();
                self.journal.end_flush(&mut self.catalog, *flush);
                self.journal.checkpoint(&self.catalog.runs, Generation(self.generation), true).unwrap();
            }
        }
    }

    fn merge(&mut self, count: usize) {
        self.generation += 1;
        let (mut merge, mut pairs) = (self.catalog.begin_merge(count, Generation(self.generation)), self.pairs());
        while !merge.step(&mut pairs).unwrap() {}
        self.catalog.end_merge(merge);
        self.journal.checkpoint(&self.catalog.runs, Generation(self.generation), false).unwrap();
    }

    fn check(&mut self, map: &BTreeMap<Row, Vec<u8>>, from: u16) {
        let reader = &mut Reader::new(Arc::clone(&self.disks), ReadCache::new(0).unwrap());
        for row in (from..from + 40).map(key) {
            assert_eq!(self.catalog.get::<Vec<u8>>(reader, &row).unwrap().as_ref(), map.get(&row));
        }
        for (list, from) in [(List::Owner.row(), key(from | 1)), (List::Url.row(), List::Url.row())] {
            let found = self.catalog.scan::<Vec<u8>>(reader, (&list, &from), 100, super::decode).unwrap();
            let expected = map.range(from..).take_while(|(row, _)| row.starts_with(&list)).take(100);
            assert!(found.iter().map(|(row, value)| (row, value)).eq(expected));
        }
    }
}

proptest! {
    #![proptest_config(config(30))]

    #[test]
    fn the_catalog_is_a_map(steps in vec((step(), 0..600_u16), 1..40)) {
        let disks = blank_disks();
        let (journal, catalog) = Journal::create(&disks, CACHE_BYTES).unwrap();
        let mut subject = Subject { disks, journal, catalog, generation: 0 };
        subject.commit(true);
        let (mut map, mut durable) = (BTreeMap::new(), BTreeMap::new());
        for (step, number) in steps {
            match step {
                Step::Set(first, count, len_bytes) => for row in (first..first + count).map(key) {
                    let value = len_bytes.map(|len_bytes| vec![number as u8; len_bytes]);
                    subject.catalog.set(&row, value.as_ref().map(encode).as_deref());
                    _ = match value {
                        Some(value) => map.insert(row, value),
                        None => map.remove(&row),
                    };
                },
                Step::Commit { checkpoint } => {
                    subject.commit(checkpoint);
                    durable = map.clone();
                }
                Step::Merge if subject.catalog.runs.is_empty() => {}
                Step::Merge => subject.merge(1 + usize::from(number) % subject.catalog.runs.len()),
                Step::Crash => {
                    (subject.journal, subject.catalog, _) = Journal::recover(&subject.disks, CACHE_BYTES).unwrap();
                    map = durable.clone();
                }
            }
            if subject.catalog.runs.len() > 8 {
                subject.merge(8);
            }
            subject.check(&map, number);
        }
    }
}

proptest! {
    #![proptest_config(config(1000))]

    #[test]
    fn pages_read_back_and_no_contents_make_one_huge(
        items in vec((vec(0..3_u8, 1..6), proptest::option::of(vec(any::<u8>(), 0..6))), 0..8),
        mutation in mutation(),
    ) {
        let mut rows = Rows::default();
        let items = || items.iter().map(|(key, value)| (&key[..], value.as_deref()));
        items().for_each(|item| rows.push(item));
        assert!(Page::decode(&rows.to_page(ChecksumSalt::OPEN), ChecksumSalt::OPEN).unwrap().items().eq(items()));
        rows.bytes = mutation.apply(&rows.bytes);
        let Some(page) = Page::decode(&rows.to_page(ChecksumSalt::OPEN), ChecksumSalt::OPEN) else { return Ok(()) };
        assert!(page.ram_bytes() <= (HEADER_BYTES + rows.bytes.len()) * MAX_SHARED_BYTES);
        assert!(page.seek(&[1]) <= page.items().count() && page.items().all(|(key, _)| !key.is_empty()));
    }
}

#[test]
fn a_page_cannot_repeat_a_huge_key() {
    let mut rows = Rows::default();
    rows.push((&[1; 100_000], None));
    rows.bytes.extend(encode(&(100_000_usize, &[0_u8; 0][..], None::<u8>)).repeat(100));
    assert!(Page::decode(&rows.to_page(ChecksumSalt::OPEN), ChecksumSalt::OPEN).is_none());
}
