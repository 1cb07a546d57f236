//! The decisions of cleaning: which segment is emptied next, and which of its files are copied forward.
//!
//! They see only a few facts about the log or a file, so a mount and `simulate` run the very same code.

use super::resource::{Candidate, File, Moment, Reaccess, ResourcePolicy};
use super::{Queue, Retention};

/// Once the policy has kept so much that this many segments have been cleaned without freeing one, it is overruled.
pub(crate) const MAX_FRUITLESS_SEGMENTS: u32 = 16;

/// Which of the files that it could evict cleaning keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CleanMode {
    /// It keeps them all. The segment is mostly dead, so copying the rest frees room without evicting.
    Compact,
    /// The retention policy decides.
    ByPolicy,
    /// It keeps none, because cleaning has not been freeing room.
    Force,
}

/// The segments that could be cleaned. `S` names a segment, and the older of two is the lesser.
pub(crate) struct LogFacts<S> {
    /// The oldest segment of each queue, and the live bytes in each queue.
    pub oldest: [Option<S>; Queue::COUNT],
    pub queue_bytes: [u64; Queue::COUNT],
    /// The segment with the fewest live bytes, and those bytes.
    pub emptiest: Option<(u64, S)>,
    pub segment_bytes: u64,
    /// Whether it is free segments that are short. Compacting frees no slots of the index.
    pub wants_room: bool,
    /// Whether so little is live that compacting alone can make room.
    pub can_keep_all: bool,
    /// Whether the retention policy is overruled.
    pub is_forced: bool,
}

/// A file with a record in the segment that is being cleaned.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct FileFacts {
    /// The uses that the index has counted.
    pub counted_uses: u8,
    /// Whether a reader has it in the kernel's cache, where further uses go unseen.
    pub is_being_read: bool,
    /// Whether its owner has given it a low priority, or the proxy must revalidate it anyway.
    pub is_little_valued: bool,
    pub is_pinned: bool,
    pub may_be_open: bool,
    /// Whether the segment holds only its head, and its bytes lie elsewhere. Such a head is cheap to keep.
    pub is_head_only: bool,
    /// Whether its last bytes lie in the segment. A large file lies in many, and spends a use on the last only.
    pub ends_here: bool,
    /// It is known only under `Retention::Resource`.
    pub resource: Option<File>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Decision {
    Evict,
    /// It is copied to the main queue, with this many uses left, and with a new estimate if there is one.
    Keep {
        uses: u8,
        reaccess: Option<Reaccess>,
    },
}

/// A retention policy, with the state that it needs.
pub(crate) struct RetentionPolicy {
    pub retention: Retention,
    /// There is one only under `Retention::Resource`.
    pub resource_policy: Option<ResourcePolicy>,
}

impl RetentionPolicy {
    /// `None` if there is no segment to clean.
    pub(crate) fn pick_victim<S: Copy + Ord>(&self, log: &LogFacts<S>) -> Option<(S, CleanMode)> {
        let oldest = log.oldest.into_iter().flatten().min()?;
        if log.is_forced {
            return Some((oldest, CleanMode::Force));
        }
        let in_turn =
            self.retention.victim_queue(log.queue_bytes).and_then(|queue| log.oldest[queue as usize]).unwrap_or(oldest);
        let most_bytes = if log.can_keep_all { log.segment_bytes / 8 * 7 } else { log.segment_bytes / 2 };
        // If the emptiest segment's turn has come anyway, the policy decides. Compacting would spare unused files.
        if let Some((live_bytes, emptiest)) = log.emptiest
            && live_bytes <= most_bytes
            && log.wants_room
            && (emptiest != in_turn || log.can_keep_all)
        {
            return Some((emptiest, CleanMode::Compact));
        }
        Some((in_turn, CleanMode::ByPolicy))
    }

    /// A file that is little valued has to earn its place twice.
    fn uses(&self, file: &FileFacts) -> u8 {
        let unseen_use = u8::from(file.is_being_read && self.retention.counts_uses());
        file.counted_uses.max(unseen_use).saturating_sub(file.is_little_valued.into())
    }

