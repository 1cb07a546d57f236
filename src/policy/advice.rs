//! What a disk can serve under each index: Table 4 of "HashCache: Cache Storage for the Next Billion" (NSDI 2009).

/// A set is worth reading whole while that keeps this share of the rate of reading one bin.
const MIN_SET_RATE_SHARE: f64 = 0.85;
/// With more than eight ways too many misses match a tag, and with fewer than two there is no set.
const SET_WAYS: [u32; 3] = [8, 4, 2];

/// The requests that reach a cache.
#[derive(Debug, Clone, Copy, serde::Serialize)]
pub(crate) struct Workload {
    pub hit_rate: f64,
    /// The share of misses that are then stored.
    pub cacheable_rate: f64,
    /// The mean number of objects that are stored and read together.
    pub related_objects: f64,
}

/// Where an index keeps the heads of objects.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Placement {
    /// A disk table, with this share of its sets summarised in RAM. The paper has the two ends, 0 and 1; between them
    /// every set is taken to be as popular as any other.
    Table {
        resident_share: f64,
    },
    Log,
}

impl Workload {
    /// With these the model gives the rates that the paper expects of its log in sections 5.3 and 5.4.
    pub(crate) const WEB: Self = Self { hit_rate: 0.5, cacheable_rate: 0.8, related_objects: 5.0 };

    pub(crate) fn ungrouped(self) -> Self {
        Self { related_objects: 1.0, ..self }
    }

    /// The peak rate of requests, when the disk is the only limit and no object is served from RAM.
    pub(crate) fn requests_per_sec(self, placement: Placement, seeks_per_sec: f64) -> f64 {
        let writes = (1.0 - self.hit_rate) * self.cacheable_rate;
        let seeks_per_request = match placement {
            Placement::Table { resident_share } => {
                let lookups = 1.0 - resident_share * (1.0 - self.hit_rate);
                lookups * (1.0 + 1.0 / self.related_objects) + writes
            }
            Placement::Log => (2.0 * self.hit_rate + writes) / self.related_objects,
        };
        seeks_per_sec / seeks_per_request
    }
}

/// The time of a random read, by its size.
#[derive(Debug, Clone)]
pub(crate) struct ReadTimes(Vec<(u64, f64)>);

impl ReadTimes {
    /// From bytes and seconds, in order of size.
    pub(crate) fn new(times: Vec<(u64, f64)>) -> Self {
        assert!(!times.is_empty() && times.is_sorted_by_key(|&(bytes, _)| bytes));
        Self(times)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, f64)> {
        self.0.iter().copied()
    }

    /// Between two measured sizes the time is interpolated; past the largest, it grows with the size.
    pub(crate) fn secs(&self, bytes: u64) -> f64 {
        let next = self.0.partition_point(|&(size, _)| size < bytes);
        match (self.0[..next].last(), self.0.get(next)) {
            (Some(&(low, low_secs)), Some(&(high, high_secs))) => {
                low_secs + (high_secs - low_secs) * (bytes - low) as f64 / (high - low) as f64
            }
            (Some(&(largest, secs)), None) => secs * bytes as f64 / largest as f64,
            (None, _) => self.0[0].1,
        }
    }
}

/// Disks that work in parallel, each with its share of the objects.
pub(crate) struct Array(pub Vec<(ReadTimes, f64)>);

impl Array {
    /// The rate at which the busiest disk is saturated.
    pub(crate) fn reads_per_sec(&self, bytes: u64) -> f64 {
        1.0 / self.0.iter().map(|(times, share)| times.secs(bytes) * share).fold(0.0, f64::max)
    }

    /// The most ways at which a whole set costs little more to read than one bin.
    pub(crate) fn ways(&self, block_bytes: u64) -> u32 {
        let least_per_sec = MIN_SET_RATE_SHARE * self.reads_per_sec(block_bytes);
        let is_cheap = |&ways: &u32| self.reads_per_sec(u64::from(ways) * block_bytes) >= least_per_sec;
        SET_WAYS.into_iter().find(is_cheap).unwrap_or(SET_WAYS[SET_WAYS.len() - 1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: Placement = Placement::Table { resident_share: 0.0 };
    const SETMEM: Placement = Placement::Table { resident_share: 1.0 };

    #[track_caller]
    fn assert_near(found: f64, wanted: f64, tolerance: f64) {
        assert!((found / wanted - 1.0).abs() <= tolerance, "{found} is not within {tolerance} of {wanted}");
    }

    /// The paper's Table 6.
    fn sata() -> ReadTimes {
        let rates = [(1, 78.0), (4, 76.0), (8, 76.0), (16, 74.0), (32, 72.0), (64, 70.0), (128, 53.0)];
        ReadTimes::new(rates.map(|(kib, per_sec)| (kib << 10, 1.0 / per_sec)).into())
    }

    /// The paper does not give the inputs of its Table 7, so the workload and the three seek rates are fitted.
    ///
    /// No input gives its row for a log without prefetch. That is twice the row of `setmem`, and by Table 4 such a log
    /// is never the faster of the two.
    #[test]
    fn one_workload_gives_table_7() {
        let workload = Workload { hit_rate: 0.45, cacheable_rate: 0.8, related_objects: 5.5 };
        for (seeks_per_sec, rates) in [(65.0, [40, 66, 264]), (83.0, [50, 85, 340]), (137.0, [85, 140, 560])] {
            for (placement, rate) in [SET, SETMEM, Placement::Log].into_iter().zip(rates) {
                assert_near(workload.requests_per_sec(placement, seeks_per_sec), rate.into(), 0.03);
            }
        }
    }

    /// Sections 5.3 and 5.4 give both the seek rate and what is expected of it.
    #[test]
    fn the_default_workload_gives_the_papers_predictions() {
        for (seeks_per_sec, rate) in [(90.0, 320.0), (70.0, 250.0)] {
            assert_near(Workload::WEB.requests_per_sec(Placement::Log, seeks_per_sec), rate, 0.005);
        }
    }

    #[test]
    fn without_groups_every_read_seeks() {
        let half = Placement::Table { resident_share: 0.5 };
        for (placement, seeks_per_request) in [(SET, 2.4), (half, 1.9), (SETMEM, 1.4), (Placement::Log, 1.4)] {
            assert_near(Workload::WEB.ungrouped().requests_per_sec(placement, 100.0), 100.0 / seeks_per_request, 1e-9);
        }
    }

    #[test]
    fn sets_end_where_reads_slow_down() {
        let array = Array(vec![(sata(), 1.0)]);
        assert_eq!([8, 16, 32, 64].map(|kib| array.ways(kib << 10)), [8, 4, 2, 2]);
    }

    #[test]
    fn other_sizes_are_estimated() {
        let times = ReadTimes::new(vec![(4, 1.0), (8, 3.0)]);
        assert_eq!([1, 4, 6, 8, 16].map(|bytes| times.secs(bytes)), [1.0, 1.0, 2.0, 3.0, 6.0]);
    }

    #[test]
    fn the_busiest_disk_sets_the_rate() {
        assert_near(Array(vec![(sata(), 0.5), (sata(), 0.5)]).reads_per_sec(8192), 152.0, 1e-9);
        assert_near(Array(vec![(sata(), 0.2), (sata(), 0.8)]).reads_per_sec(8192), 95.0, 1e-9);
    }
}
