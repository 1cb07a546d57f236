//! How far the kernel has been told of each invalidation.
//!
//! The kernel must drop the names of the files that it holds and that an invalidation hits. They are found by going
//! through the invalidation's list in the catalog, a few rows in each hold of the lock, and reading no head. If the
//! lists turn out to be long and the kernel holds few files, each of those files is checked instead.

use std::collections::VecDeque;

use super::Progress;
use crate::store::ids::{Ino, Stamp};

/// Costs are counted in rows. Finding the place in a list may read a page, and checking an unloaded file reads its head.
const STEP_COST: usize = 50;
const HEAD_COST: usize = 200;

#[derive(Clone)]
pub(crate) enum Step {
    /// Go on in the list of one invalidation.
    List(Progress),
    /// Check the held files at the positions below this one against all invalidations.
    Inodes { below: usize },
}

#[derive(Default)]
pub(crate) struct Announcements {
    /// Invariant 1: the stamps rise. The kernel has been told of every invalidation before the first.
    steps: VecDeque<(Stamp, Step)>,
    /// What going through lists has cost since the queue was last empty or replaced by a scan.
    cost: usize,
    /// The files that the first announcement has found so far. The kernel is told of them all at its end, when it is
    /// known whether they are most of what it holds.
    hit: Vec<Ino>,
}

impl Announcements {
    pub(crate) fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub(super) fn push(&mut self, stamp: Stamp, list: Progress) {
        debug_assert!(self.steps.back().is_none_or(|&(last, _)| last < stamp), "invariant 1 of the announcements");
        self.steps.push_back((stamp, Step::List(list)));
    }

    /// `None` once the kernel has been told of the invalidations up to `last`.
    pub(crate) fn next_step(&self, last: Stamp) -> Option<Step> {
        self.steps.front().filter(|&&(stamp, _)| stamp <= last).map(|(_, step)| step.clone())
    }

    /// The next step has gone through `row_count` rows of a list, and has found the files `hit`. If it was the last step
    /// of its announcement, this returns all the files that the kernel must drop.
    pub(crate) fn end_step(&mut self, next: Option<Step>, row_count: usize, hit: Vec<Ino>) -> Vec<Ino> {
        let Some((stamp, step)) = self.steps.pop_front() else { return hit };
        self.hit.extend(hit);
        let to_drop = if next.is_none() { std::mem::take(&mut self.hit) } else { Vec::new() };
        if let Some(next) = next {
            self.steps.push_front((stamp, next));
        }
        let is_in_lists = matches!(step, Step::List(_)) && !self.is_empty();
        self.cost = if is_in_lists { self.cost + STEP_COST + row_count } else { 0 };
        to_drop
    }

    /// Whether the lists have already cost more than checking every held file would.
    pub(crate) fn is_scan_cheaper(&self, held_count: usize, unloaded_count: usize) -> bool {
        self.cost > held_count + unloaded_count * HEAD_COST
    }

    /// Replaces all the steps by one scan of the table of inodes.
    pub(crate) fn scan_instead(&mut self, held_count: usize) {
        self.steps.truncate(1);
        self.hit.clear();
        if let Some((_, step)) = self.steps.front_mut() {
            *step = Step::Inodes { below: held_count };
        }
        self.cost = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_stands_for_the_invalidations_before_it_and_for_no_later_one() {
        let (mut announcements, list) = (Announcements::default(), || Progress::Directories(Vec::new()));
        (1..=2).for_each(|stamp| announcements.push(Stamp(stamp), list()));
        assert_eq!(announcements.end_step(Some(Step::List(list())), 512, vec![Ino(5)]), []);
        assert!(announcements.is_scan_cheaper(100, 0) && !announcements.is_scan_cheaper(100, 100));
        announcements.scan_instead(100);
        announcements.push(Stamp(3), list());
        assert!(matches!(announcements.next_step(Stamp(1)), Some(Step::Inodes { below: 100 })));
        assert_eq!(announcements.end_step(None, 0, vec![Ino(5), Ino(6)]), [Ino(5), Ino(6)]);
        assert!(announcements.next_step(Stamp(2)).is_none());
        assert!(matches!(announcements.next_step(Stamp(3)), Some(Step::List(_))));
    }
}
