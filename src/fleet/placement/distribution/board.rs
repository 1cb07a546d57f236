//! A placement in the making.

use super::{GroupId, NodeId, Task};

/// A node that already has some or all of a group.
#[derive(Clone, Copy)]
pub(super) struct HeadStart {
    pub node: NodeId,
    /// What it would still have to fetch.
    pub cost_bytes: u64,
}

/// Which of the nodes of equal cost comes first.
#[derive(Clone, Copy)]
pub(super) enum Preference {
    /// The one with the most load for each stored byte. What comes later is less dense, and so evens it out.
    Densest,
    /// The one with the least load for its capacity.
    Idlest,
}

pub(super) struct Board<'a> {
    pub task: &'a Task<'a>,
    pub holders: Vec<Vec<NodeId>>,
    /// For each group, the cheapest first. Any other node has to fetch all of it.
    pub head_starts: Vec<Vec<HeadStart>>,
    pub free_bytes: Vec<u64>,
    weight_bytes: Vec<f64>,
    /// What each node has of the groups whose turn has not come. Taking that room would make them move too.
    claimed_bytes: Vec<u64>,
    has_had_turn: Vec<bool>,
}

impl<'a> Board<'a> {
    pub(super) fn new(task: &'a Task<'a>) -> Self {
        let (group_count, node_count) = (task.groups.len(), task.fleet.nodes.len());
        let mut board = Self {
            task,
            holders: vec![Vec::new(); group_count],
            head_starts: Vec::with_capacity(group_count),
            free_bytes: task.fleet.nodes.iter().map(|node| node.capacity_bytes).collect(),
            weight_bytes: vec![0.0; node_count],
            claimed_bytes: vec![0; node_count],
            has_had_turn: vec![false; group_count],
        };
        let mut held_bytes = vec![0; node_count];
        for group in task.groups {
            let mut starts = Vec::new();
            for &member in &group.members {
                let size_bytes = task.workload.documents[member].size_bytes;
                for &node in task.previous.of(member).iter().filter(|_| size_bytes > 0) {
                    if held_bytes[node] == 0 {
                        starts.push(HeadStart { node, cost_bytes: group.size_bytes });
                    }
                    held_bytes[node] += size_bytes;
                }
            }
            for start in &mut starts {
                board.claimed_bytes[start.node] += held_bytes[start.node];
                start.cost_bytes -= std::mem::take(&mut held_bytes[start.node]);
            }
            starts.sort_by_key(|start| start.cost_bytes);
            board.head_starts.push(starts);
        }
        board
    }

    pub(super) fn size_bytes(&self, group: GroupId) -> u64 {
        self.task.groups[group].size_bytes
    }

    pub(super) fn missing(&self, group: GroupId) -> usize {
        self.task.replicas[group] - self.holders[group].len()
    }

    /// Places all the replicas that the group lacks, as far as there is room.
    pub(super) fn complete(&mut self, group: GroupId, preference: Preference) {
        self.place(group, self.missing(group), preference, |_, _| true);
    }

    /// Adds up to `count` replicas on the cheapest nodes that have room and that `admits(node, cost_bytes)`.
    pub(super) fn place(
        &mut self,
        group: GroupId,
        count: usize,
        preference: Preference,
        admits: impl Fn(NodeId, u64) -> bool,
    ) {
        if count == 0 {
            return;
        }
        self.release_claims(group);
        let size_bytes = self.size_bytes(group);
        let mut costs = vec![Some(size_bytes); self.free_bytes.len()];
        self.head_starts[group].iter().for_each(|start| costs[start.node] = Some(start.cost_bytes));
        self.holders[group].iter().for_each(|&node| costs[node] = None);
        let mut ranked = Vec::with_capacity(costs.len());
        for (node, &cost_bytes) in costs.iter().enumerate() {
            if let (Some(cost_bytes), Some(left_bytes)) = (cost_bytes, self.free_bytes[node].checked_sub(size_bytes))
                && admits(node, cost_bytes)
            {
                let displaces = left_bytes < self.claimed_bytes[node];
                ranked.push((2 * cost_bytes + u64::from(displaces), self.rank(node, preference), node));
            }
        }
        if count < ranked.len() {
            ranked.select_nth_unstable(count - 1);
        }
        ranked.iter().take(count).for_each(|&(.., node)| self.add(group, node));
    }

    fn release_claims(&mut self, group: GroupId) {
        if !std::mem::replace(&mut self.has_had_turn[group], true) {
            let size_bytes = self.size_bytes(group);
            for start in &self.head_starts[group] {
                self.claimed_bytes[start.node] -= size_bytes - start.cost_bytes;
            }
        }
    }

    /// Lower comes first. The bits of floats that are not negative sort as their values do.
    fn rank(&self, node: NodeId, preference: Preference) -> u64 {
        let (capacity_bytes, weight_bytes) = (self.task.fleet.nodes[node].capacity_bytes, self.weight_bytes[node]);
        let load = u64::from(((weight_bytes / capacity_bytes as f64) as f32).to_bits());
        match preference {
            Preference::Idlest => load,
            Preference::Densest => {
                let used_bytes = capacity_bytes - self.free_bytes[node];
                let sparseness = if weight_bytes > 0.0 { (used_bytes as f64 / weight_bytes) as f32 } else { 0.0 };
                u64::from(sparseness.to_bits()) << 32 | load
            }
        }
    }

    pub(super) fn add(&mut self, group: GroupId, node: NodeId) {
        self.holders[group].push(node);
        self.free_bytes[node] -= self.size_bytes(group);
        self.weight_bytes[node] += self.task.groups[group].weight_bytes as f64 / self.task.replicas[group] as f64;
    }

    /// Only the adjustment removes replicas, and it does not look at weights.
    pub(super) fn remove(&mut self, group: GroupId, node: NodeId) {
        self.holders[group].retain(|&holder| holder != node);
        self.free_bytes[node] += self.size_bytes(group);
    }
}
