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

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Retention {
    /// S3-FIFO: a short probation, a main queue that keeps what is used, and a memory of recent evictions.
    #[default]
    S3Fifo,
}

impl Retention {
    /// The queue to reclaim from, given the bytes in each.
    pub(crate) fn victim_queue(self, [probation_bytes, main_bytes, low_bytes]: [u64; Queue::COUNT]) -> Queue {
        // Even a low priority leaves an object time for a first hit.
        if low_bytes * 49 >= probation_bytes + main_bytes {
            Queue::Low
        } else if probation_bytes * 9 >= main_bytes {
            Queue::Probation
        } else {
            Queue::Main
        }
    }

    /// The uses with which an object at the end of `queue` is copied to the main queue, or `None` to evict it.
    pub(crate) fn reprieve(self, queue: Queue, uses: u8) -> Option<u8> {
        uses.checked_sub(1).map(|left| if queue == Queue::Main { left } else { 0 })
    }
}
