//! Making btrfs overwrite a store in place.
//!
//! Otherwise it puts every overwrite in new space. The preallocation then lasts for one lap of the log, and after that
//! writes fail whenever the host is full.

use std::fs::File;
use std::io;

use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};

use super::StorePaths;
use crate::sys::inode_flags::{self, COMPRESS, NO_COPY_ON_WRITE};
use crate::units::format_exact_size;

fn is_on(file: &File) -> bool {
    fstatfs(file).is_ok_and(|host| host.filesystem_type() == BTRFS_SUPER_MAGIC)
        && inode_flags::get(file).is_ok_and(|flags| flags & NO_COPY_ON_WRITE == 0)
}

/// Empties the file if it has to be changed, because btrfs ignores the request for a file that has contents.
pub(super) fn turn_off(file: &File) -> io::Result<()> {
    if is_on(file) {
        file.set_len(0)?;
        // A store works without the flag, which zoned disks refuse. Each mount then warns.
        _ = set_flag(file);
    }
    Ok(())
}

/// A file may have inherited compression from its directory, and btrfs refuses to swap the two flags in one call.
fn set_flag(file: &File) -> io::Result<()> {
    let flags = inode_flags::get(file)? & !COMPRESS;
    inode_flags::set(file, flags)?;
    inode_flags::set(file, flags | NO_COPY_ON_WRITE)
}

/// Warns of a store that an earlier release made, or that was copied here. The cure is a resize to the same size.
pub(super) fn warn_if_on(paths: &StorePaths) {
    let Ok(files) = paths.iter().map(File::open).collect::<io::Result<Vec<_>>>() else { return };
    if !files.iter().any(is_on) {
        return;
    }
    let lengths = files.iter().flat_map(File::metadata).map(|found| format_exact_size(found.len()));
    let sizes = lengths.collect::<Vec<_>>().join(":");
    let store = paths.iter().map(|path| path.to_string_lossy()).collect::<Vec<_>>().join(":");
    log::warn!(
        "{store} is copy-on-write on btrfs, so it loses files when its disk is nearly full; \
         unmount it and run `hashcachefs resize {store} --size {sizes}`"
    );
}
