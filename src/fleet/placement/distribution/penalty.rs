//! Greedy-penalty: next is the group whose second-best placement is furthest behind its best.
//!
//! The paper computes every penalty again after each step. But a penalty changes only when a node becomes too full for
//! the group, which happens once for each pair, so the same order can be had from a heap.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Board, GroupId, Preference};

struct Waiting {
    group: GroupId,
    /// By replica density.
    rank: usize,
    size_bytes: u64,
    roomy_nodes: usize,
    /// `None` once it is placed.
    penalty_bytes: Option<u64>,
}

pub(super) fn distribute(board: &mut Board<'_>, order: &[GroupId]) {
    let node_count = board.free_bytes.len();
    let waiting = order.iter().enumerate().map(|(rank, &group)| Waiting {
        group,
        rank,
        size_bytes: board.size_bytes(group),
        roomy_nodes: node_count,
        penalty_bytes: Some(0),
    });
    let mut all: Vec<_> = waiting.collect();
    all.sort_by_key(|entry| Reverse(entry.size_bytes));
    // For each node, how many of `all` are too large for it.
    let mut cursors: Vec<_> =
        board.free_bytes.iter().map(|&free_bytes| all.partition_point(|entry| entry.size_bytes > free_bytes)).collect();
    cursors.iter().for_each(|&cursor| all[..cursor].iter_mut().for_each(|entry| entry.roomy_nodes -= 1));
    all.iter_mut().for_each(|entry| entry.penalty_bytes = Some(entry.assess(board)));
    let mut queue: BinaryHeap<_> =
        all.iter().enumerate().map(|(nth, entry)| (entry.penalty_bytes, Reverse(entry.rank), nth)).collect();

    while let Some((penalty_bytes, _, nth)) = queue.pop() {
        if all[nth].penalty_bytes != penalty_bytes {
            continue;
        }
        all[nth].penalty_bytes = None;
        let group = all[nth].group;
        board.complete(group, Preference::Densest);
        for &node in &board.holders[group] {
            let cursor = &mut cursors[node];
            while let Some(entry) = all.get_mut(*cursor).filter(|entry| entry.size_bytes > board.free_bytes[node]) {
                entry.roomy_nodes -= 1;
                let penalty_bytes = entry.penalty_bytes.map(|_| entry.assess(board));
                if std::mem::replace(&mut entry.penalty_bytes, penalty_bytes) != penalty_bytes {
                    queue.push((penalty_bytes, Reverse(entry.rank), *cursor));
                }
                *cursor += 1;
            }
        }
    }
}

impl Waiting {
    /// The cost of the first node that it would not get, less that of the best. One with no choice left cannot wait.
    fn assess(&self, board: &Board<'_>) -> u64 {
        let replicas = board.task.replicas[self.group];
        if self.roomy_nodes <= replicas {
            return u64::MAX;
        }
        let starts = board.head_starts[self.group].iter();
        let mut costs =
            starts.filter(|start| board.free_bytes[start.node] >= self.size_bytes).map(|start| start.cost_bytes);
        let best_bytes = costs.next().unwrap_or(self.size_bytes);
        costs.nth(replicas - 1).unwrap_or(self.size_bytes) - best_bytes
    }
}
