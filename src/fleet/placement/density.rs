//! The Density algorithm: the room beyond one copy of everything is shared out in proportion to density.

use super::grouping::Group;

/// `groups` are in order of falling density, and one copy of each fits. So do all the replicas.
pub(super) fn replica_counts(groups: &[Group], capacity_bytes: u64, node_count: usize) -> Vec<usize> {
    let most_extra = node_count as u64 - 1;
    let mut spare_bytes = capacity_bytes - groups.iter().map(|group| group.size_bytes).sum::<u64>();
    // The paper's R and R'. It divides each density by the least, which cancels out.
    let mut shared_bytes = spare_bytes;
    let mut weight_bytes: u128 = groups.iter().map(|group| group.weight_bytes).sum();
    let count = |group: &Group| {
        let Some(affordable) = spare_bytes.checked_div(group.size_bytes) else { return node_count };
        let share = group.density() * shared_bytes as f64 / weight_bytes as f64;
        let extra = (share.round() as u64).min(most_extra).min(affordable);
        spare_bytes -= extra * group.size_bytes;
        if share >= most_extra as f64 {
            shared_bytes -= extra * group.size_bytes;
            weight_bytes -= group.weight_bytes;
        }
        extra as usize + 1
    };
    groups.iter().map(count).collect()
}
