//! The control commands of a mount, as calls.

use std::time::Duration;

use super::Cache;
use crate::control::command::Command;
use crate::control::{RemovedCount, words};
use crate::error::Result;

/// Each of these holds for every later call once it returns, and is durable.
impl Cache {
    /// Invalidates every value that depends on `id`, directly or through other ids and values. It takes the same time
    /// however many they are; their room is given back in the background.
    pub fn changed(&self, id: impl AsRef<[u8]>) -> Result<()> {
        self.execute(Command::Changed(words::id(id.as_ref())?))
    }

    /// Makes a change to `from` a change to `to`. The weight counts toward a threshold if `to` is the id of a value.
    pub fn link(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>, weight: f64) -> Result<()> {
        let weight = words::weight(weight.to_string().as_bytes())?;
        self.execute(Command::Link { from: words::id(from.as_ref())?, to: words::id(to.as_ref())?, weight })
    }

    /// Removes that edge.
    pub fn unlink(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.execute(Command::Unlink { from: words::id(from.as_ref())?, to: words::id(to.as_ref())? })
    }

    /// Removes `id` from the graph. Values that depended on it stay, and no longer do.
    pub fn forget(&self, id: impl AsRef<[u8]>) -> Result<()> {
        self.execute(Command::Forget(words::id(id.as_ref())?))
    }

    /// Removes every value that is not pinned.
    pub fn clear(&self) -> Result<()> {
        self.execute(Command::Clear)
    }

    /// Runs lines as a mount's control file does, `purge`, `purge-url` and `set` among them. It waits until the values
    /// that they remove are out of the store, and returns their number.
    pub fn control(&self, lines: impl AsRef<[u8]>) -> Result<u64> {
        let removed = RemovedCount::default();
        self.engine.execute(&Command::parse_all(lines.as_ref(), self.engine.layout())?, &removed)?;
        self.engine.await_sweep(Duration::MAX).map(|()| removed.count())
    }

    /// The id by which others can depend on the value of `key`. Replacing, removing or invalidating that value is then
    /// a change to it; eviction is not.
    pub fn id_of(&self, key: impl AsRef<[u8]>) -> Vec<u8> {
        [b"/", &*self.name(key.as_ref())].concat()
    }

    fn execute(&self, command: Command) -> Result<()> {
        self.engine.execute(&[command], &RemovedCount::default())
    }
}
