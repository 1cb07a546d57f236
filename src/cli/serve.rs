//! `hashcachefs serve`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use ipnet::IpNet;
use nix::sys::signal::Signal;

use super::logging;
use crate::error::Result;
use crate::fuse::session::MountTable;
use crate::paths::resolve;
use crate::serve::{self, Access, parse_network};

/// Take purges over HTTP, from WordPress, Drupal, Magento, Symfony and Fastly's clients
///
/// A client needs the token or an allowed address, and at least one of the two must be set. If the mount is in a
/// fleet, each purge goes to every node. Run it as an ordinary user in the mount's --purge-group. It stays in the
/// foreground, and GET /metrics gives its counters.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs serve /var/cache/web --listen 127.0.0.1:6081 --allow 127.0.0.1")]
pub(super) struct Serve {
    /// The directory where the cache appears
    mountpoint: PathBuf,
    /// The IP address and port to listen on, such as 127.0.0.1:6081 or [::]:6081
    #[arg(long, value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Admit clients that send the word in FILE, as `Authorization: Bearer` or `Fastly-Key`
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Admit clients that connect from NETWORK, such as 10.0.0.0/8, with no token; may be repeated. Allowing a
    /// proxy's address admits all that it forwards
    #[arg(long, value_name = "NETWORK", value_parser = parse_network)]
    allow: Vec<IpNet>,
}

impl Serve {
    pub(super) fn run(self) -> Result<()> {
        let access = Access::new(self.token_file.as_deref(), self.allow)?;
        let mountpoint = resolve(&self.mountpoint)?;
        MountTable::read()?.require_root_at(&mountpoint)?;
        // Threads inherit the mask, so the signals are blocked before any starts.
        let signals = Signal::SIGTERM | Signal::SIGINT;
        signals.thread_block().expect("these signals can be blocked");
        let _counting = logging::count_repeats()?;
        serve::run(mountpoint, self.listen, access, move || _ = signals.wait())
    }
}
