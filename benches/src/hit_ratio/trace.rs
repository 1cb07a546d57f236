//! Request traces, and what an ideal LRU makes of them.

use std::collections::{BTreeMap, HashMap};

use crate::support::objects::OBJECT_BYTES;

#[derive(Debug, Clone, Copy)]
pub struct Request {
    pub serial: u64,
    pub len_bytes: usize,
}

/// One key a line.
pub fn of_keys(text: &str) -> Vec<Request> {
    number(text.split_whitespace().map(|key| (key, OBJECT_BYTES)))
}

/// The successful GETs of a Common Log Format file. A URL with another size is another object.
pub fn of_log(text: &str) -> Vec<Request> {
    number(text.lines().filter_map(|line| {
        let (request, result) = line.split_once("\"GET ")?.1.rsplit_once('"')?;
        let len_bytes = result.trim().strip_prefix("200 ")?.parse().ok().filter(|&len_bytes| len_bytes > 0)?;
        Some((request.split(' ').next()?, len_bytes))
    }))
}

fn number<'a>(requests: impl Iterator<Item = (&'a str, usize)>) -> Vec<Request> {
    let mut serials = HashMap::new();
    let numbered = requests.map(|(key, len_bytes)| {
        let next = serials.len() as u64;
        Request { serial: *serials.entry((key, len_bytes)).or_insert(next), len_bytes }
    });
    numbered.collect()
}

/// With all of `capacity_bytes` for the objects' own bytes.
pub fn lru_hit_ratio(requests: &[Request], capacity_bytes: u64) -> f64 {
    let (mut last_uses, mut by_age, mut used_bytes, mut hits) = (HashMap::new(), BTreeMap::new(), 0, 0);
    for (now, request) in requests.iter().enumerate() {
        match last_uses.insert(request.serial, now).and_then(|then| by_age.remove(&then)) {
            Some(_) => hits += 1,
            None => used_bytes += request.len_bytes as u64,
        }
        by_age.insert(now, request.len_bytes as u64);
        while used_bytes > capacity_bytes
            && let Some((_, len_bytes)) = by_age.pop_first()
        {
            used_bytes -= len_bytes;
        }
    }
    f64::from(hits) / requests.len() as f64
}
