//! Upstreams and maps that set `$hashcachefs_pool`.

use std::fmt::Write;

use foldhash::HashMap;

use super::target::MAX_KEY_BYTES;
use super::{Fleet, Routing, hash_weights};

const HEADER: &str = "\
# Written by `hashcachefs plan`. Include it in the http block, before any other map, and dispatch with
#     location / { proxy_pass http://$hashcachefs_pool; proxy_set_header Host $host; }
";
/// nginx allows a little under 64K.
const MAX_BUCKET_BYTES: usize = 32 << 10;
const POINTER_BYTES: usize = 8;

/// The maps, and the size of hash table that they need.
struct Maps {
    text: Vec<u8>,
    bucket_count: usize,
    bucket_bytes: usize,
    unmapped: usize,
}

/// The file, and how many URLs nginx cannot hold.
pub(super) fn write(fleet: &Fleet, routing: &Routing) -> (Vec<u8>, usize) {
    let bucket_count = (2 * routing.targets.len().max(routing.nearer.len()) + 2048) | 1;
    let mut maps = Maps { text: Vec::new(), bucket_count, bucket_bytes: 0, unmapped: 0 };
    // Every key starts with a slash, so none is taken for a keyword or a regular expression.
    let entries = |has_host: bool| {
        let targets = routing.targets.iter().filter(|(target, _)| target.has_host() == has_host);
        let prefix: &[u8] = if has_host { b"/" } else { b"" };
        targets.map(|(target, pool)| ([prefix, &target.key].concat(), *pool)).collect::<Vec<_>>()
    };
    let last_step = if routing.nearer.is_empty() { "pool" } else { "set" };
    if routing.has_hosts() {
        maps.add("$request_uri", "path", "hashcachefs_any", &entries(false));
        maps.add("/$host$request_uri", last_step, "$hashcachefs_path", &entries(true));
    } else {
        maps.add("$request_uri", last_step, "hashcachefs_any", &entries(false));
    }
    let mut regions = String::new();
    if !routing.nearer.is_empty() {
        regions = geo(fleet);
        let key = |(set, region)| format!("/hashcachefs_{set}/{region}").into_bytes();
        let entries: Vec<_> = routing.nearer.iter().map(|(&from, &pool)| (key(from), pool)).collect();
        maps.add("/$hashcachefs_set/$hashcachefs_region", "pool", "$hashcachefs_set", &entries);
    }
    let bucket_bytes = (maps.bucket_bytes + POINTER_BYTES).next_multiple_of(128);
    let sizes = format!("\nmap_hash_max_size {bucket_count};\nmap_hash_bucket_size {bucket_bytes};\n");
    let start = [HEADER, &sizes, &upstreams(fleet, routing), &regions].concat();
    ([start.into_bytes(), maps.text].concat(), maps.unmapped)
}

fn upstreams(fleet: &Fleet, routing: &Routing) -> String {
    let mut text = "\nupstream hashcachefs_any {\n    hash $request_uri consistent;\n".to_owned();
    for (node, weight) in fleet.nodes.iter().zip(hash_weights(fleet)) {
        let _ = writeln!(text, "    server {} weight={weight}; # {}", node.address, node.name);
    }
    text += "}\n";
    for (id, pool) in routing.pools.iter().enumerate() {
        let _ = writeln!(text, "upstream hashcachefs_{id} {{");
        for (nodes, role) in [(&pool.serving, ""), (&pool.backups, " backup")] {
            for node in nodes.iter().map(|&node| &fleet.nodes[node]) {
                let _ = writeln!(text, "    server {}{role}; # {}", node.address, node.name);
            }
        }
        text += "}\n";
    }
    text
}

fn geo(fleet: &Fleet) -> String {
    let line = |(network, &region): (_, &usize)| format!("    {network} {region}; # {}\n", fleet.regions[region].name);
    format!("\ngeo $hashcachefs_region {{\n{}}}\n", fleet.networks.iter().map(line).collect::<String>())
}

impl Maps {
    /// nginx's keys ignore case. Those that differ in nothing else lead to a second map, of regular expressions.
    fn add(&mut self, source: &str, name: &str, default: &str, entries: &[(Vec<u8>, usize)]) {
        let mut spellings = HashMap::<Vec<u8>, usize>::default();
        entries.iter().for_each(|(key, _)| *spellings.entry(key.to_ascii_lowercase()).or_default() += 1);
        let (mut plain, mut cased) = (Vec::new(), Vec::new());
        let mut buckets = vec![0; self.bucket_count];
        for (key, pool) in entries {
            let lower = key.to_ascii_lowercase();
            let count = spellings.get_mut(&lower).expect("every key was counted");
            let (has_twins, is_first) = (*count != 1, std::mem::take(count) > 0);
            let (literal, value) = (quoted(key), format!(" hashcachefs_{pool};\n"));
            let pattern = has_twins.then(|| pattern(key));
            let is_listed = !is_first || literal.len() <= MAX_KEY_BYTES && self.reserve(&mut buckets, &lower);
            if is_first && is_listed {
                let value = if has_twins { &format!(" $hashcachefs_{name}_case;\n") } else { &value };
                plain.extend([b"    ", &literal[..], value.as_bytes()].concat());
            }
            match pattern {
                _ if !is_listed => self.unmapped += 1,
                Some(pattern) if pattern.len() > MAX_KEY_BYTES => self.unmapped += 1,
                Some(pattern) => cased.extend(format!("    {pattern}{value}").bytes()),
                None => {}
            }
        }
        if spellings.len() < entries.len() {
            self.block(source, &format!("{name}_case"), default, &cased);
        }
        self.block(source, name, default, &plain);
    }

    /// Finds a key's bucket as nginx will in its largest table, and returns whether there is room in it.
    fn reserve(&mut self, buckets: &mut [usize], lower: &[u8]) -> bool {
        let hash = lower.iter().fold(0usize, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let bucket = &mut buckets[hash % self.bucket_count];
        let bytes = *bucket + POINTER_BYTES + (lower.len() + 2).next_multiple_of(POINTER_BYTES);
        if bytes <= MAX_BUCKET_BYTES {
            (*bucket, self.bucket_bytes) = (bytes, self.bucket_bytes.max(bytes));
        }
        bytes <= MAX_BUCKET_BYTES
    }

    fn block(&mut self, source: &str, name: &str, default: &str, lines: &[u8]) {
        self.text.extend(format!("\nmap {source} $hashcachefs_{name} {{\n    default {default};\n").bytes());
        self.text.extend_from_slice(lines);
        self.text.extend(b"}\n");
    }
}

/// nginx expands no variable in a key.
fn quoted(key: &[u8]) -> Vec<u8> {
    let mut word = vec![b'"'];
    for &byte in key {
        word.extend(matches!(byte, b'"' | b'\\').then_some(b'\\'));
        word.push(byte);
    }
    word.push(b'"');
    word
}

fn pattern(key: &[u8]) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/_-".contains(&byte);
    let escape = |&byte: &u8| if is_plain(byte) { char::from(byte).to_string() } else { format!(r"\x{byte:02x}") };
    format!("\"~^{}$\"", key.iter().map(escape).collect::<String>())
}
