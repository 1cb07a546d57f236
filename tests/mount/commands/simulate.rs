//! `simulate`.

use std::fs::{self, File};

use serde_json::Value;

use super::place::{assert_fails, command, mount};
use crate::support::run;

const LOG: &str = r#"h - - [01/Jan/2020:00:00:00 +0000] "GET /a HTTP/1.1" 200 600
h - - [01/Jan/2020:00:00:01 +0000] "GET /a HTTP/1.1" 200 600
h - - [01/Jan/2020:00:00:02 +0000] "GET /a HTTP/1.1" 304 -
h - - [01/Jan/2020:00:00:03 +0000] "GET /b HTTP/1.1" 200 1000
logrotate was here
h - - [01/Jan/2020:00:00:04 +0000] "GET /a HTTP/1.1" 200 600
"#;

#[test]
fn one_result_is_a_json_object_and_unreadable_lines_are_shown() {
    let log = tempfile::NamedTempFile::new().unwrap();
    fs::write(&log, LOG).unwrap();
    let mut simulate = command("simulate", "-");
    simulate.args(["--size", "1k", "--retention", "lru", "--json"]).stdin(File::open(&log).unwrap());
    let output = simulate.output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["hit_ratio"], 0.25);
    assert!((report["byte_hit_ratio"].as_f64().unwrap() - 600.0 / 2800.0).abs() < 1e-9);
    assert_eq!([&report["requests"], &report["skipped_lines"], &report["unreadable_lines"]], [4, 1, 1]);
    assert!(String::from_utf8(output.stderr).unwrap().contains("line 5: logrotate was here"));
}

#[test]
fn several_results_are_a_table_and_a_chart() {
    let directory = tempfile::tempdir().unwrap();
    let (log, chart) = (directory.path().join("log"), directory.path().join("chart.svg"));
    fs::write(&log, LOG.replace("logrotate was here", "")).unwrap();
    let lists = ["--size", "1G,32M", "--retention", "fifo,resource,s3-fifo"];
    let table = run(command("simulate", &log).args(lists).arg("--plot").arg(&chart));
    let rows: Vec<Vec<_>> = table.lines().skip(3).map(|line| line.split_whitespace().collect()).collect();
    assert_eq!((rows.len(), &rows[1][..]), (6, &["32M", "resource", "50.0%", "42.9%"][..]), "{table}");
    assert_eq!(fs::read_to_string(chart).unwrap().matches("<polyline").count(), 6);
}

#[test]
fn bad_input_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let [log, absent] = ["log", "absent"].map(|name| directory.path().join(name));
    fs::write(&log, LOG).unwrap();
    assert_fails(&mut command("simulate", &absent), &["cannot read", "absent"]);
    assert_fails(&mut command("simulate", directory.path()), &["directory"]);
    assert_fails(command("simulate", &log).args(["--size", "0"]), &["more than 0"]);
    assert_fails(command("simulate", &log).args(["--size", "65T"]), &["64T"]);
    assert_fails(command("simulate", &log).args(["--retention", "fifo", "--objective", "bytes"]), &["resource"]);
    assert_fails(command("simulate", &log).args(["--workload", "media"]), &["--workload"]);
    assert_fails(command("simulate", &log).arg("--plot").arg(&log), &[".svg"]);
    assert_fails(
        mount(&absent, directory.path().join("m")).args(["--retention", "lru", "--objective", "hits"]),
        &["resource"],
    );
}
