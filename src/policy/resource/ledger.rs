//! The bandwidth that continuous media have reserved.
//!
//! Nobody says when a stream ends, so each is taken to last as long as its file plays.

use std::collections::VecDeque;

use super::Media;

/// The most streams, and the most refused files, that are remembered. The oldest make way.
const MAX_REMEMBERED: usize = 1024;

pub(super) struct Stream {
    pub file: u64,
    pub media: Media,
    /// The reciprocal of its file's time to reaccess.
    pub uses_per_generation: f64,
    pub is_writer: bool,
    pub end_secs: f64,
}

pub(super) struct Ledger {
    limit_bytes_per_sec: f64,
    /// At most one for each file: the kernel hides all readers but the first.
    pub active: VecDeque<Stream>,
    refused: VecDeque<u64>,
}

fn push<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_REMEMBERED {
        queue.pop_front();
    }
    queue.push_back(item);
}

impl Ledger {
    pub(super) fn new(limit_bytes_per_sec: f64) -> Self {
        Self { limit_bytes_per_sec, active: VecDeque::new(), refused: VecDeque::new() }
    }

    pub(super) fn free_bytes_per_sec(&self, now_secs: f64) -> f64 {
        let playing = self.active.iter().filter(|stream| stream.end_secs > now_secs);
        self.limit_bytes_per_sec - playing.map(|stream| stream.media.bytes_per_sec).sum::<f64>()
    }

    /// Drops what is known of `file`, and the streams that have ended.
    pub(super) fn forget(&mut self, file: u64, now_secs: f64) {
        self.active.retain(|stream| stream.file != file && stream.end_secs > now_secs);
        self.refused.retain(|&refused| refused != file);
    }

    pub(super) fn start(&mut self, stream: Stream) {
        push(&mut self.active, stream);
    }

    pub(super) fn refuse(&mut self, file: u64) {
        self.active.retain(|stream| stream.file != file);
        push(&mut self.refused, file);
    }

    pub(super) fn is_refused(&self, file: u64) -> bool {
        self.refused.contains(&file)
    }
}
