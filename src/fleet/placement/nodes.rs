//! The nodes, and how far they are from the clients.

use std::collections::BTreeMap;
use std::net::IpAddr;

use clap::ValueEnum;

use super::network::Network;
use super::{NodeId, RegionId};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Node {
    /// Like the address, it has no character that means something in a configuration file.
    pub name: String,
    /// `HOST:PORT`.
    pub address: String,
    pub capacity_bytes: u64,
    pub(super) region: Option<RegionId>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Region {
    pub name: String,
    /// To each region; infinite where none was given.
    pub rtt_ms: Vec<f64>,
}

/// At least one node.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Fleet {
    pub nodes: Vec<Node>,
    pub(super) regions: Vec<Region>,
    /// The widest first.
    pub(super) networks: BTreeMap<Network, RegionId>,
}

/// Which of a document's replicas get its requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Route {
    /// Each replica in turn
    RoundRobin,
    /// The replicas with the least round-trip time from the client's region
    Nearest,
}

impl Fleet {
    pub(super) fn capacity_bytes(&self) -> u64 {
        self.nodes.iter().map(|node| node.capacity_bytes).sum()
    }

    /// The smallest and the largest.
    pub(super) fn capacity_range(&self) -> (u64, u64) {
        let all = self.nodes.iter().map(|node| node.capacity_bytes);
        (all.clone().min().unwrap_or(0), all.max().unwrap_or(0))
    }

    /// By the narrowest network that has the address.
    pub(super) fn region_of(&self, client: &[u8]) -> Option<RegionId> {
        let widest = self.networks.first_key_value()?.0.prefix_bits;
        let narrowest = self.networks.last_key_value()?.0.prefix_bits;
        let address = str::from_utf8(client).ok()?.parse::<IpAddr>().ok()?.to_canonical();
        (widest..=narrowest).rev().find_map(|bits| self.networks.get(&Network::around(address, bits)?).copied())
    }

    pub(super) fn rtt_ms(&self, client: Option<RegionId>, node: NodeId) -> f64 {
        client.zip(self.nodes[node].region).map_or(f64::INFINITY, |(from, to)| self.regions[from].rtt_ms[to])
    }

    /// Those of `holders` that share the requests from a region.
    pub(super) fn serving(&self, holders: &[NodeId], route: Route, client: Option<RegionId>) -> Vec<NodeId> {
        if route == Route::RoundRobin {
            return holders.to_vec();
        }
        let least_ms = holders.iter().map(|&node| self.rtt_ms(client, node)).fold(f64::INFINITY, f64::min);
        holders.iter().copied().filter(|&node| self.rtt_ms(client, node) == least_ms).collect()
    }

    /// The highest load for a node's capacity, over that of the whole fleet.
    pub(super) fn peak_to_mean(&self, served_bytes: &[f64]) -> f64 {
        let mean = served_bytes.iter().sum::<f64>() / self.capacity_bytes() as f64;
        let loads = served_bytes.iter().zip(&self.nodes).map(|(bytes, node)| bytes / node.capacity_bytes as f64);
        if mean > 0.0 { loads.fold(0.0, f64::max) / mean } else { 1.0 }
    }
}
