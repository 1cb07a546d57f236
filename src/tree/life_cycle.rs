//! The life cycle of a file. docs/architecture.md has the diagram.

/// Where a loaded file is in its life. A file that is not loaded is `Stored`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileState {
    /// It has a draft that its writer may not have finished, so a crash must not leave it as it is now.
    Writing,
    /// It has a draft that a crash may leave it as. The next commit at the latest writes that back.
    Ready,
    /// The store has its present version.
    Stored,
    /// The store could not take its draft. It is served from the overflow, and goes when it is closed.
    Overflowed,
    /// It has no name, and lasts only while it is open.
    Orphan,
    /// A read has found damage. It has lost its name, and its descriptors get `EIO`.
    Damaged,
}
