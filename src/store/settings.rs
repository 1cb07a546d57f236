//! Single values that stay with a store, and the invalidations that it has yet to sweep.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Store;
use super::catalog::{List, Row};
use super::ids::Stamp;
use crate::error::Result;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Setting {
    Tunables,
    /// The minor device number of the last mount.
    Device,
    /// How far the store has followed a fleet's stream.
    Fleet,
    /// The flags that later mounts may leave out.
    ProxyFlags,
    FleetFlags,
}

impl Setting {
    fn row(self) -> Row {
        match self {
            Self::Tunables => List::Tunables.row(),
            Self::Device => List::Device.row(),
            Self::Fleet => List::Fleet.row(),
            Self::ProxyFlags => List::Flags.row().number(0),
            Self::FleetFlags => List::Flags.row().number(1),
        }
    }
}

fn invalidation_row(stamp: Stamp) -> Row {
    List::Invalidation.row().number(stamp.0)
}

impl Store {
    pub(crate) fn setting<T: DeserializeOwned>(&mut self, setting: Setting) -> Result<Option<T>> {
        self.backing.get(&setting.row())
    }

    pub(crate) fn save_setting(&mut self, setting: Setting, value: &impl Serialize) {
        self.backing.catalog.put(&setting.row(), value);
    }

    /// The stamp of the latest invalidation.
    pub(crate) fn stamp(&self) -> Stamp {
        self.totals.stamp
    }

    pub(crate) fn new_stamp(&mut self) -> Stamp {
        self.totals.stamp.0 += 1;
        self.totals.stamp
    }

    pub(crate) fn save_invalidation(&mut self, stamp: Stamp, target: &impl Serialize) {
        self.backing.catalog.put(&invalidation_row(stamp), target);
    }

    pub(crate) fn remove_invalidation(&mut self, stamp: Stamp) {
        self.backing.catalog.delete(&invalidation_row(stamp));
    }

    /// Reads them all. Returns false if damage has taken the record of some removals, and then starts a rebuild.
    pub(crate) fn load_invalidations<T: DeserializeOwned>(&mut self, mut each: impl FnMut(Stamp, T)) -> Result<bool> {
        self.backing
            .catalog
            .load(List::Invalidation, |mut parts, target| parts.number().map(|stamp| each(Stamp(stamp), target)))?;
        let has_lost_removals = std::mem::take(&mut self.backing.catalog.has_lost_removals);
        self.totals.is_rebuilding |= has_lost_removals;
        Ok(!has_lost_removals)
    }
}
