//! How far the store has followed a fleet's stream of commands.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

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
