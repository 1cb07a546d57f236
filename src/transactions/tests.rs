use std::fs;
use std::num::NonZeroU32;
use std::os::unix::fs::symlink;
use std::path::Path;

use proptest::prelude::*;
use serde_json::Value;

use super::queue::MAX_QUEUED_BYTES;
use super::*;
use crate::time::Time;

fn hit<'a>(texts: &'a [(&'static str, &'a [u8])]) -> Record<'a> {
    Record { time: Time { secs: 7, nanos: 5000 }, operation: Operation::Hit, texts, size_bytes: Some(3) }
}

fn line_of(path: &[u8]) -> String {
    let mut line = Vec::new();
    hit(&[("path", path)]).encode(&mut line);
    String::from_utf8(line).unwrap()
}

#[test]
fn a_record_is_one_line() {
    let expected = r#"{"time":7.000005,"op":"hit","path":"/é\"\\\u000a\u0085\u2028","bytes":3}"#;
    assert_eq!(line_of("/é\"\\\n\u{85}\u{2028}".as_bytes()), format!("{expected}\n"));
}

proptest! {
    #![proptest_config(crate::simulation::fuzz::config(256))]

    #[test]
    fn any_name_can_be_read_back(path in prop_oneof![any::<Vec<u8>>(), any::<String>().prop_map(String::into_bytes)]) {
        let line = line_of(&path);
        prop_assert_eq!(line.find(char::is_control), Some(line.len() - 1));
        let record: Value = serde_json::from_str(&line).unwrap();
        match str::from_utf8(&path) {
            Ok(text) => prop_assert_eq!((&record["path"], &record["path_hex"]), (&text.into(), &Value::Null)),
            Err(_) => {
                let hex: String = path.iter().map(|byte| format!("{byte:02x}")).collect();
                prop_assert_eq!(&record["path_hex"], &hex);
            }
        }
    }
}

#[test]
fn a_full_queue_drops_and_counts() {
    let log = TransactionLog::new(&Operation::ALL, NonZeroU32::MIN);
    let fitting = MAX_QUEUED_BYTES.div_ceil(line_of(b"/a").len());
    (0..fitting + 5).for_each(|_| log.add(&hit(&[("path", b"/a")])));
    assert_eq!(log.counts(), Counts { written: 0, dropped: 5 });
}

#[test]
fn the_log_is_neither_in_the_mount_nor_the_store_under_any_name() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name: &str| directory.path().canonicalize().unwrap().join(name);
    fs::create_dir(at("mnt")).unwrap();
    fs::write(at("store"), "").unwrap();
    fs::hard_link(at("store"), at("hard")).unwrap();
    symlink("mnt", at("directory")).unwrap();
    symlink("directory/missing", at("dangling")).unwrap();
    let check = |path: &Path| Destination::new(path, &at("mnt"), vec![at("store"), at("new")]).is_ok();
    for name in ["mnt", "mnt/log", "mnt/../mnt/log", "directory/log", "dangling", "store", "hard", "new"] {
        assert!(!check(&at(name)), "{name}");
    }
    assert!(check(&at("mnt.log")));
}
