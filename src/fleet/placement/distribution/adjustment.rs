//! The adjustment step: groups that got no copy take the room of other groups' further replicas.

use std::cmp::Reverse;

use super::{Board, GroupId, NodeId, Preference, Task};

/// The replicas on one node that are not their group's only one.
#[derive(Clone, Default)]
struct Spares {
    /// Positions in the order of replica density, so the least dense is last. Others than the last may be outdated.
    ranks: Vec<usize>,
    size_bytes: u64,
}

/// Returns whether every group has a copy now. Replicas are given up only on a node where that makes enough room.
pub(super) fn adjust(board: &mut Board<'_>, order: &[GroupId]) -> bool {
    let mut homeless: Vec<_> = order.iter().copied().filter(|&group| board.holders[group].is_empty()).collect();
    homeless.sort_by_key(|&group| Reverse(board.size_bytes(group)));
    let mut spares = vec![Spares::default(); board.free_bytes.len()];
    for (rank, &group) in order.iter().enumerate().filter(|&(_, &group)| board.holders[group].len() > 1) {
        for &node in &board.holders[group] {
            spares[node].ranks.push(rank);
            spares[node].size_bytes += board.size_bytes(group);
        }
    }
    for group in homeless {
        let Some(node) = choose(board, &spares, group) else { return false };
        while board.free_bytes[node] < board.size_bytes(group) {
            let helper = order[spares[node].ranks.pop().expect("the node has enough spare replicas")];
            board.remove(helper, node);
            spares[node].size_bytes -= board.size_bytes(helper);
            spares[node].skip_outdated(board, order);
            if let [last] = board.holders[helper][..] {
                spares[last].size_bytes -= board.size_bytes(helper);
                spares[last].skip_outdated(board, order);
            }
        }
        board.add(group, node);
    }
    true
}

impl Spares {
    fn skip_outdated(&mut self, board: &Board<'_>, order: &[GroupId]) {
        while self.ranks.pop_if(|rank| board.holders[order[*rank]].len() < 2).is_some() {}
    }
}

/// A node that has the group already; or one with room; or the one with the least dense spare and then the most room.
fn choose(board: &Board<'_>, spares: &[Spares], group: GroupId) -> Option<NodeId> {
    let size_bytes = board.size_bytes(group);
    let can_take = |&node: &NodeId| board.free_bytes[node] + spares[node].size_bytes >= size_bytes;
    let merit = |&node: &NodeId| {
        let free_bytes = board.free_bytes[node];
        (if free_bytes >= size_bytes { Some(usize::MAX) } else { spares[node].ranks.last().copied() }, free_bytes)
    };
    let incumbent = board.head_starts[group].iter().map(|start| start.node).find(can_take);
    incumbent.or_else(|| (0..spares.len()).filter(can_take).max_by_key(merit))
}

/// For a fleet too full to be adjusted: one copy of each group, the largest first; then
/// further replicas in what is left.
pub(super) fn repack<'a>(task: &'a Task<'a>, order: &[GroupId]) -> Option<Board<'a>> {
    let mut by_size = order.to_vec();
    by_size.sort_by_key(|&group| Reverse(task.groups[group].size_bytes));
    // The first try leaves what it can where it is, and spreads the rest. The second takes the tightest fit.
    [false, true].into_iter().find_map(|is_tight| {
        let mut board = Board::new(task);
        for &group in &by_size {
            if is_tight {
                let roomy =
                    (0..board.free_bytes.len()).filter(|&node| board.free_bytes[node] >= board.size_bytes(group));
                board.add(group, roomy.min_by_key(|&node| board.free_bytes[node])?);
            } else {
                board.place(group, 1, Preference::Idlest, |_, _| true);
                board.holders[group].first()?;
            }
        }
        order.iter().for_each(|&group| board.complete(group, Preference::Idlest));
        Some(board)
    })
}
