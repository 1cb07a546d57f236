//! Reading access logs: Common, Combined and Squid's native format, and plain lists of keys.

mod entry;
mod lines;
mod source;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::Read;
use std::path::Path;

use entry::Entry;
use lines::{Line, Lines};

use crate::error::{Error, Result};

/// The kind of file is told from this many lines.
const SAMPLE_LINES: usize = 100;
const SHOWN_CHARACTERS: usize = 120;

/// A GET that returned 200 with a size, or a line of a list of keys.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Request {
    pub url: Vec<u8>,
    /// `None` in a list of keys.
    pub size_bytes: Option<u64>,
    /// Since 1970.
    pub time_secs: Option<f64>,
    pub client: Option<Box<[u8]>>,
}

/// What became of the lines so far. Blank lines and comments are not counted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub requests: u64,
    /// Entries with another method or status, or without a size.
    pub skipped_lines: u64,
    pub unreadable_lines: u64,
    /// Its number, and its start in a form that is safe to print.
    pub first_unreadable: Option<(u64, String)>,
}

/// The requests of one log, in order. A log without any ends in an error.
pub(crate) struct Reader {
    name: String,
    /// `None` after the end or an error.
    lines: Option<Lines>,
    sample: VecDeque<Line>,
    has_keys: bool,
    summary: Summary,
}

impl Reader {
    /// `-` is standard input. Progress is drawn if standard error is a terminal.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let name = if path == "-" { "standard input".to_owned() } else { path.display().to_string() };
        let source = source::open(path).map_err(|error| read_failed(&name, &error))?;
        Self::new(name, source)
    }

    fn new(name: String, source: Box<dyn Read>) -> Result<Self> {
        let failed = |error| read_failed(&name, &error);
        let mut lines = source::unpack(source).and_then(Lines::new).map_err(failed)?;
        let sample: VecDeque<Line> =
            lines.by_ref().take(SAMPLE_LINES).collect::<std::io::Result<_>>().map_err(failed)?;
        // Lines with several fields are of some log, even if not of one that is known.
        let words = sample.iter().filter(|line| is_key(line) && !line.text.iter().any(u8::is_ascii_whitespace)).count();
        let has_keys = 2 * words >= sample.len() && sample.iter().all(|line| entry::parse(&line.text).is_none());
        Ok(Self { name, lines: Some(lines), sample, has_keys, summary: Summary::default() })
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.summary
    }

    /// One line about the unreadable lines, if there were any.
    pub(crate) fn warning(&self) -> Option<String> {
        let ((number, text), count) = (self.summary.first_unreadable.as_ref()?, self.summary.unreadable_lines);
        let lines = if count == 1 { "line" } else { "lines" };
        Some(format!("{} has {count} unreadable {lines}; the first is line {number}: {text}", self.name))
    }

    fn interpret(&mut self, line: Line) -> Option<Request> {
        if self.has_keys && is_key(&line) {
            return Some(Request { url: line.text, size_bytes: None, time_secs: None, client: None });
        }
        match entry::parse(&line.text).filter(|_| !line.is_cut) {
            Some(Entry::Counted(request)) => return Some(request),
            Some(Entry::Other) => self.summary.skipped_lines += 1,
            None if line.text.starts_with(b"#") => {}
            None => {
                self.summary.unreadable_lines += 1;
                self.summary.first_unreadable.get_or_insert_with(|| (line.number, shown(&line.text)));
            }
        }
        None
    }

    fn why_empty(&self) -> Error {
        let name = &self.name;
        Error::invalid(match self.warning() {
            _ if self.summary.skipped_lines > 0 => {
                format!("{name} has no GET that returned 200 with a size; give a log that has some")
            }
            Some(warning) => format!("give a Common, Combined or Squid native log, or one key a line: {warning}"),
            None => format!("{name} is empty; give an access log, or one key a line"),
        })
    }
}

impl Iterator for Reader {
    type Item = Result<Request>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let lines = self.lines.as_mut()?;
            let failure = match self.sample.pop_front().map(Ok).or_else(|| lines.next()) {
                Some(Ok(line)) => {
                    let Some(request) = self.interpret(line) else { continue };
                    self.summary.requests += 1;
                    return Some(Ok(request));
                }
                Some(Err(error)) => Some(read_failed(&self.name, &error)),
                None => (self.summary.requests == 0).then(|| self.why_empty()),
            };
            // This also clears the progress bar.
            self.lines = None;
            return failure.map(Err);
        }
    }
}

fn is_key(line: &Line) -> bool {
    !line.is_cut
        && !line.text.starts_with(b"# ")
        && !line.text.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t')
}

fn shown(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    text.chars().take(SHOWN_CHARACTERS).map(|c| if c.is_control() { '?' } else { c }).collect()
}

fn read_failed(name: &str, error: &std::io::Error) -> Error {
    Error::io(format_args!("cannot read {name}"), error)
}
