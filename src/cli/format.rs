//! `hashcachefs format`.

use clap::Args;

use super::arguments::{ShapeArguments, StoreArgument};
use crate::engine::Engine;
use crate::error::Result;
use crate::store::volume::{Existing, Volume};

/// Create an empty store without mounting it
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs format /var/cache/web.store --size 10G --object-size 32K")]
pub(super) struct Format {
    #[command(flatten)]
    store: StoreArgument,
    /// Overwrite files that exist, losing what they hold
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    shape: ShapeArguments,
}

impl Format {
    pub(super) fn run(self) -> Result<()> {
        let existing = if self.force { Existing::Overwrite } else { Existing::Refuse };
        Volume::create(&self.store.paths()?, &self.shape.shape(), existing, Engine::format).map(drop)
    }
}
