//! Files for other programs. Whatever bytes a URL has, it is only ever data in them.

mod haproxy;
mod nginx;
mod pools;
mod target;

use clap::ValueEnum;
use pools::Routing;
use target::Target;

use super::{Fleet, Holdings, Plan, Route, Workload};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    /// Upstreams and maps to include in a dispatcher's http block
    Nginx,
    /// A dispatcher's frontend, backends and map
    Haproxy,
    /// What each node should fetch: lines of name, address and URL
    Warm,
}

pub(crate) struct Source<'a> {
    pub plan: &'a Plan,
    pub workload: &'a Workload,
    pub fleet: &'a Fleet,
    pub previous: &'a Holdings,
    pub route: Route,
}

impl Format {
    pub(crate) fn write(self, source: &Source<'_>, mut warn: impl FnMut(String)) -> Vec<u8> {
        if self == Self::Warm {
            return warm(source);
        }
        let routing = Routing::new(source);
        let (text, unmapped) = match self {
            Self::Nginx => nginx::write(source.fleet, &routing),
            _ => (haproxy::write(source.fleet, &routing).into_bytes(), 0),
        };
        if let count @ 1.. = routing.unmapped + unmapped {
            warn(format!("URLs that the map cannot hold, and that go by consistent hashing instead: {count}"));
        }
        if let count @ 1.. = routing.narrowed {
            warn(format!("rarely used URLs that go to only one of their replicas, to keep the pools few: {count}"));
        }
        text
    }
}

/// Node by node, the densest first. Bytes that no request line can have are percent-encoded.
fn warm(source: &Source<'_>) -> Vec<u8> {
    let mut lists = vec![Vec::new(); source.fleet.nodes.len()];
    for document in source.plan.documents() {
        let mut url = Vec::new();
        for byte in target::unescape(&source.workload.documents[document].url) {
            if target::can_send(byte) { url.push(byte) } else { url.extend(format!("%{byte:02X}").bytes()) }
        }
        for &id in source.plan.holders(document).iter().filter(|&&id| !source.previous.has(document, id)) {
            let node = &source.fleet.nodes[id];
            for part in [node.name.as_bytes(), b"\t", node.address.as_bytes(), b"\t", &url, b"\n"] {
                lists[id].extend_from_slice(part);
            }
        }
    }
    lists.concat()
}

/// For consistent hashing: from 1 to 16, by capacity.
fn hash_weights(fleet: &Fleet) -> impl Iterator<Item = u64> {
    let (_, largest_bytes) = fleet.capacity_range();
    let weight = move |bytes: u64| (16.0 * bytes as f64 / largest_bytes as f64).round().max(1.0) as u64;
    fleet.nodes.iter().map(move |node| weight(node.capacity_bytes))
}
