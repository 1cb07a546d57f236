//! Gain, goodness, and the two choices that follow from them: what part of a stream to cache, and what to replace.

use crate::policy::balance::Usage;

/// The share of the disk's bandwidth that continuous media cannot reserve, so that other files are never starved.
const ORDINARY_SHARE: f64 = 0.2;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Objective {
    /// The most requests, which favours small files
    #[default]
    Hits,
    /// The most bytes
    Bytes,
}

impl Objective {
    fn gain(self, size_bytes: f64, request_rate: f64) -> f64 {
        match self {
            Self::Hits => request_rate,
            Self::Bytes => request_rate * size_bytes,
        }
    }
}

/// What continuous media may reserve of a disk's bandwidth.
pub(crate) fn media_share(disk_bytes_per_sec: u64) -> f64 {
    disk_bytes_per_sec as f64 * (1.0 - ORDINARY_SHARE)
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Resources {
    pub space_bytes: f64,
    pub bytes_per_sec: f64,
}

impl Resources {
    /// With `times` as much as `other` added.
    pub(crate) fn plus(self, times: f64, other: Self) -> Self {
        Self {
            space_bytes: self.space_bytes + times * other.space_bytes,
            bytes_per_sec: self.bytes_per_sec + times * other.bytes_per_sec,
        }
    }

    /// Whether space and bandwidth fall short of `needs`. What needs none of one cannot lack it.
    fn lacks(self, needs: Self) -> (bool, bool) {
        (self.space_bytes.max(0.0) < needs.space_bytes, self.bytes_per_sec.max(0.0) < needs.bytes_per_sec)
    }

    pub(crate) fn covers(self, needs: Self) -> bool {
        self.lacks(needs) == (false, false)
    }
}

/// An object that is read at a fixed rate.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Media {
    pub size_bytes: f64,
    pub bytes_per_sec: f64,
}

impl Media {
    pub(crate) fn duration_secs(self) -> f64 {
        self.size_bytes / self.bytes_per_sec
    }
}

/// What is cached or replaced as one: an object, an interval or a run.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entity {
    /// What it takes now.
    pub needs: Resources,
    /// Its goodness when space is short: gain for each byte.
    pub by_space: f64,
    /// Its goodness when bandwidth is short: gain for each byte a second, read or written.
    pub by_bandwidth: f64,
}

impl Entity {
    /// It reserves no bandwidth.
    pub(crate) fn ordinary(objective: Objective, size_bytes: f64, reaccess_time: f64) -> Self {
        Self {
            needs: Resources { space_bytes: size_bytes, bytes_per_sec: 0.0 },
            by_space: objective.gain(size_bytes, 1.0 / reaccess_time) / size_bytes,
            by_bandwidth: f64::INFINITY,
        }
    }

    /// `readers` are those at one time: known for an interval or a run, and expected for a whole object.
    pub(crate) fn media(objective: Objective, media: Media, needs: Resources, readers: f64, is_written: bool) -> Self {
        let gain = objective.gain(media.size_bytes, readers / media.duration_secs());
        let streams = readers + f64::from(u8::from(is_written));
        Self { needs, by_space: gain / needs.space_bytes, by_bandwidth: gain / (streams * media.bytes_per_sec) }
    }
}

/// A part of a stream that could be cached, with one writer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Granule {
    pub space_bytes: f64,
    pub readers: f64,
}

/// Which of `granules` takes least of whichever resource is used more. The utilisations are from 0 to 1.
pub(crate) fn select(granules: &[Granule], space_used: f64, bandwidth_used: f64) -> Option<usize> {
    let used = Usage { space: space_used, bandwidth: bandwidth_used };
    let merit = |granule: &Granule| -used.cost(granule.space_bytes, granule.readers / (granule.readers + 1.0));
    (0..granules.len()).max_by(|&a, &b| merit(&granules[a]).total_cmp(&merit(&granules[b])))
}

/// Which of `cached` make way for `newcomer`, or `None` if it is refused. Only worse entities do.
pub(crate) fn replace(newcomer: &Entity, mut free: Resources, cached: &[Entity]) -> Option<Vec<usize>> {
    let needs = newcomer.needs;
    let mut space_list = worse(newcomer, cached, |entity| (entity.by_space, entity.needs.space_bytes));
    let mut bandwidth_list = worse(newcomer, cached, |entity| (entity.by_bandwidth, entity.needs.bytes_per_sec));
    let mut marked = Vec::new();
    loop {
        let list = match free.lacks(needs) {
            (false, false) => break,
            (true, false) => &mut space_list,
            (false, true) => &mut bandwidth_list,
            (true, true) if free.space_bytes / needs.space_bytes < free.bytes_per_sec / needs.bytes_per_sec => {
                &mut space_list
            }
            (true, true) => &mut bandwidth_list,
        };
        let worst = list.find(|nth| !marked.contains(nth))?;
        free = free.plus(1.0, cached[worst].needs);
        marked.push(worst);
    }
    // The best come first, and stay if the others have freed enough.
    marked.reverse();
    marked.retain(|&nth| {
        let without = free.plus(-1.0, cached[nth].needs);
        let can_stay = without.covers(needs);
        if can_stay {
            free = without;
        }
        !can_stay
    });
    Some(marked)
}

/// Those that hold some of a resource and make worse use of it than `newcomer`: the worst first, then the smallest.
fn worse(newcomer: &Entity, cached: &[Entity], measure: fn(&Entity) -> (f64, f64)) -> std::vec::IntoIter<usize> {
    // Goodnesses that are equal by their formulas can differ by rounding.
    let limit = measure(newcomer).0 * (1.0 - 1e-9);
    let is_worse = |(goodness, held): (f64, f64)| goodness < limit && held > 0.0;
    let mut list: Vec<usize> = (0..cached.len()).filter(|&nth| is_worse(measure(&cached[nth]))).collect();
    list.sort_by(|&a, &b| {
        let (a, b) = (measure(&cached[a]), measure(&cached[b]));
        a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))
    });
    list.into_iter()
}
