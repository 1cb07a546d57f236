//! `nodes.toml`.

use std::collections::{BTreeMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::network::Network;
use super::nodes::{Fleet, Node, Region};
use super::{RegionId, text};
use crate::error::{Error, Result};
use crate::units::parse_size;

/// Keeps every sum of sizes within 64 bits.
const MAX_FLEET_BYTES: u64 = 1 << 62;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    node: Vec<NodeTable>,
    #[serde(default)]
    region: Vec<RegionTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[node]] table")]
struct NodeTable {
    name: Spanned<String>,
    address: Spanned<String>,
    capacity: Spanned<Value>,
    region: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[region]] table")]
struct RegionTable {
    name: Spanned<String>,
    #[serde(default)]
    networks: Vec<Spanned<String>>,
    #[serde(default)]
    rtt_ms: BTreeMap<String, Spanned<f64>>,
}

/// What is wrong, and at which byte of the file.
struct Mistake(usize, String);

type Checked<T> = std::result::Result<T, Mistake>;

fn mistake<T>(place: &Spanned<T>, text: String) -> Mistake {
    Mistake(place.span().start, text)
}

impl Fleet {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        Self::parse(&path.display().to_string(), &text::read(path)?)
    }

    pub(super) fn parse(name: &str, text: &str) -> Result<Self> {
        let file = toml::from_str(text).map_err(|error| {
            let cause = format!("{}; `hashcachefs plan --help` shows the format", error.message());
            Mistake(error.span().map_or(0, |span| span.start), cause)
        });
        file.and_then(fleet).map_err(|Mistake(offset, cause)| {
            let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            Error::invalid(format!("{name}, line {line}: {cause}"))
        })
    }
}

fn fleet(file: File) -> Checked<Fleet> {
    if file.node.is_empty() {
        return Err(Mistake(0, "there is no node; add a [[node]] table with name, address and capacity".into()));
    }
    check_names(file.node.iter().map(|table| &table.name))?;
    check_names(file.region.iter().map(|table| &table.name))?;
    let mut fleet = Fleet { nodes: Vec::new(), regions: regions(&file.region)?, networks: networks(&file.region)? };
    for table in &file.node {
        // Without any [[region]] table, a node's region is only a label.
        let region = table.region.as_ref().filter(|_| !file.region.is_empty());
        let node = Node {
            name: table.name.get_ref().clone(),
            address: address(&table.address)?,
            capacity_bytes: capacity_bytes(&table.capacity, MAX_FLEET_BYTES - fleet.capacity_bytes())?,
            region: region.map(|name| find_region(&file.region, name.get_ref(), name)).transpose()?,
        };
        if let Some(Node { name, address, .. }) = fleet.nodes.iter().find(|other| other.address == node.address) {
            return Err(mistake(&table.address, format!("{address} is {name}'s address too; give each node its own")));
        }
        fleet.nodes.push(node);
    }
    Ok(fleet)
}

fn is_word(text: &str) -> bool {
    text.len() <= 253
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

fn check_names<'a>(names: impl Iterator<Item = &'a Spanned<String>>) -> Checked<()> {
    let mut seen = HashSet::new();
    for place in names {
        let name = place.get_ref();
        if !is_word(name) {
            let cure = "use ASCII letters and digits, and after the first also '.', '_' and '-'";
            return Err(mistake(place, format!("{name:?} cannot be a name; {cure}")));
        }
        if !seen.insert(name) {
            return Err(mistake(place, format!("the name {name:?} is used twice; give each its own")));
        }
    }
    Ok(())
}

fn address(place: &Spanned<String>) -> Checked<String> {
    let text = place.get_ref();
    let is_host = |host: &str| {
        let is_numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if is_numeric { host.parse::<Ipv4Addr>().is_ok() } else { is_word(host) && host != "unix" }
    };
    let parts = text.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?)));
    match parts.filter(|&(host, port)| port != 0 && (is_host(host) || text.parse::<SocketAddr>().is_ok())) {
        Some((host, port)) => Ok(format!("{host}:{port}")),
        None if is_host(text) => Ok(format!("{text}:80")),
        None => Err(mistake(
            place,
            format!("{text:?} is not an address; write it like 10.0.0.1:8080, cache1:8080 or [fd00::1]:8080"),
        )),
    }
}

fn capacity_bytes(place: &Spanned<Value>, max_bytes: u64) -> Checked<u64> {
    let bytes = match place.get_ref() {
        Value::String(text) => parse_size(text).map_err(|error| mistake(place, format!("the capacity {error}")))?,
        Value::Integer(bytes) => u64::try_from(*bytes).unwrap_or(0),
        _ => 0,
    };
    match bytes {
        0 => Err(mistake(place, "a capacity must be a size above zero; write it like \"512M\"".into())),
        _ if bytes > max_bytes => Err(mistake(place, "the capacities add up to over 4096P; check the units".into())),
        _ => Ok(bytes),
    }
}

fn find_region<T>(tables: &[RegionTable], name: &str, place: &Spanned<T>) -> Checked<RegionId> {
    let found = tables.iter().position(|table| table.name.get_ref() == name);
    found.ok_or_else(|| mistake(place, format!("there is no region {name:?}; add a [[region]] table of that name")))
}

/// A time holds in both directions, unless the other has its own.
fn regions(tables: &[RegionTable]) -> Checked<Vec<Region>> {
    let mut given = BTreeMap::new();
    for (from, table) in tables.iter().enumerate() {
        for (name, time) in &table.rtt_ms {
            if !(0.0..f64::INFINITY).contains(time.get_ref()) {
                return Err(mistake(time, format!("{} is not a round-trip time; give milliseconds", time.get_ref())));
            }
            given.insert((from, find_region(tables, name, time)?), *time.get_ref());
        }
    }
    let rtt_ms = |from, to| {
        let time = given.get(&(from, to)).or(given.get(&(to, from)));
        time.copied().unwrap_or(if from == to { 0.0 } else { f64::INFINITY })
    };
    let region = |(from, table): (RegionId, &RegionTable)| Region {
        name: table.name.get_ref().clone(),
        rtt_ms: (0..tables.len()).map(|to| rtt_ms(from, to)).collect(),
    };
    Ok(tables.iter().enumerate().map(region).collect())
}

fn networks(tables: &[RegionTable]) -> Checked<BTreeMap<Network, RegionId>> {
    let mut networks = BTreeMap::new();
    for (region, table) in tables.iter().enumerate() {
        for place in &table.networks {
            let network = Network::parse(place.get_ref()).ok_or_else(|| {
                mistake(place, format!("{:?} is not a network; write it like 10.1.0.0/16", place.get_ref()))
            })?;
            if networks.insert(network, region).is_some_and(|other| other != region) {
                return Err(mistake(place, format!("{network} is in two regions; leave it in one")));
            }
        }
    }
    Ok(networks)
}
