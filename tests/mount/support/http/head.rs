//! The start of a request or a response.

use std::io::{self, BufRead, ErrorKind};

#[derive(Debug)]
pub(super) struct Head {
    /// The second word of the first line: a request's target, or a response's status.
    pub subject: String,
    headers: Vec<(String, String)>,
}

impl Head {
    pub fn read(reader: &mut impl BufRead) -> io::Result<Self> {
        let mut lines = reader.lines();
        let mut next_line = || lines.next().unwrap_or_else(|| Err(ErrorKind::UnexpectedEof.into()));
        let subject = next_line()?.split(' ').nth(1).ok_or(ErrorKind::InvalidData)?.to_owned();
        let mut headers = Vec::new();
        while let Some((name, value)) = next_line()?.split_once(':') {
            headers.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(Self { subject, headers })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }
}

/// A first line, the given header lines, and the end of a head.
pub(super) fn format(first_line: &str, headers: &[impl AsRef<str>]) -> String {
    let headers: String = headers.iter().flat_map(|header| [header.as_ref(), "\r\n"]).collect();
    format!("{first_line}\r\n{headers}Connection: close\r\n\r\n")
}
