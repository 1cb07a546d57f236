//! What commands print.

use std::io::{self, ErrorKind, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::error::{Error, Result};

/// A reader that has had enough, such as `head`, is no failure.
pub(super) fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::io("cannot write the output", &error)),
        _ => Ok(()),
    }
}

/// Says something on standard error that is no failure.
pub(super) fn note(text: impl std::fmt::Display) {
    _ = writeln!(io::stderr(), "hashcachefs: {text}");
}

/// Labels and values in two columns.
pub(super) fn table(rows: &[(impl AsRef<str>, String)]) -> String {
    let width = rows.iter().map(|(label, _)| label.as_ref().len()).max().unwrap_or(0);
    rows.iter()
        .map(|(label, value)| format!("{:width$}  {value}", label.as_ref()).trim_end().to_owned() + "\n")
        .collect()
}

/// It is drawn only if standard error is a terminal.
pub(super) fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:7} {wide_bar} {percent:>3}% {eta:>4}").expect("a valid template");
    ProgressBar::new(1).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Whether a terminal only shows the character: it is no control, and does not hide or reorder others.
pub(super) fn is_harmless(character: char) -> bool {
    matches!(character, ' '..='~') || character.escape_debug().len() == 1
}

/// Any bytes as text for a terminal, from which they can be told again.
pub(super) fn printable(bytes: &[u8]) -> String {
    let escape = |bytes: &[u8]| bytes.iter().map(|byte| format!(r"\x{byte:02x}")).collect::<String>();
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text.push_str(r"\\"),
                _ if is_harmless(character) => text.push(character),
                _ => text.push_str(&escape(character.encode_utf8(&mut [0; 4]).as_bytes())),
            }
        }
        text.push_str(&escape(chunk.invalid()));
    }
    text
}