    /// The file as `Retention::Resource` sees it, if that decides.
    fn candidate(&self, file: &FileFacts, (queue, mode): (Queue, CleanMode)) -> Option<Candidate> {
        let queue = if file.is_little_valued { Queue::Low } else { queue };
        Some(Candidate { file: file.resource.filter(|_| mode == CleanMode::ByPolicy)?, queue, uses: self.uses(file) })
    }

    /// The uses with which the policy keeps a file of a segment from `queue`, or `None` if it would evict it.
    pub(crate) fn second_chance(&self, file: &FileFacts, (queue, mode): (Queue, CleanMode), now: Moment) -> Option<u8> {
        if let Some((resource_policy, candidate)) =
            self.resource_policy.as_ref().zip(self.candidate(file, (queue, mode)))
        {
            return resource_policy.keeps(&candidate, now).then_some(0);
        }
        match mode {
            CleanMode::Compact => Some(self.uses(file)),
            CleanMode::ByPolicy => self.retention.second_chance(queue, self.uses(file)),
            CleanMode::Force => None,
        }
    }

    /// What becomes of a file. Under `Retention::Resource`, each decision also moves the bar for later files.
    pub(crate) fn decide(&mut self, file: &FileFacts, victim: (Queue, CleanMode), now: Moment) -> Decision {
        let must_keep = file.may_be_open || file.is_pinned || file.is_head_only;
        let uses_left = self.second_chance(file, victim, now).or(must_keep.then_some(0));
        let spends_use = file.ends_here && !file.is_head_only;
        let mut reaccess = None;
        if let Some(candidate) = self.candidate(file, victim)
            && let Some(resource_policy) = &mut self.resource_policy
            && (uses_left.is_none() || spends_use && !file.is_pinned)
        {
            resource_policy.note_decided(&candidate, now);
            reaccess = Some(candidate.reaccess(now));
        }
        match uses_left {
            None => Decision::Evict,
            Some(left) => Decision::Keep { uses: if spends_use { left } else { self.uses(file) }, reaccess },
        }
    }
}

/// What cleaning has done since it last freed a whole segment.
#[derive(Default)]
pub(crate) struct Stall {
    segments: u32,
    /// The last of those segments, in which no file was kept by choice.
    segments_without_choice: u32,
    /// The room that copies took.
    spent_bytes: u64,
    /// The part of that room which went to files that could have been evicted.
    spared_bytes: u64,
}

impl Stall {
    pub(crate) fn segments(&self) -> u32 {
        self.segments
    }

    pub(crate) fn note_cleaned(&mut self, spent_bytes: u64, spared_bytes: u64, segment_bytes: u64) {
        self.segments += 1;
        self.segments_without_choice = if spared_bytes == 0 { self.segments_without_choice + 1 } else { 0 };
        // Count the commit's padding as spent. Otherwise a pass that frees nothing looks like progress, and cleaning
        // never stops.
        self.spent_bytes += spent_bytes + segment_bytes / 16;
        self.spared_bytes += spared_bytes;
        if u64::from(self.segments - 1) * segment_bytes >= self.spent_bytes {
            *self = Self::default();
        }
    }

    /// Whether to overrule the retention policy. Copies of open and pinned files are not the policy's doing, so they
    /// count against it only once they span half of the log, which is more than any one file does.
    pub(crate) fn overrules_policy(&self, segment_count: u32) -> bool {
        let is_policy_to_blame = 2 * self.spared_bytes >= self.spent_bytes;
        self.segments > MAX_FRUITLESS_SEGMENTS && (is_policy_to_blame || self.segments > segment_count / 2)
    }

