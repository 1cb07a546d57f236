use std::io::{Cursor, Write};

use super::*;

const LOG: &str = r#"10.0.0.1 - ann [10/Oct/2000:13:55:36 -0700] "GET /é😀 HTTP/1.0" 200 2326
2001:db8::1 - - [10/Oct/2000:20:55:37 +0000] "GET /a"b\" c HTTP/1.1" 200 7 "http://r/\" 404 1 " "A [b] \"c\""

site:443 ::1 - - [2000-10-10T20:55:38Z] "GET /old" 200 8 "-" "-"
971211339.250    12 10.0.0.2 TCP_MISS/200 99 GET http://s/x - HIER_DIRECT/10.0.0.3 text/html
971211340.000     0 10.0.0.2 TCP_DENIED/403 99 GET http://s/y - HIER_NONE/- text/html
h - - [10/Oct/2000:20:55:41 +0000] "POST /p HTTP/1.1" 200 5
h - - [10/Oct/2000:20:55:41 +0000] "GET /q HTTP/1.1" 200 -
h - - [10/Oct/2000:20:55:41 +0000] "-" 400 0
# a comment
h - - [10/Oct/2000:20:55:42 +0000] "GET /cut HT
"#;

fn read(bytes: impl Into<Vec<u8>>) -> Result<(Vec<Request>, Summary)> {
    let mut reader = Reader::new("log".into(), Box::new(Cursor::new(bytes.into())))?;
    Ok((reader.by_ref().collect::<Result<_>>()?, reader.summary))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn each_format_gives_its_fields() {
    let (requests, summary) = read(LOG).unwrap();
    let expected = [
        ("/é😀", 2326, 971_211_336.0, "10.0.0.1"),
        (r#"/a"b\" c"#, 7, 971_211_337.0, "2001:db8::1"),
        ("/old", 8, 971_211_338.0, "::1"),
        ("http://s/x", 99, 971_211_339.25, "10.0.0.2"),
    ];
    let request = |(url, size_bytes, time_secs, client): (&str, _, _, &str)| Request {
        url: url.into(),
        size_bytes: Some(size_bytes),
        time_secs: Some(time_secs),
        client: Some(client.as_bytes().into()),
    };
    assert_eq!(requests, expected.map(request));
    let first_unreadable = Some((11, LOG.lines().last().unwrap().to_owned()));
    assert_eq!(summary, Summary { requests: 4, skipped_lines: 4, unreadable_lines: 1, first_unreadable });
}

#[test]
fn encodings_line_ends_and_compression_change_nothing() {
    // Long enough for characters and line ends to straddle buffers.
    let log = LOG.repeat(300);
    let (marked, expected) = (format!("\u{feff}{log}"), read(log.clone()).unwrap());
    let (front, back) = log.as_bytes().split_at(1000);
    let forms = [
        log.replace('\n', "\r\n").into(),
        log.replace('\n', "\r").into(),
        log.trim_end().into(),
        marked.clone().into(),
        [&[0; 100_000], log.as_bytes()].concat(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&log, u16::to_le_bytes),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        [gzip(front), gzip(back)].concat(),
        gzip(&utf16(&log, u16::to_be_bytes)),
    ];
    for (nth, form) in forms.into_iter().enumerate() {
        assert!(read(form).unwrap() == expected, "form {nth}");
    }
}

#[test]
fn a_list_of_keys_has_no_sizes() {
    let (requests, summary) = read(format!("\u{feff}7\r\n /a b \n\n7\n{}\n\u{7}\n8\n9", "x".repeat(70_000))).unwrap();
    assert_eq!(
        requests.iter().map(|request| &request.url[..]).collect::<Vec<_>>(),
        [&b"7"[..], b"/a b", b"7", b"8", b"9"]
    );
    assert!(requests.iter().all(|request| request.size_bytes.is_none()));
    assert_eq!(summary.unreadable_lines, 2);
}

#[test]
fn what_is_no_log_is_refused_with_the_cure() {
    let zipped = gzip(LOG.as_bytes());
    let cases: [(&[u8], &str); 5] = [
        (b"\n \n", "is empty"),
        (b"2024-01-01 10:00:00 GET /a 200\n", "line 1: 2024-01-01 10:00:00 GET /a 200"),
        (b"h - - [x] \"GET / HTTP/1.1\" 404 5", "no GET that returned 200"),
        (b"\xfd7zXZ\0abc", "xzcat"),
        (&zipped[..zipped.len() - 20], "cut short"),
    ];
    for (bytes, words) in cases {
        let error = read(bytes).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
