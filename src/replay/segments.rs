//! A model of the log: how full each segment is, and whose records it has.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Id;
use crate::policy::Queue;

/// A record, or all the chunks of one object in one segment.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub generation: u64,
    pub len_bytes: u64,
}

#[derive(Default)]
pub(super) struct Segment {
    pub queue: Queue,
    pub owners: Vec<Id>,
    filled_bytes: u64,
    live_bytes: u64,
}

#[derive(Default)]
pub(super) struct Segments {
    segment_bytes: u64,
    /// The segments by generation. One that is closed and holds nothing is free, and not here.
    pub used: HashMap<u64, Segment>,
    open: [Option<u64>; Queue::COUNT],
    /// The generations of the closed ones.
    pub queues: [BTreeSet<u64>; Queue::COUNT],
    pub queue_bytes: [u64; Queue::COUNT],
    /// The live bytes and the generations of the closed ones.
    pub by_fullness: BTreeSet<(u64, u64)>,
    pub next_generation: u64,
    pub stored_bytes: u64,
    pub consumed_bytes: u64,
}

impl Segments {
    pub(super) fn new(segment_bytes: u64) -> Self {
        Self { segment_bytes, ..Self::default() }
    }

    /// Appends as much of `most_bytes` as the segment takes. If that is under `least_bytes`, it begins another.
    pub(super) fn append(&mut self, queue: Queue, owner: Id, least_bytes: u64, most_bytes: u64) -> Piece {
        let open = self.open[queue as usize]
            .filter(|generation| self.used[generation].filled_bytes + least_bytes <= self.segment_bytes);
        let generation = open.unwrap_or_else(|| self.begin(queue));
        let segment = self.used.entry(generation).or_insert_with(|| Segment { queue, ..Segment::default() });
        let len_bytes = most_bytes.min(self.segment_bytes - segment.filled_bytes);
        segment.filled_bytes += len_bytes;
        segment.live_bytes += len_bytes;
        if segment.owners.last() != Some(&owner) {
            segment.owners.push(owner);
        }
        self.stored_bytes += len_bytes;
        self.consumed_bytes += len_bytes;
        Piece { generation, len_bytes }
    }

    fn begin(&mut self, queue: Queue) -> u64 {
        if let Some(generation) = self.open[queue as usize].replace(self.next_generation) {
            self.consumed_bytes += self.segment_bytes - self.used[&generation].filled_bytes;
            self.enlist(generation);
        }
        self.next_generation += 1;
        self.next_generation - 1
    }

    fn enlist(&mut self, generation: u64) {
        let Segment { queue, live_bytes, .. } = self.used[&generation];
        if live_bytes == 0 {
            self.used.remove(&generation);
            self.queues[queue as usize].remove(&generation);
        } else {
            self.queues[queue as usize].insert(generation);
            self.queue_bytes[queue as usize] += live_bytes;
            self.by_fullness.insert((live_bytes, generation));
        }
    }

    pub(super) fn release(&mut self, Piece { generation, len_bytes }: Piece) {
        let segment = self.used.get_mut(&generation).expect("a live piece has a segment");
        let before_bytes = segment.live_bytes;
        segment.live_bytes -= len_bytes;
        self.stored_bytes -= len_bytes;
        if self.by_fullness.remove(&(before_bytes, generation)) {
            self.queue_bytes[segment.queue as usize] -= before_bytes;
            self.enlist(generation);
        }
    }
}
