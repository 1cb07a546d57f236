//! Which objects stay when the log comes round.

use serde::{Deserialize, Serialize};

/// The log is three queues of segments.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Queue {
    /// New objects. Most are never read again, and leave from here without displacing anything that is.
    #[default]
    Probation = 0,
    Main = 1,
    /// Objects of low priority, which leave before all others.
    Low = 2,
}

impl Queue {
    pub(crate) const COUNT: usize = 3;
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Retention {
    /// A short probation, a main queue that keeps what is used, and a memory of recent evictions
    #[default]
    #[value(name = "s3-fifo", alias = "s3fifo")]
    S3Fifo,
    /// The oldest goes, used or not; nothing is written twice
    Fifo,
    /// The least used of a set goes, and what was used since the log last came round stays
    Lru,
    /// What gains most from the space and the bandwidth that it takes stays; see --objective
    Resource,
}

impl Retention {
    /// The queue to reclaim from, given the bytes in each. `None` for whichever has the oldest segment.
    pub(crate) fn victim_queue(self, [probation_bytes, main_bytes, low_bytes]: [u64; Queue::COUNT]) -> Option<Queue> {
        match self {
            // Even a low priority leaves an object time for a first hit.
            _ if low_bytes * 49 >= probation_bytes + main_bytes => Some(Queue::Low),
            Self::S3Fifo | Self::Resource if probation_bytes * 9 >= main_bytes => Some(Queue::Probation),
            Self::S3Fifo | Self::Resource => Some(Queue::Main),
            Self::Fifo | Self::Lru => None,
        }
    }

    /// Whether a hit makes any difference.
    pub(crate) fn counts_uses(self) -> bool {
        self != Self::Fifo
    }

    /// Whether an object that is evicted from `queue` skips probation if it comes back soon.
    pub(crate) fn leaves_ghost(self, queue: Queue) -> bool {
        self == Self::Resource && queue != Queue::Low || self == Self::S3Fifo && queue == Queue::Probation
    }

    /// The uses with which an object at the end of `queue` is copied to the main queue, or `None` to evict it.
    /// `Resource` asks its `ResourcePolicy` instead.
    pub(crate) fn second_chance(self, queue: Queue, uses: u8) -> Option<u8> {
        uses.checked_sub(1).map(|left| if self == Self::S3Fifo && queue == Queue::Main { left } else { 0 })
    }
}
