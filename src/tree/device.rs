//! The device number that the store was last mounted with.

use super::Tree;
use super::eviction::space::Need;
use crate::error::Result;
use crate::store::settings::Setting;

impl Tree {
    pub(crate) fn device_minor(&mut self) -> Result<Option<u32>> {
        self.store.setting(Setting::Device)
    }

    /// A commit makes it durable.
    pub(crate) fn set_device_minor(&mut self, minor: u32) -> Result<()> {
        self.admit(Need::Removal)?;
        self.store.save_setting(Setting::Device, &minor);
        Ok(())
    }
}
