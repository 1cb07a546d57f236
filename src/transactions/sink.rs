//! The open log, which is kept to whole lines.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::poll::{PollFd, PollFlags, poll};

/// How often a wait for a pipe's reader is reconsidered.
const POLL_MILLIS: u8 = 100;

pub(super) struct Sink {
    file: File,
    is_regular: bool,
    /// It ends in half a line, which must not run into the next.
    is_torn: bool,
}

impl Sink {
    pub(super) fn new(file: File, path: &Path) -> Self {
        let len_bytes = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
        let last = len_bytes.and_then(|len_bytes| byte_at(path, len_bytes.checked_sub(1)?));
        Self { file, is_regular: len_bytes.is_some(), is_torn: last.is_some_and(|byte| byte != b'\n') }
    }

    /// Writes the first of `lines`, as many as suit one call, and moves past what was written even if it fails.
    pub(super) fn append(&mut self, lines: &mut &[u8], gives_up: impl Fn() -> bool) -> io::Result<()> {
        if self.is_torn {
            self.write(&mut &b"\n"[..], &gives_up)?;
            self.is_torn = false;
        }
        let chunk = if self.is_regular { *lines } else { atomic_part(lines) };
        let mut rest = chunk;
        let outcome = self.write(&mut rest, &gives_up);
        let written = &chunk[..chunk.len() - rest.len()];
        let stray_bytes = written.iter().rev().take_while(|&&byte| byte != b'\n').count();
        self.is_torn = stray_bytes > 0 && self.take_back(stray_bytes as u64).is_err();
        *lines = &lines[written.len()..];
        outcome
    }

    fn write(&mut self, bytes: &mut &[u8], gives_up: impl Fn() -> bool) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.file.write(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(len_bytes) => *bytes = &bytes[len_bytes..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let mut polled = [PollFd::new(self.file.as_fd(), PollFlags::POLLOUT)];
                    if poll(&mut polled, POLL_MILLIS) != Ok(1) && gives_up() {
                        return Err(io::Error::other("its reader does not keep up"));
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Cuts off the last bytes written, unless someone else has changed the file's length since.
    fn take_back(&mut self, len_bytes: u64) -> io::Result<()> {
        let end = self.file.stream_position()?;
        let is_last = self.file.metadata()?.len() == end;
        self.file.set_len(end.checked_sub(len_bytes).filter(|_| is_last).ok_or(ErrorKind::InvalidData)?)
    }
}

/// The whole lines that a pipe takes all at once or not at all; failing that, the first line.
fn atomic_part(lines: &[u8]) -> &[u8] {
    let is_end = |&byte: &u8| byte == b'\n';
    let end = lines[..lines.len().min(libc::PIPE_BUF)].iter().rposition(is_end);
    end.or_else(|| lines.iter().position(is_end)).map_or(lines, |end| &lines[..=end])
}

fn byte_at(path: &Path, offset: u64) -> Option<u8> {
    let (file, mut byte) = (File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?, [0]);
    file.read_exact_at(&mut byte, offset).ok().map(|()| byte[0])
}
