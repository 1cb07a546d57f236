//! The arguments that name a fleet, and `purge --fleet`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use serde_json::{Map, Value};

use super::output;
use crate::error::{Error, Result};
use crate::fleet::stream::{Node, Server, Standing, await_nodes};
use crate::fuse::Fleet;

impl Fleet for Node {
    fn stats(&self) -> Map<String, Value> {
        serde_json::to_value(Node::stats(self)).and_then(serde_json::from_value).expect("the stats are an object")
    }

    fn publish(&self, lines: &[u8], asked_at: Instant) -> Result<()> {
        Node::publish(self, lines, asked_at)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Fleet")]
pub(super) struct FleetArguments {
    /// The Redis stream that carries the fleet's purges: redis://HOST:PORT/NAME, or rediss:// for TLS
    #[arg(long, value_name = "URL")]
    fleet: Option<String>,
    /// Read the password from FILE, which keeps it out of the list of processes
    #[arg(long, value_name = "FILE", requires = "fleet")]
    fleet_password_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file instead of the system's
    #[arg(long, value_name = "FILE", requires = "fleet")]
    fleet_ca: Option<PathBuf>,
}

impl FleetArguments {
    pub(super) fn server(&self) -> Result<Option<Server>> {
        let server = |url| Server::new(url, self.fleet_password_file.as_deref(), self.fleet_ca.as_deref());
        self.fleet.as_deref().map(server).transpose()
    }
}

/// How much of a purge is by URL, which only a node with a proxy can carry out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UrlShare {
    None,
    Part,
    All,
}

/// With `wait`, it fails unless no node can still serve what the lines remove.
pub(super) fn publish(server: &Server, lines: &[u8], urls: UrlShare, wait: Option<Duration>, json: bool) -> Result<()> {
    let mut connection = server.connect()?;
    let receipt = connection.publish(lines)?;
    let standings = match wait {
        Some(limit) => await_nodes(&mut connection, receipt, limit),
        None => connection.standings(receipt),
    };
    let unknown = |error: Error| Error::new(error.errno(), format!("published, but the nodes are unknown: {error}"));
    let nodes: BTreeMap<_, _> =
        standings.map_err(unknown)?.into_iter().map(|(name, standing)| (output::printable(&name), standing)).collect();
    let id = receipt.id.to_string();
    output::print(match (json, wait) {
        (true, _) => format!("{}\n", serde_json::json!({ "id": id, "nodes": nodes })),
        (false, None) => format!("published {id} for {}\n", count(nodes.len())),
        (false, Some(_)) => format!("published {id} for {}\n{}", count(nodes.len()), table(&nodes)),
    })?;
    if urls != UrlShare::None {
        check_proxies(&connection.nodes_without_proxy().map_err(unknown)?, nodes.len(), urls)?;
    }
    let cause = match nodes.values().filter(|standing| !standing.is_safe()).count() {
        _ if wait.is_none() => return Ok(()),
        0 if nodes.is_empty() => format!("no node follows {server}; check its name"),
        0 => return Ok(()),
        _ if nodes.values().any(|&standing| standing == Standing::Left) => format!(
            "a node serves without following {server}; mount it with --fleet, or take it off the roll with HDEL"
        ),
        pending => format!("{} did not apply the purge in time; it stays in the stream for them", count(pending)),
    };
    Err(Error::new(libc::ETIMEDOUT, cause))
}

/// Nodes without a proxy may share a stream with others, so it is an error only if the purge can do nothing anywhere.
fn check_proxies(lacking: &[Vec<u8>], node_count: usize, urls: UrlShare) -> Result<()> {
    let Some(first) = lacking.first() else { return Ok(()) };
    if urls == UrlShare::All && lacking.len() == node_count {
        return Err(Error::new(libc::EOPNOTSUPP, "no node can find pages by --url; mount them with --proxy"));
    }
    let (count, first) = (count(lacking.len()), output::printable(first));
    output::note(format_args!("{count} without --proxy, such as {first}, cannot find pages by --url"));
    Ok(())
}

fn count(nodes: usize) -> String {
    format!("{nodes} node{}", if nodes == 1 { "" } else { "s" })
}

fn table(nodes: &BTreeMap<String, Standing>) -> String {
    let said = |standing| match standing {
        Standing::Applied => "applied",
        Standing::Unmounted => "unmounted; catches up before it serves",
        Standing::Pending => "pending",
        Standing::Left => "left; serves without following",
    };
    output::table(&nodes.iter().map(|(name, &standing)| (name, said(standing).to_owned())).collect::<Vec<_>>())
}
