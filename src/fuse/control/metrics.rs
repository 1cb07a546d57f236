//! The stats in Prometheus text format.

use std::fmt::Write;

use serde_json::{Map, Value};

use crate::fuse::protocol::requests::{self, BOUNDS_MICROS, Operation};

const PREFIX: &str = "hashcachefs";

/// Keys of the stats that only rise.
const COUNTERS: &[(&str, &str)] = &[
    ("hits", "First reads of a file since the kernel took it up. Hits that the kernel serves alone are not counted."),
    ("misses", "Lookups of absent names."),
    ("evictions", "Files removed to make room."),
    ("expirations", "Files removed at the end of their lifetimes."),
    ("invalidations", "Files removed by a purge or by a change to what they depend on."),
    ("damaged_objects", "Files dropped because of damage."),
    ("failed_objects", "Files dropped because a write to them failed, or the store could not take them."),
    ("overflowed_objects", "Files that went to the overflow, and so were served but not kept."),
    ("unrecognised_objects", "Files written without a head that --proxy knows."),
    ("unreadable_objects", "Responses whose headers could not be read, and that any purge by tag removes."),
    ("store_reads", "Reads of the store's files."),
    ("store_read_bytes", "Bytes read from the store's files."),
    ("store_writes", "Writes to the store's files."),
    ("store_written_bytes", "Bytes written to the store's files."),
    ("store_syncs", "Syncs of the store's files."),
    ("store_errors", "Reads, writes and syncs that failed."),
    ("copied_bytes", "Bytes copied forward in the log to keep them."),
    ("log_written_bytes", "Room in the log that records have used up."),
    ("memory_tier_hits", "Reads that RAM saved."),
    ("read_waits", "Reads of files that had to wait for the disk."),
    ("prefetched_blocks", "Blocks of large files read ahead."),
    ("block_hits", "Blocks of large files served from RAM."),
    ("transaction_log_records", "Records written to the transaction log."),
    ("transaction_log_dropped", "Records that the transaction log could not take."),
    ("fleet_applied_entries", "Entries of the fleet's stream that this node has applied."),
    ("fleet_bad_entries", "Entries of which something was skipped, being malformed or refused by this store."),
    ("fleet_gaps", "Times that every file was dropped because a purge may have been missed."),
    ("fleet_failures", "Attempts to follow the fleet's stream that failed."),
    ("fuse_requests", "Requests from the kernel."),
];

const GAUGES: &[(&str, &str)] = &[
    ("objects", "Files in the cache."),
    ("bytes", "The sum of their sizes."),
    ("directories", "Directories in the cache."),
    ("pinned_objects", "Files that are never evicted."),
    ("pinned_bytes", "The room that pinned files take."),
    ("capacity_bytes", "The room for objects."),
    ("max_object_bytes", "The size of the largest file allowed."),
    ("oldest_object_seconds", "Time since the oldest file that can be evicted was last changed."),
    ("log_bytes", "The size of the log, and so of one lap."),
    ("index_slots", "Files that the index can hold."),
    ("index_bytes", "RAM that the index takes when it is full."),
    ("catalog_bytes", "The room that the catalog takes on disk."),
    ("memory_bytes", "The RAM allowed beside the index."),
    ("ram_bytes", "The daemon's resident size."),
    ("block_bytes", "The room that blocks of large files take in the memory tier."),
    ("stream_intervals", "Lone intervals kept between two viewers."),
    ("stream_runs", "Runs of adjacent intervals kept."),
    ("stream_whole_files", "Files with a bitrate that are kept whole in RAM."),
    ("kernel_inodes", "Entries in the table of the inodes that the kernel holds."),
    ("inode_table_bytes", "The RAM of that table."),
    ("nodes", "Files and directories that are loaded."),
    ("drafts", "Files being written."),
    ("dirty_bytes", "Bytes of those that are in RAM."),
    ("held_bytes", "Room in the log held by files being written, or open without a name."),
    ("overflow_bytes", "Host space that open files take in the overflow."),
    ("pending_changes", "Invalidations that hold and are not yet swept."),
    ("graph_edges", "Edges of the dependence graph."),
    ("graph_files", "Files that others depend on."),
    ("indexing", "1 while the headers of files from earlier mounts are being read."),
    ("repairing", "1 while damage is being mended."),
    ("fleet_connected", "1 while the fleet's stream is being followed."),
    ("fleet_hiding_files", "1 while the files of earlier mounts are hidden, until this node has caught up."),
    ("fleet_lag_seconds", "Time since this node last knew that it had applied the whole stream; 0 while it has."),
    ("fleet_lag_entries", "Entries that this node knows of and has yet to apply."),
    ("uptime_seconds", "Time since the mount."),
    ("tunables", "The values that the control command set changes."),
];

/// Writing to a `String` cannot fail.
pub(super) fn render(stats: &Map<String, Value>) -> String {
    let mut text = String::new();
    for (key, value) in stats.iter().filter(|(_, value)| !value.is_string() && !value.is_null()) {
        let help = |table: &[(&str, &'static str)]| table.iter().find(|(known, _)| known == key).map(|&(_, help)| help);
        let (name, kind, help) = match (help(COUNTERS), help(GAUGES)) {
            (Some(help), _) => (format!("{PREFIX}_{key}_total"), "counter", help),
            (None, Some(help)) => (format!("{PREFIX}_{key}"), "gauge", help),
            (None, None) => (format!("{PREFIX}_{key}"), "untyped", "As in .hashcache/stats."),
        };
        _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        let label = if key == "fuse_requests" { "operation" } else { "name" };
        match value {
            Value::Object(members) => {
                members.iter().for_each(|(member, value)| _ = writeln!(text, "{name}{{{label}=\"{member}\"}} {value}"));
            }
            Value::Bool(is_so) => _ = writeln!(text, "{name} {}", u8::from(*is_so)),
            number => _ = writeln!(text, "{name} {number}"),
        }
    }
    add_latencies(&mut text);
    text
}

fn add_latencies(text: &mut String) {
    let name = format!("{PREFIX}_fuse_request_duration_seconds");
    _ = writeln!(text, "# HELP {name} Time from reading a request to answering it.\n# TYPE {name} histogram");
    for &operation in Operation::ALL.iter().filter(|&&operation| requests::is_timed(operation)) {
        let ((counts, sum), label) = (requests::histogram(operation), format!("operation=\"{}\"", operation.name()));
        let bounds = BOUNDS_MICROS.iter().map(|&micros| (micros as f64 / 1e6).to_string()).chain(["+Inf".into()]);
        let mut total = 0;
        for (bound, count) in bounds.zip(counts) {
            total += count;
            _ = writeln!(text, "{name}_bucket{{{label},le=\"{bound}\"}} {total}");
        }
        _ = writeln!(text, "{name}_sum{{{label}}} {}\n{name}_count{{{label}}} {total}", sum.as_secs_f64());
    }
}
