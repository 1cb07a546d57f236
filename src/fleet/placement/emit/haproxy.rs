//! One file that is both configuration and map, so that the two can never be of different plans.
//!
//! The configuration skips the entries, which are inside `.if 0`. The map takes the other lines for entries too, but no
//! lookup has their keys.

use std::fmt::Write;

use super::pools::Pool;
use super::{Fleet, Routing, hash_weights};

const HEADER: &str = r#"# Written by `hashcachefs plan`, for HAProxy 2.6 or later. HASHCACHEFS_BIND says where to listen.
# This file is also its own map, in which URLs are hexadecimal.

defaults hashcachefs
    mode http
    timeout connect 2s
    timeout client 60s
    timeout server 60s
    retries 3
    option redispatch 1
    option allbackups
    balance roundrobin

frontend hashcachefs from hashcachefs
    bind "${HASHCACHEFS_BIND-127.0.0.1:8080}"
    option forwardfor
    http-request set-var(txn.pool) "pathq,hex,map('${.FILE}',hashcachefs_any)"
"#;
const BY_HOST: &str = r#"    http-request set-var(txn.path) pathq
    http-request set-var(txn.pool) "req.hdr(host),lower,regsub(':[0-9]*\$',''),concat(,txn.path),hex,map('${.FILE}')"
"#;
const BY_REGION: &str = r#"    http-request set-var(txn.pool) "var(txn.pool),concat(/,txn.region),map('${.FILE}')"
"#;
const DISPATCH: &str = "    use_backend %[var(txn.pool)] if { var(txn.pool),nbsrv gt 0 }
    default_backend hashcachefs_any

backend hashcachefs_any from hashcachefs
    balance uri whole path-only
    hash-type consistent
";
/// A refused connection takes the server out at once, so that the retry goes to a backup.
const WATCH: &str = "observe layer4 error-limit 1 on-error mark-down";
/// HAProxy takes 64 words on a line.
const NETWORKS_PER_LINE: usize = 50;

pub(super) fn write(fleet: &Fleet, routing: &Routing) -> String {
    let mut text = HEADER.to_owned();
    if routing.has_hosts() {
        text += BY_HOST;
    }
    if !routing.nearer.is_empty() {
        write_regions(&mut text, fleet);
    }
    text += DISPATCH;
    for (node, weight) in fleet.nodes.iter().zip(hash_weights(fleet)) {
        let _ = writeln!(text, "    server {} {} weight {weight} check {WATCH}", node.name, node.address);
    }
    routing.pools.iter().enumerate().for_each(|(id, pool)| write_pool(&mut text, fleet, id, pool));
    text += "\n.if 0\n";
    for (target, pool) in &routing.targets {
        let digits = target.key.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        text.extend(digits.map(|digit| char::from(b"0123456789ABCDEF"[usize::from(digit)])));
        let _ = writeln!(text, " hashcachefs_{pool}");
    }
    for ((set, region), pool) in &routing.nearer {
        let _ = writeln!(text, "hashcachefs_{set}/{region} hashcachefs_{pool}");
    }
    text + ".endif\n"
}

/// The widest networks come first, so the narrowest that matches has the last word.
fn write_regions(text: &mut String, fleet: &Fleet) {
    let mut networks: Vec<_> = fleet.networks.iter().map(|(network, &region)| (network, region)).collect();
    networks.sort_by_key(|&(network, region)| (network.prefix_bits, region));
    for line in networks.chunk_by(|a, b| a.1 == b.1).flat_map(|run| run.chunks(NETWORKS_PER_LINE)) {
        let (region, list) = (line[0].1, line.iter().map(|(network, _)| format!("{network} ")).collect::<String>());
        let name = &fleet.regions[region].name;
        let _ = writeln!(text, "    http-request set-var(txn.region) str({region}) if {{ src {list}}} # {name}");
    }
    *text += BY_REGION;
}

/// Servers follow the checks of `hashcachefs_any`. One that serves alone has nobody to retry on until it is marked down,
/// and only a server with a check of its own can be marked down by a request.
fn write_pool(text: &mut String, fleet: &Fleet, id: usize, pool: &Pool) {
    let _ = writeln!(text, "\nbackend hashcachefs_{id} from hashcachefs");
    for (nodes, role) in [(&pool.serving, ""), (&pool.backups, " backup")] {
        for &id in nodes {
            let (name, address) = (&fleet.nodes[id].name, &fleet.nodes[id].address);
            let _ = match pool.serving == [id] {
                true => writeln!(text, "    server {name} {address} check inter 10s {WATCH}"),
                false => writeln!(text, "    server {name} {address}{role} track hashcachefs_any/{name}"),
            };
        }
    }
}