    /// Whether cleaning has been through the whole log, has kept only what it must, and has gained nothing.
    pub(crate) fn is_futile(&self, segment_count: u32) -> bool {
        self.segments_without_choice > MAX_FRUITLESS_SEGMENTS + segment_count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEGMENT_BYTES: u64 = 128 << 10;
    const SEGMENTS: u32 = 250;
    const NOW: Moment = Moment { generation: 0, secs: 0.0 };

    fn policy() -> RetentionPolicy {
        RetentionPolicy { retention: Retention::S3Fifo, resource_policy: None }
    }

    fn clean(stall: &mut Stall, count: u32, spent_bytes: u64, spared_bytes: u64) {
        (0..count).for_each(|_| stall.note_cleaned(spent_bytes, spared_bytes, SEGMENT_BYTES));
    }

    #[test]
    fn a_half_dead_segment_is_compacted_before_anything_is_evicted() {
        let log = |live_bytes, is_forced| {
            let mut log = LogFacts {
                oldest: [None; Queue::COUNT],
                queue_bytes: [0; Queue::COUNT],
                emptiest: Some((live_bytes, 7)),
                segment_bytes: 100,
                wants_room: true,
                can_keep_all: false,
                is_forced,
            };
            (log.oldest[Queue::Main as usize], log.oldest[Queue::Probation as usize]) = (Some(1), Some(5));
            (log.queue_bytes[Queue::Main as usize], log.queue_bytes[Queue::Probation as usize]) = (500, 500);
            policy().pick_victim(&log)
        };
        assert_eq!(log(50, false), Some((7, CleanMode::Compact)));
        assert_eq!(log(51, false), Some((5, CleanMode::ByPolicy)));
        assert_eq!(log(50, true), Some((1, CleanMode::Force)));
    }

    #[test]
    fn a_file_stays_for_its_uses_or_because_it_cannot_go() {
        let decide = |file: FileFacts, mode| policy().decide(&file, (Queue::Main, mode), NOW);
        let keep = |uses| Decision::Keep { uses, reaccess: None };
        let unused = FileFacts { ends_here: true, ..FileFacts::default() };
        let used = FileFacts { counted_uses: 1, ..unused };
        assert_eq!(
            [decide(unused, CleanMode::ByPolicy), decide(unused, CleanMode::Compact)],
            [Decision::Evict, keep(0)]
        );
        assert_eq!([decide(used, CleanMode::ByPolicy), decide(used, CleanMode::Force)], [keep(0), Decision::Evict]);
        assert_eq!(decide(FileFacts { ends_here: false, ..used }, CleanMode::ByPolicy), keep(1));
        assert_eq!(decide(FileFacts { is_little_valued: true, ..used }, CleanMode::ByPolicy), Decision::Evict);
        assert_eq!(decide(FileFacts { may_be_open: true, ..unused }, CleanMode::Force), keep(0));
    }

    #[test]
    fn a_gain_that_padding_takes_back_is_none() {
        let mut stall = Stall::default();
        clean(&mut stall, 100, 124 << 10, 0);
        assert_eq!(stall.segments, 100);
        clean(&mut stall, 10, 0, 0);
        assert!(stall.segments < 10);
    }

    #[test]
    fn the_policy_is_overruled_soon_for_its_own_copies_and_late_for_others() {
        for (spared_bytes, limit) in [(SEGMENT_BYTES, MAX_FRUITLESS_SEGMENTS), (0, SEGMENTS / 2)] {
            let mut stall = Stall::default();
            clean(&mut stall, limit, SEGMENT_BYTES, spared_bytes);
            assert!(!stall.overrules_policy(SEGMENTS));
            clean(&mut stall, 1, SEGMENT_BYTES, spared_bytes);
            assert!(stall.overrules_policy(SEGMENTS));
        }
    }

    #[test]
    fn cleaning_is_not_futile_before_it_has_come_back_to_a_spared_file() {
        let mut stall = Stall::default();
        clean(&mut stall, 100, SEGMENT_BYTES, 1000);
        clean(&mut stall, SEGMENTS, SEGMENT_BYTES, 0);
        assert!(!stall.is_futile(SEGMENTS));
        clean(&mut stall, MAX_FRUITLESS_SEGMENTS + 1, SEGMENT_BYTES, 0);
        assert!(stall.is_futile(SEGMENTS));
    }
}
