//! How far the store has followed a fleet's stream of commands.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Tree;
use super::eviction::space::Need;
use crate::error::Result;
use crate::store::settings::Setting;

/// The id of an entry in a Redis stream. Ids rise.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct EntryId {
    pub unix_millis: u64,
    pub sequence: u64,
}

/// Tells a stream from every other, also from earlier ones of its name. It is the time of its start and a random number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Epoch(pub EntryId);

/// An entry of a stream. The default is of no stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub epoch: Epoch,
    pub id: EntryId,
    /// The entries ever added, up to and with this one.
    pub count: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// The stream's URL, without user and password.
    pub url: String,
    /// The last entry that holds for the store.
    pub position: Position,
}

impl Position {
    pub(crate) fn covers(&self, epoch: Epoch, id: EntryId) -> bool {
        self.epoch == epoch && self.id >= id
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.unix_millis, self.sequence)
    }
}

impl FromStr for EntryId {
    type Err = ();

    fn from_str(text: &str) -> std::result::Result<Self, ()> {
        let (unix_millis, sequence) = text.split_once('-').ok_or(())?;
        Ok(Self { unix_millis: unix_millis.parse().map_err(drop)?, sequence: sequence.parse().map_err(drop)? })
    }
}

impl Tree {
    /// Nothing only if the store has certainly never been in a fleet.
    pub(crate) fn membership(&mut self) -> Result<Option<Membership>> {
        let found = self.store.setting(Setting::Fleet)?;
        Ok(found.or_else(|| self.store.is_rebuilding().then(Membership::default)))
    }

    /// A commit makes it durable.
    pub(crate) fn set_membership(&mut self, membership: &Membership) -> Result<()> {
        self.admit(Need::Removal)?;
        self.store.save_setting(Setting::Fleet, membership);
        Ok(())
    }

    /// After damage that may have taken the row, the store must not pass for one that has never been in a fleet.
    pub(super) fn doubt_membership(&mut self) {
        self.store.save_setting(Setting::Fleet, &Membership::default());
    }
}
