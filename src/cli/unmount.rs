//! `hashcachefs unmount`.

use clap::Args;

use super::arguments::MountpointArgument;
use crate::error::Result;
use crate::fuse::session;

/// Unmount a cache, and return when its store is closed
///
/// Also clears the dead mount that a killed daemon leaves.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs unmount /var/cache/web")]
pub(super) struct Unmount {
    #[command(flatten)]
    mountpoint: MountpointArgument,
}

impl Unmount {
    pub(super) fn run(self) -> Result<()> {
        session::unmount(&self.mountpoint.resolve()?)
    }
}
