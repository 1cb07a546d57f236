//! The notifications that fuser lacks, or whose answers it hides.

use std::os::fd::AsFd;

use nix::errno::Errno;

use crate::store::ids::Ino;

const INVAL_INODE: u32 = 2;
const INVAL_ENTRY: u32 = 3;
/// From Linux 6.18.
const PRUNE: u32 = 9;
const HEADER_BYTES: usize = 16;

fn send(device: impl AsFd, code: u32, body: &[u8]) -> nix::Result<()> {
    let (len_bytes, no_request) = ((HEADER_BYTES + body.len()) as u32, 0_u64);
    let message = [&len_bytes.to_ne_bytes()[..], &code.to_ne_bytes(), &no_request.to_ne_bytes(), body].concat();
    nix::unistd::write(device, &message).map(drop)
}

/// Has the kernel forget those of `inos` that are not in use. A kernel without pruning answers `EINVAL`.
pub(super) fn prune(device: impl AsFd, inos: &[Ino]) -> nix::Result<()> {
    // The count, padding and a spare word; then the node ids.
    let mut body = [&(inos.len() as u32).to_ne_bytes()[..], &[0; 12]].concat();
    body.extend(inos.iter().flat_map(|ino| ino.0.to_ne_bytes()));
    send(device, PRUNE, &body)
}

/// Has the kernel drop a name. Only the thread of `NameDropper` may call it, as it can block for ever.
pub(super) fn drop_name(device: impl AsFd, parent: Ino, name: &[u8]) -> nix::Result<()> {
    let (len_bytes, flags) = (name.len() as u32, 0_u32);
    let body = [&parent.0.to_ne_bytes()[..], &len_bytes.to_ne_bytes(), &flags.to_ne_bytes(), name, b"\0"].concat();
    send(device, INVAL_ENTRY, &body)
}

/// Whether the kernel has an inode, found by invalidating its attributes. `None` means that the call failed otherwise.
pub(crate) fn has_inode(device: impl AsFd, ino: Ino) -> Option<bool> {
    let (attributes_only, len_bytes) = (-1_i64, 0_i64);
    let body = [ino.0.to_ne_bytes(), attributes_only.to_ne_bytes(), len_bytes.to_ne_bytes()];
    match send(device, INVAL_INODE, body.as_flattened()) {
        Ok(()) => Some(true),
        Err(Errno::ENOENT) => Some(false),
        Err(_) => None,
    }
}
