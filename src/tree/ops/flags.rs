//! Reading and keeping the flags that the store remembers.

use std::sync::Arc;

use crate::error::Result;
use crate::proxy::Proxy;
use crate::store::overflow::OverflowSpace;
use crate::store::settings::Setting;
use crate::tree::eviction::space::Need;
use crate::tree::overflow::Overflow;
use crate::tree::remembered::Indexing;
use crate::tree::{FleetFlags, Tree};

impl Tree {
    /// The one that this mount has named, or else the one that the store remembers.
    pub(crate) fn proxy(&self) -> Option<Proxy> {
        self.config.proxy.program
    }

    /// Fails, naming `flag`, unless there is a proxy.
    pub(crate) fn require_proxy(&self, flag: &str) -> Result<()> {
        self.config.proxy.require_program(flag)
    }

    /// Says where open files go that the store has no room for. No file may have been written yet.
    pub(crate) fn use_overflow(&mut self, space: Option<Arc<OverflowSpace>>) {
        self.overflow = Overflow::new(space);
    }

    pub(crate) fn fleet_flags(&self) -> Option<FleetFlags> {
        self.config.fleet.clone()
    }

    /// A commit makes it durable.
    pub(crate) fn set_fleet_flags(&mut self, flags: Option<FleetFlags>) -> Result<()> {
        self.admit(Need::Removal)?;
        self.config.fleet = flags;
        self.store.save_setting(Setting::FleetFlags, &self.config.fleet);
        Ok(())
    }

    /// Damage may have taken their rows, and may have hidden some files from the pass that indexes them.
    pub(super) fn save_flags_again(&mut self) {
        if let Some(indexing) = &mut self.config.proxy.indexing {
            indexing.next = Indexing::FIRST_KEY;
        }
        self.store.save_setting(Setting::ProxyFlags, &self.config.proxy);
        self.store.save_setting(Setting::FleetFlags, &self.config.fleet);
    }
}
