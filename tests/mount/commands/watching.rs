//! `.hashcache/metrics` and `top`.

use std::collections::BTreeMap;
use std::fs;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::place::{assert_fails, command};
use crate::support::{Index, MIB, Mount, eventually, run};

/// The samples by name and labels. It fails on whatever breaks the format or Prometheus's rules for names.
fn parse(text: &str) -> BTreeMap<&str, f64> {
    let mut samples = BTreeMap::new();
    assert!(text.starts_with("# HELP ") && text.ends_with('\n'));
    for family in text.split("# HELP ").skip(1) {
        let mut lines = family.lines();
        let (name, help) = lines.next().unwrap().split_once(' ').unwrap();
        let kind = lines.next().unwrap().strip_prefix(&format!("# TYPE {name} ")).unwrap();
        assert!(
            ["counter", "gauge", "histogram"].contains(&kind),
            "{name} needs a line in src/fuse/control/metrics.rs"
        );
        assert!(name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') && !help.is_empty(), "{name}");
        assert_eq!(name.ends_with("_total"), kind == "counter", "{name}");
        assert!(!["_count", "_sum", "_bucket", "_secs", "_ms"].iter().any(|end| name.ends_with(end)), "{name}");
        for line in lines {
            let (series, value) = line.split_once(' ').unwrap();
            let (own, labels) = series.split_once('{').unwrap_or((series, ""));
            let endings: &[&str] = if kind == "histogram" { &["_bucket", "_sum", "_count"] } else { &[""] };
            assert!(endings.contains(&own.strip_prefix(name).unwrap()), "{line}");
            let is_label = |label: &str| label.split_once("=\"").is_some_and(|(_, value)| value.ends_with('"'));
            assert!(labels.is_empty() || labels.strip_suffix('}').unwrap().split(',').all(is_label), "{line}");
            assert!(samples.insert(series, value.parse().unwrap()).is_none(), "{line} comes twice");
        }
    }
    samples
}

#[test]
fn metrics_have_all_the_stats_and_time_every_request() {
    let cache = Mount::new(Index::Log);
    (0..20).for_each(|nth| cache.put(&format!("d/{nth}"), &[("priority", "high")]));
    fs::File::open(cache.path("d/0")).unwrap().sync_all().unwrap();
    assert_eq!(fs::read_dir(cache.path("d")).unwrap().count(), 20);
    cache.sync();
    let (text, stats) = (fs::read_to_string(cache.path(".hashcache/metrics")).unwrap(), cache.stat(""));
    let samples = parse(&text);
    for key in stats
        .as_object()
        .unwrap()
        .iter()
        .filter(|(key, value)| !value.is_string() && *key != "proxy")
        .map(|(key, _)| key)
    {
        assert!(["", "_total"].iter().any(|end| text.contains(&format!("# TYPE hashcachefs_{key}{end} "))), "{key}");
    }
    assert_eq!((samples["hashcachefs_objects"], samples["hashcachefs_bytes"]), (20.0, 20480.0));
    // An fsync is answered from another thread than the one that read it.
    for operation in ["create", "write", "setxattr", "getxattr", "readdir", "fsync"] {
        let series = |end: &str| format!("hashcachefs_fuse_request_duration_seconds_{end}{{operation=\"{operation}\"");
        let buckets = text.lines().filter(|line| line.starts_with(&series("bucket")));
        let counts: Vec<f64> = buckets.map(|line| samples[line.split(' ').next().unwrap()]).collect();
        let requests = samples[&*format!("hashcachefs_fuse_requests_total{{operation=\"{operation}\"}}")];
        assert!(requests > 0.0 && counts.is_sorted(), "{operation}: {counts:?}");
        assert_eq!(samples[&*(series("bucket") + ",le=\"+Inf\"}")], requests, "{operation}");
        assert_eq!(samples[&*(series("count") + "}")], requests, "{operation}");
        assert!(samples[&*(series("sum") + "}")] > 0.0, "{operation}");
    }
}

#[test]
fn the_oldest_age_outlasts_a_mount_and_goes_with_its_file() {
    let mut cache = Mount::new(Index::Log);
    let age = |cache: &Mount| cache.stat("/oldest_object_seconds");
    assert_eq!(age(&cache), Value::Null);
    cache.put("old", &[]);
    cache.sync();
    eventually("the file ages", || age(&cache).as_u64() >= Some(3));
    cache.remount();
    assert!(age(&cache).as_u64() >= Some(3));
    fs::remove_file(cache.path("old")).unwrap();
    assert_eq!(age(&cache), Value::Null);
    let flood_began = std::time::Instant::now();
    cache.flood(1);
    assert!(age(&cache).as_u64().unwrap() <= flood_began.elapsed().as_secs() + 1);
    assert!(cache.stat("/log_written_bytes").as_u64() >= Some(32 * MIB));
}

#[test]
fn top_without_a_terminal_says_what_to_use() {
    let cache = Mount::new(Index::Log);
    assert_fails(&mut command("top", cache.root()), &["terminal", "hashcachefs stats"]);
}

#[test]
fn top_restores_the_terminal_when_the_mount_goes() {
    let mut cache = Mount::new(Index::Log);
    let (top, record) = (command("top", cache.root()), cache.outside("typescript"));
    let shell = format!("stty -g; {:?} top {:?}; echo status $?; stty -g", top.get_program(), cache.root());
    let mut script = Command::new("script");
    script.args(["--quiet", "--flush", "--command", &shell]).arg(&record).env("TERM", "xterm").env("SHELL", "/bin/sh");
    let mut terminal = script.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let seen = || String::from_utf8_lossy(&fs::read(&record).unwrap_or_default()).into_owned();
    eventually("top draws", || seen().contains("hit ratio"));
    cache.kill();
    eventually("top ends", || terminal.try_wait().unwrap().is_some());
    let seen = seen();
    let (before, rest) = seen.split_once("\x1b[?1049h").unwrap();
    let (_, after) = rest.split_once("\x1b[?25h\x1b[?1049l").unwrap();
    let settings = before.lines().last().unwrap();
    assert!(after.contains("is gone") && after.contains(&format!("status 1\r\n{settings}")), "{settings}: {after}");
    run(&mut command("unmount", cache.root()));
}
