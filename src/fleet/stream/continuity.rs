//! Whether a stream still holds everything that was added to it after a position.

use std::cmp::Ordering;

use super::entries::Snapshot;
use crate::tree::Position;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Gap {
    /// It is another stream, or it was lost and begun again.
    Replaced,
    /// Redis has gone back to an earlier state, so nodes that never saw the later one cannot tell.
    Rewound,
    Trimmed,
}

impl Gap {
    /// `snapshot` must have been asked for from `position`.
    pub(super) fn between(position: &Position, snapshot: &Snapshot) -> Option<Self> {
        let end = &snapshot.end;
        if end.epoch != position.epoch {
            return Some(Self::Replaced);
        }
        if end.id < position.id || end.count < position.count {
            return Some(Self::Rewound);
        }
        if snapshot.max_deleted_id > position.id {
            return Some(Self::Trimmed);
        }
        // Trimming takes the oldest entries first, so it has taken none after one that is still there.
        if snapshot.first_id.is_some_and(|first| first <= position.id) {
            let is_there = snapshot.page.first().is_some_and(|entry| entry.id == position.id);
            return (!is_there && snapshot.max_deleted_id != position.id).then_some(Self::Rewound);
        }
        match end.count.saturating_sub(snapshot.length).cmp(&position.count) {
            Ordering::Less => Some(Self::Rewound),
            Ordering::Equal => None,
            Ordering::Greater => Some(Self::Trimmed),
        }
    }

    pub(super) fn cause(self) -> &'static str {
        match self {
            Self::Replaced | Self::Rewound => {
                "is not the stream that this store has followed, or Redis has lost entries"
            }
            Self::Trimmed => "no longer has entries that this store has not seen",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::entries::{Content, Entry};
    use super::*;
    use crate::tree::{EntryId, Epoch};

    fn id(unix_millis: u64) -> EntryId {
        EntryId { unix_millis, sequence: 0 }
    }

    /// For a node that has seen the entries 1, 2 and 3.
    fn gap(added: &[u64], kept: &[u64], max_deleted: u64) -> Option<Gap> {
        let position = Position { epoch: Epoch(id(9)), id: id(3), count: 3 };
        let entry = |&millis: &u64| Entry { id: id(millis), content: Content::Malformed };
        let snapshot = Snapshot {
            end: Position { id: id(*added.last().unwrap()), count: added.len() as u64, ..position },
            length: kept.len() as u64,
            first_id: kept.first().copied().map(id),
            max_deleted_id: id(max_deleted),
            page: kept.iter().filter(|&&millis| millis >= 3).map(entry).collect(),
        };
        Gap::between(&position, &snapshot)
    }

    #[test]
    fn only_the_removal_of_unseen_entries_is_a_gap() {
        let all = [1, 2, 3, 4, 5];
        for start in 0..=5 {
            assert_eq!(gap(&all, &all[start..], 0), (start > 3).then_some(Gap::Trimmed), "trimmed by {start}");
        }
        for deleted in all {
            let kept: Vec<_> = all.into_iter().filter(|&millis| millis != deleted).collect();
            assert_eq!(gap(&all, &kept, deleted), (deleted > 3).then_some(Gap::Trimmed), "without {deleted}");
        }
        assert_eq!(gap(&[1, 2, 3], &[], 0), None);
    }

    #[test]
    fn an_earlier_state_is_noticed_even_when_it_has_grown_again() {
        for added in [&[1, 2][..], &[1, 2, 7], &[1, 2, 7, 8], &[6, 7, 8, 9]] {
            assert_eq!(gap(added, added, 0), Some(Gap::Rewound), "{added:?}");
        }
        assert_eq!(gap(&[1, 2, 7, 8], &[7, 8], 0), Some(Gap::Rewound));
    }
}
