//! Putting replicas on nodes.

mod adjustment;
mod board;
mod penalty;
mod proximity;

use board::{Board, Preference};
use clap::ValueEnum;

use super::grouping::Group;
use super::{Fleet, GroupId, Holdings, NodeId, Workload};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Algorithm {
    /// Move the fewest bytes: make the cheapest assignments first
    GreedyCost,
    /// Even out the load: place the densest replicas first
    MaximalDensity,
    /// Place first what would cost most to place later
    GreedyPenalty,
    /// Place replicas in the regions that ask for them
    Proximity,
}

pub(super) struct Task<'a> {
    pub workload: &'a Workload,
    pub fleet: &'a Fleet,
    pub groups: &'a [Group],
    pub group_of: &'a [GroupId],
    /// How many each group should have.
    pub replicas: &'a [usize],
    pub previous: &'a Holdings,
}

impl Algorithm {
    /// The nodes of each group, in ascending order. `None` if some group found no room.
    pub(super) fn distribute(self, task: &Task<'_>) -> Option<Vec<Vec<NodeId>>> {
        let order = task.by_replica_density();
        let mut board = Board::new(task);
        match self {
            Self::GreedyCost => greedy_cost(&mut board, &order),
            Self::MaximalDensity => order.iter().for_each(|&group| board.complete(group, Preference::Densest)),
            Self::GreedyPenalty => penalty::distribute(&mut board, &order),
            Self::Proximity => proximity::distribute(&mut board, &order),
        }
        if !adjustment::adjust(&mut board, &order) {
            board = adjustment::repack(task, &order)?;
        }
        board.holders.iter_mut().for_each(|nodes| nodes.sort_unstable());
        Some(board.holders)
    }

    pub(crate) fn name(self) -> String {
        self.to_possible_value().expect("no algorithm is hidden").get_name().to_owned()
    }
}

impl Task<'_> {
    /// The densest first.
    fn by_replica_density(&self) -> Vec<GroupId> {
        let densities: Vec<_> =
            self.groups.iter().zip(self.replicas).map(|(group, &count)| group.density() / count as f64).collect();
        let mut order: Vec<_> = (0..self.groups.len()).collect();
        order.sort_by(|&a, &b| densities[b].total_cmp(&densities[a]));
        order
    }
}

/// Goes through the pairs of group and node by rising cost. A group's pairs of equal cost are one step, so there are
/// about as many steps as groups, and among such pairs the least loaded node comes first.
fn greedy_cost(board: &mut Board<'_>, order: &[GroupId]) {
    let mut steps = Vec::new();
    for (rank, &group) in order.iter().enumerate() {
        let mut costs: Vec<_> = board.head_starts[group].iter().map(|start| start.cost_bytes).collect();
        costs.push(board.size_bytes(group));
        costs.dedup();
        steps.extend(costs.into_iter().map(|cost_bytes| (cost_bytes, rank)));
    }
    steps.sort_unstable();
    for (limit_bytes, rank) in steps {
        let group = order[rank];
        board.place(group, board.missing(group), Preference::Idlest, |_, cost_bytes| cost_bytes <= limit_bytes);
    }
}
