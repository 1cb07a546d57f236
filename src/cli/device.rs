//! The device number of Apache's cache. Apache disowns every body that it stored under another number.

use std::ops::Range;

use nix::unistd::geteuid;

use crate::engine::Engine;
use crate::error::Result;
use crate::fuse::session::{MountTable, Target};
use crate::proxy::Proxy;

/// Other filesystems get the lowest free number, so these are rarely taken. Reaching one takes a descriptor for each
/// number below it, and a process has 1,024.
const QUIET_MINORS: Range<u32> = 256..768;

/// What a store remembers of its last mount for Apache.
pub(super) struct DeviceNumber {
    last_minor: Option<u32>,
}

impl DeviceNumber {
    /// Nothing for a program that does not mind the number.
    pub(super) fn recall(engine: &Engine, proxy: Option<Proxy>) -> Option<Self> {
        // A row that damage has taken costs only misses.
        (proxy == Some(Proxy::Apache))
            .then(|| Self { last_minor: engine.read(|tree| tree.device_minor()).unwrap_or_default() })
    }

    /// The numbers to try, best first. Chance keeps two stores from wanting the same one.
    pub(super) fn wishes(&self) -> Vec<u32> {
        let quiet = || QUIET_MINORS.start + getrandom::u32().unwrap_or(0) % QUIET_MINORS.len() as u32;
        self.last_minor.into_iter().chain([quiet(), quiet()]).collect()
    }

    /// Remembers the number that the mount has got, and warns if it is another.
    pub(super) fn record(&self, engine: &Engine, target: &Target) -> Result<()> {
        let Some(minor) = MountTable::read()?.cache_at(&target.mountpoint).and_then(|entry| entry.minor()) else {
            return Ok(());
        };
        match self.last_minor {
            Some(last) if last == minor => return Ok(()),
            Some(last) => {
                let why = if geteuid().is_root() { "the old one could not be had" } else { "mount as root to keep it" };
                log::warn!(
                    "the device number of {} has changed from 0:{last} to 0:{minor}, so Apache will fetch each object \
                     again; {why}",
                    target.mountpoint.display()
                );
            }
            None => {}
        }
        if let Err(error) = engine.mutate(|tree| tree.set_device_minor(minor)).and_then(|()| engine.commit()) {
            log::warn!("cannot record the device number for the next mount: {error}");
        }
        Ok(())
    }
}
