//! The one error type: an errno for the kernel and a sentence for people.

use std::borrow::Cow;
use std::fmt::Display;
use std::io;

/// The result of anything that can fail in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure, with its cause and, where there is one, its cure.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}", self.describe())]
pub struct Error {
    errno: i32,
    /// Empty for the everyday answers of a filesystem, such as `ENOENT`.
    cause: Cow<'static, str>,
}

impl Error {
    /// The operation needs bytes from the disk. It is run again once they have been read, outside the lock.
    pub(crate) const DEFERRED: Self = Self::plain(-1);
    /// The operation has changed nothing, and is run again once background work has made room.
    pub(crate) const MUST_WAIT: Self = Self::plain(-2);

    pub(crate) fn is_deferred(&self) -> bool {
        self.errno == Self::DEFERRED.errno
    }

    pub(crate) fn must_wait(&self) -> bool {
        self.errno == Self::MUST_WAIT.errno
    }

    pub(crate) fn new(errno: i32, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { errno, cause: cause.into() }
    }

    /// An answer that the errno says all about, and that is not worth a log line.
    pub(crate) const fn plain(errno: i32) -> Self {
        Self { errno, cause: Cow::Borrowed("") }
    }

    /// Bad input.
    pub(crate) fn invalid(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(libc::EINVAL, cause)
    }

    /// Bytes on the disk that are not what was written.
    pub(crate) fn damaged(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(libc::EIO, cause)
    }

    /// A failed system call, with what it was for.
    pub(crate) fn io(action: impl Display, source: &io::Error) -> Self {
        Self::new(source.raw_os_error().unwrap_or(libc::EIO), format!("{action}: {source}"))
    }

    /// The errno that a mount gives for this failure.
    pub fn errno(&self) -> i32 {
        self.errno
    }

    pub(crate) fn log_level(&self) -> log::Level {
        match self.errno {
            _ if self.cause.is_empty() => log::Level::Trace,
            libc::EIO => log::Level::Error,
            _ => log::Level::Warn,
        }
    }

    fn describe(&self) -> Cow<'_, str> {
        if self.cause.is_empty() {
            io::Error::from_raw_os_error(self.errno).to_string().into()
        } else {
            Cow::Borrowed(&self.cause)
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno).kind(), error)
    }
}
