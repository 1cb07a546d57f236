//! The bytes of a log: from a file or standard input, compressed or not.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const GZIP: &[u8] = b"\x1f\x8b";
/// Formats that are only recognised, each with the program that unpacks it.
const FOREIGN: [(&[u8], &str); 4] =
    [(b"\xfd7zXZ\0", "xzcat"), (b"\x28\xb5\x2f\xfd", "zstdcat"), (b"BZh91AY&SY", "bzcat"), (b"PK\x03\x04", "unzip -p")];

pub(super) fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    if path == "-" {
        return Ok(Box::new(progress_bar(None).wrap_read(io::stdin())));
    }
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok(Box::new(progress_bar(metadata.is_file().then_some(metadata.len())).wrap_read(file)))
}

/// It is drawn only if standard error is a terminal.
fn progress_bar(total_bytes: Option<u64>) -> ProgressBar {
    let (bar, template) = match total_bytes {
        Some(total_bytes) => (ProgressBar::new(total_bytes), "reading {wide_bar} {percent:>3}% {eta:>4}"),
        None => (ProgressBar::no_length(), "reading {bytes}"),
    };
    let style = ProgressStyle::with_template(template).expect("a valid template");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// The first bytes of `source`, and a source that still has them.
pub(super) fn peek(mut source: Box<dyn Read>, len_bytes: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    source.by_ref().take(len_bytes).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

pub(super) fn unpack(source: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let (start, source) = peek(source, 10)?;
    if let Some((_, program)) = FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
        let cure = format!("it is compressed, but not with gzip; pipe it in from `{program}`, and give - as the log");
        return Err(io::Error::new(ErrorKind::InvalidData, cure));
    }
    Ok(if start.starts_with(GZIP) { Box::new(Unzipped(MultiGzDecoder::new(source))) } else { source })
}

struct Unzipped(MultiGzDecoder<Box<dyn Read>>);

impl Read for Unzipped {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => io::Error::new(
                error.kind(),
                "its gzip data is cut short or damaged; to use what is left, pipe it in from `zcat`",
            ),
        })
    }
}
