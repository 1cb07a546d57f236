//! Bytes on disk.

pub(crate) mod checksum;
pub(crate) mod device;
pub(crate) mod geometry;
pub(crate) mod layout;
pub(crate) mod superblock;
pub(crate) mod volume;
