//! What `plan` prints.

use std::fs;

use super::site::Site;
use crate::support::run;

fn site() -> Site {
    Site::new("4K", [30, 25, 6, 5].into_iter().enumerate().map(|(n, requests)| (format!("/{n}"), 2048, requests)))
}

#[test]
fn a_plan_read_back_moves_nothing_and_a_renamed_node_gets_its_share() {
    let site = site();
    let text = run(&mut site.plan(&[]));
    assert!(["load balance", "bytes moved       12K", "redirections"].iter().all(|row| text.contains(row)), "{text}");
    // As Windows PowerShell redirects it.
    let json = format!("\u{feff}{}", site.report(&[]));
    fs::write(site.path("old"), json.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert_eq!(site.report(&["--previous", "old"])["bytes_moved"], 0);
    assert_eq!(run(&mut site.plan(&["--previous", "old", "--emit", "warm"])), "");

    let nodes = fs::read_to_string(site.path("nodes.toml")).unwrap();
    fs::write(site.path("nodes.toml"), nodes.replace("name='c'\naddress", "name='d'\naddress")).unwrap();
    assert_eq!(site.report(&["--previous", "old"])["bytes_moved"], 4096);
    let warm = run(&mut site.plan(&["--previous", "old", "--emit", "warm"]));
    assert!(warm.lines().count() == 2 && warm.lines().all(|line| line.starts_with("d\t127.0.0.1:8083\t/")), "{warm}");
}

#[test]
fn bad_input_gets_one_line() {
    let site = site();
    let refuses = |args: &[&str], words: &str| {
        let output = site.plan(args).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{args:?}");
        assert!(said.lines().count() == 1 && said.contains(words), "{said}");
    };
    refuses(&["missing.log"], "cannot read missing.log");
    refuses(&["--previous", "log"], "log is not a plan");
    refuses(&["--compare", "1h"], "shorter period");
    refuses(&["--emit", "nginx", "--json"], "cannot be used with");
    fs::write(site.path("nodes.toml"), "[[node]]\nname = 'a'\naddress = 'a:80'\ncapacity = '6K'").unwrap();
    refuses(&[], "2K more than the nodes' capacity of 6K");
    fs::write(site.path("nodes.toml"), "[[node]]\nname = 'a'\ncapacity = '6K'").unwrap();
    refuses(&[], "nodes.toml, line 1: missing field `address`");
}
