//! The one error type: an errno for the kernel and a sentence for people.

use std::borrow::Cow;
use std::fmt::Display;
use std::io;

/// The result of anything that can fail in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure, with its cause and, where there is one, its cure.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}", self.describe())]
pub struct Error(Kind);

#[derive(Debug, Clone)]
enum Kind {
    /// The cause is empty for the everyday answers of a filesystem, such as `ENOENT`.
    Failed { errno: i32, cause: Cow<'static, str> },
    /// The operation needs bytes from the disk. The engine reads them outside its lock, and runs the operation again.
    NeedsRead,
    /// The operation has changed nothing. The engine runs it again once background work has made room.
    MustWait,
}

impl Error {
    pub(crate) const NEEDS_READ: Self = Self(Kind::NeedsRead);
    pub(crate) const MUST_WAIT: Self = Self(Kind::MustWait);

    pub(crate) fn needs_read(&self) -> bool {
        matches!(self.0, Kind::NeedsRead)
    }

    pub(crate) fn must_wait(&self) -> bool {
        matches!(self.0, Kind::MustWait)
    }

    pub(crate) fn new(errno: i32, cause: impl Into<Cow<'static, str>>) -> Self {
        Self(Kind::Failed { errno, cause: cause.into() })
    }

    /// An answer that the errno says all about, and that is not worth a log line.
    pub(crate) const fn plain(errno: i32) -> Self {
        Self(Kind::Failed { errno, cause: Cow::Borrowed("") })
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
        match self.0 {
            Kind::Failed { errno, .. } => errno,
            // The engine deals with these itself, so no caller outside it should meet one.
            Kind::NeedsRead | Kind::MustWait => libc::EAGAIN,
        }
    }

    pub(crate) fn log_level(&self) -> log::Level {
        match (self.cause(), self.errno()) {
            (None, _) => log::Level::Trace,
            (_, libc::EIO) => log::Level::Error,
            _ => log::Level::Warn,
        }
    }

    fn describe(&self) -> Cow<'_, str> {
        self.cause().map_or_else(|| io::Error::from_raw_os_error(self.errno()).to_string().into(), Cow::Borrowed)
    }

    fn cause(&self) -> Option<&str> {
        match &self.0 {
            Kind::Failed { cause, .. } if !cause.is_empty() => Some(cause),
            _ => None,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}
