//! Standard output.

use std::io::{self, ErrorKind, Write};

use crate::error::{Error, Result};

/// A reader that has had enough, such as `head`, is no failure.
pub(super) fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::io("cannot write the output", &error)),
        _ => Ok(()),
    }
}

/// Labels and values in two columns.
pub(super) fn table(rows: &[(impl AsRef<str>, String)]) -> String {
    let width = rows.iter().map(|(label, _)| label.as_ref().len()).max().unwrap_or(0);
    rows.iter()
        .map(|(label, value)| format!("{:width$}  {value}", label.as_ref()).trim_end().to_owned() + "\n")
        .collect()
}
