//! One line for each file. Names come from the network, so nothing in them reaches the terminal as a command.

use std::fmt::Write;

use serde_bytes::ByteBuf;
use serde_json::{Value, json};

use crate::cli::output::{is_harmless, printable};
use crate::time::Time;
use crate::tree::Item;
use crate::units::{format_duration, format_size};

pub(super) const HEADING: &str = "SIZE\tTTL\tPATH\tURL\tTAGS\n";

pub(super) fn plain(item: &Item, now: Time) -> String {
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
    let tags: Vec<_> = item.tags.iter().map(|tag| printable(tag).replace(',', r"\x2c")).collect();
    let fields = [
        format_size(item.size_bytes),
        or_dash(item.expires.map(|expires| format_duration(expires.since(now)))),
        printable(&item.path),
        or_dash(item.url.as_ref().map(|url| printable(url))),
        or_dash((!tags.is_empty()).then(|| tags.join(","))),
    ];
    fields.join("\t") + "\n"
}

/// As in the transaction log, a field that is not UTF-8 is given a second time, exactly, in `FIELD_hex`.
pub(super) fn json(item: &Item) -> String {
    let text = |bytes: &ByteBuf| Value::from(String::from_utf8_lossy(bytes));
    let hex = |bytes: &ByteBuf| Value::from(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
    let is_lossy = |bytes: &&ByteBuf| str::from_utf8(bytes).is_err();
    let mut object = json!({
        "path": text(&item.path),
        "url": item.url.as_ref().map(text),
        "bytes": item.size_bytes,
        "tags": item.tags.iter().map(text).collect::<Value>(),
        "expires": item.expires.map(|expires| expires.secs),
    });
    for (field, bytes) in [("path_hex", Some(&item.path)), ("url_hex", item.url.as_ref())] {
        if let Some(bytes) = bytes.filter(is_lossy) {
            object[field] = hex(bytes);
        }
    }
    if item.tags.iter().any(|tag| is_lossy(&tag)) {
        object["tags_hex"] = item.tags.iter().map(hex).collect();
    }
    let mut line = String::new();
    for character in object.to_string().chars() {
        if is_harmless(character) {
            line.push(character);
        } else {
            character.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(line, r"\u{unit:04x}"));
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_names_are_escaped_and_json_keeps_their_bytes() {
        let url = "http://é/\u{9b}2J\u{202e}\u{7f}";
        let item = Item {
            path: b"/a b\t\x1b[2J\n\\\xff".to_vec().into(),
            url: Some(url.as_bytes().to_vec().into()),
            size_bytes: 2048,
            tags: vec![b"x,y".to_vec().into(), b"\xfe".to_vec().into()],
            expires: Some(Time { secs: 90, nanos: 0 }),
        };
        let fields =
            ["2K", "1.5m", r"/a b\x09\x1b[2J\x0a\\\xff", r"http://é/\xc2\x9b2J\xe2\x80\xae\x7f", r"x\x2cy,\xfe"];
        assert_eq!(plain(&item, Time::default()), fields.join("\t") + "\n");
        let line = json(&item);
        assert!(line.contains(r"http://é/\u009b2J\u202e\u007f"), "{line}");
        let read: Value = serde_json::from_str(&line).unwrap();
        assert_eq!((&read["url"], &read["url_hex"]), (&json!(url), &Value::Null));
        assert_eq!(read["path_hex"], "2f612062091b5b324a0a5cff");
        assert_eq!(read["tags_hex"], json!(["782c79", "fe"]));
    }
}
