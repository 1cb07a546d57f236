//! Proximity-aware: each region gets a share of a group's replicas that follows its share of the group's load.

use smallvec::SmallVec;

use super::{Board, GroupId, Preference, Task};
use crate::fleet::placement::RegionId;

/// The bytes of one group that were served for each region that asked for any.
type Demand = SmallVec<[(RegionId, f64); 1]>;

pub(super) fn distribute(board: &mut Board<'_>, order: &[GroupId]) {
    let (task, fleet) = (board.task, board.task.fleet);
    let mut node_counts = vec![0; fleet.regions.len()];
    fleet.nodes.iter().filter_map(|node| node.region).for_each(|region| node_counts[region] += 1);
    let mut demands = demands(task);
    for &group in order {
        for (region, count) in quotas(&mut demands[group], task.replicas[group], &node_counts) {
            board.place(group, count, Preference::Idlest, |node, _| fleet.nodes[node].region == Some(region));
        }
        // Those for which the regions that ask have no room.
        board.complete(group, Preference::Idlest);
    }
}

/// The demand of a region without nodes counts for the nearest that has some.
fn demands(task: &Task<'_>) -> Vec<Demand> {
    let Task { fleet, workload, .. } = task;
    let nearest = |from| {
        let nodes = (0..fleet.nodes.len()).filter(|&node| fleet.rtt_ms(from, node).is_finite());
        fleet.nodes[nodes.min_by(|&a, &b| fleet.rtt_ms(from, a).total_cmp(&fleet.rtt_ms(from, b)))?].region
    };
    let homes: Vec<_> = (0..fleet.regions.len()).map(Some).map(nearest).collect();
    let mut demands = vec![Demand::new(); task.groups.len()];
    for visit in &workload.visits {
        let Some(home) = workload.region(visit).and_then(|region| homes[region]) else { continue };
        let size_bytes = workload.documents[visit.document].size_bytes as f64;
        let demand = &mut demands[task.group_of[visit.document]];
        match demand.iter_mut().find(|(region, _)| *region == home) {
            Some((_, bytes)) => *bytes += size_bytes,
            None => demand.push((home, size_bytes)),
        }
    }
    demands
}

/// Shares are rounded down, and what is left goes round the regions, the heaviest first.
fn quotas(demand: &mut Demand, replicas: usize, node_counts: &[usize]) -> Vec<(RegionId, usize)> {
    demand.sort_by(|a, b| b.1.total_cmp(&a.1));
    let all_bytes: f64 = demand.iter().map(|(_, bytes)| bytes).sum();
    let mut left = replicas;
    let quota = |&(region, bytes): &(RegionId, f64)| {
        let count = ((bytes * replicas as f64 / all_bytes) as usize).min(node_counts[region]).min(left);
        left -= count;
        (region, count)
    };
    let mut quotas: Vec<_> = demand.iter().map(quota).collect();
    let most_rounds = left;
    for _ in 0..most_rounds {
        for (_, count) in quotas.iter_mut().filter(|(region, count)| *count < node_counts[*region]).take(left) {
            *count += 1;
            left -= 1;
        }
    }
    quotas
}
