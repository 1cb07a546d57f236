//! The goodness that a file must have to stay.
//!
//! Sorting all files would take RAM for each. Cleaning meets every one in turn, so a histogram of those that it met
//! lately serves instead.

const BINS_PER_DOUBLING: f64 = 8.0;
/// Goodness is at most 1, and the first bin takes all below 2⁻⁸⁰.
const BINS: usize = 640;
/// The share of the bytes met that is below the bar. Freeing a byte then copies at most two.
const EVICTED_SHARE: f64 = 1.0 / 3.0;
/// A new file must be better than this share, so that it is not copied once only to be evicted next time.
const ENTRY_SHARE: f64 = 0.6;
/// The bar moves this many times while the log goes round once.
const MOVES_PER_LAP: f64 = 256.0;

pub(super) struct Bar {
    bytes_by_bin: Vec<f64>,
    step_bytes: f64,
    met_bytes: f64,
    /// Until cleaning has met this many more bytes, the histogram says too little about the whole store.
    missing_bytes: f64,
    pub heights: Option<Heights>,
}

/// The goodness to exceed.
#[derive(Clone, Copy)]
pub(super) struct Heights {
    pub to_stay: f64,
    pub to_enter: f64,
}

impl Bar {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        let step_bytes = capacity_bytes as f64 / MOVES_PER_LAP;
        Self {
            bytes_by_bin: vec![0.0; BINS],
            step_bytes,
            met_bytes: 0.0,
            missing_bytes: capacity_bytes as f64 / 8.0,
            heights: None,
        }
    }

    pub(super) fn note(&mut self, goodness: f64, size_bytes: f64) {
        let bin = (BINS as f64 + goodness.log2() * BINS_PER_DOUBLING) as usize;
        self.bytes_by_bin[bin.min(BINS - 1)] += size_bytes;
        self.met_bytes += size_bytes;
        self.missing_bytes -= size_bytes;
        if self.met_bytes >= self.step_bytes && self.missing_bytes <= 0.0 {
            self.heights =
                Some(Heights { to_stay: self.quantile(EVICTED_SHARE), to_enter: self.quantile(ENTRY_SHARE) });
            let steps = std::mem::take(&mut self.met_bytes) / self.step_bytes;
            let fading = (-steps / MOVES_PER_LAP).exp();
            self.bytes_by_bin.iter_mut().for_each(|bytes| *bytes *= fading);
        }
    }

    /// The top of the bin that `share` of the bytes reach.
    fn quantile(&self, share: f64) -> f64 {
        let mut left_bytes = self.bytes_by_bin.iter().sum::<f64>() * share;
        let reached = self.bytes_by_bin.iter().position(|bytes| {
            left_bytes -= bytes;
            left_bytes <= 0.0
        });
        ((reached.map_or(BINS, |bin| bin + 1) as f64 - BINS as f64) / BINS_PER_DOUBLING).exp2()
    }
}
