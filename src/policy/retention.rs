//! Which objects stay when the log comes round.

use serde::{Deserialize, Serialize};

/// The log is two queues of segments.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Queue {
    /// New objects. Most are never read again, and leave from here without displacing anything that is.
    #[default]
    Probation = 0,
    Main = 1,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Retention {
    /// S3-FIFO: a short probation, a main queue that keeps what is used, and a memory of recent evictions.
    #[default]
    S3Fifo,
}

impl Retention {
    /// The queue to reclaim from, given the bytes in each.
    pub(crate) fn victim_queue(self, probation_bytes: u64, main_bytes: u64) -> Queue {
        if probation_bytes * 9 >= main_bytes { Queue::Probation } else { Queue::Main }
    }

    /// The uses with which an object at the end of `queue` is copied to the main queue, or `None` to evict it.
    pub(crate) fn reprieve(self, queue: Queue, uses: u8) -> Option<u8> {
        uses.checked_sub(1).map(|left| if queue == Queue::Probation { 0 } else { left })
    }
}
