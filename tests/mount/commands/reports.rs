//! What the commands print.

use std::io;

use serde_json::Value;

use super::place::{Place, command, command_names};
use crate::support::{Index, KIB, MIB, Mount, run};

/// The value in the row of a table that has this label.
fn row<'a>(table: &'a str, label: &str) -> &'a str {
    let value = table.lines().find_map(|line| line.strip_prefix(label)?.strip_prefix("  "));
    value.unwrap_or_else(|| panic!("no {label} in:\n{table}")).trim()
}

#[test]
fn info_and_stats_agree_with_the_mount() {
    let cache = Mount::new(Index::Log);
    let stats = cache.stats();
    for (name, path) in [("info", cache.store()), ("stats", cache.root())] {
        let report: Value = serde_json::from_str(&run(command(name, path).arg("--json"))).unwrap();
        assert_eq!(report["index_slots"], stats.index_slots, "{name}");
        assert_eq!(report["index_bytes"], stats.index_bytes, "{name}");
    }
    assert_eq!(row(&run(&mut command("info", cache.store())), "in use"), "yes");
    assert_eq!(row(&run(&mut command("stats", cache.root())), "files"), format!("0 of {} (0.0%)", stats.index_slots));
}

#[test]
fn info_shows_what_format_was_given() {
    let place = Place::new();
    let store = place.outside("new");
    run(command("format", &store).args(["--size", "48m", "--object-size", "2KiB", "--sparse"]));
    let report: Value = serde_json::from_str(&run(command("info", &store).arg("--json"))).unwrap();
    assert_eq!(report["size_bytes"], 48 * MIB);
    assert_eq!(report["object_size_bytes"], 2 * KIB);
    assert_eq!(report["index"], "log");
    assert_eq!(report["sparse"], true);
    assert_eq!(report["in_use"], false);
}

#[test]
fn every_help_has_an_example() {
    for name in command_names() {
        let help = run(Mount::command().args([&name, "--help"]));
        assert!(help.contains(&format!("Example:\n  hashcachefs {name} ")), "{help}");
    }
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let cache = Mount::new(Index::Log);
    for mut command in [command("info", cache.store()), command("stats", cache.root()), command("mount", "--help")] {
        let (_, writer) = io::pipe().unwrap();
        run(command.stdout(writer));
    }
}
