//! The public API: a store without a mount.

mod attributes;
mod guard;
mod invalidation;
mod keys;
mod location;
mod options;
mod reader;
mod writer;

use std::borrow::Cow;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use attributes::{Attributes, Priority};
pub use guard::Guard;
pub use location::{Extent, Location};
pub use options::Options;
pub use reader::Reader;
pub use writer::Writer;

use crate::engine::{Ending, Engine};
use crate::error::Result;
use crate::store::device::Device;
use crate::store::ids::Ino;
use crate::tree::{Caller, Fetched, STEP_BYTES};

/// Values by key, in a store that evicts instead of filling up.
///
/// Keys are any bytes, of any length. A value comes back whole or not at all: any value may have been evicted, and
/// one that is damaged on the disk is a miss. Changes are durable within five seconds, or once [`sync`](Self::sync)
/// returns.
///
/// Share one `Cache` among threads by reference or in an [`Arc`]. Its calls block. Dropping it closes the store.
pub struct Cache {
    engine: Arc<Engine>,
    devices: Vec<Arc<dyn Device>>,
    caller: Caller,
}

impl Cache {
    /// Opens the store at `path`, or creates it with the default [`Options`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::options().open(path)
    }

    /// Starts to open a cache with other options, on several disks, or on memory alone.
    pub fn options() -> Options {
        Options::default()
    }

    /// Stores `value` under `key`, in place of any earlier one. If it fails, the earlier one stays.
    ///
    /// A value can take up to a third of the store; a larger one fails with `EFBIG`.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.put_with(key, value, &Attributes::new())
    }

    /// The same, with attributes that hold from the moment the value can be seen.
    pub fn put_with(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, attributes: &Attributes) -> Result<()> {
        let (name, value) = (self.name(key.as_ref()), value.as_ref());
        if value.len() <= self.write_step_bytes() {
            return self.engine.change(|tree| tree.put_object(&name, value, &attributes.texts, self.caller));
        }
        self.engine.maintain(|tree| tree.check_object_size(value.len() as u64))?;
        let mut writer = Writer::new(self, name.into_owned())?;
        writer.append(value)?;
        writer.finish_with(attributes)
    }

    /// A copy of the value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.get_ref(key)?.map(Guard::into_vec))
    }

    /// The value of `key`. A small one is lent from the buffer that it was read into, which saves a copy.
    pub fn get_ref(&self, key: impl AsRef<[u8]>) -> Result<Option<Guard<'_>>> {
        let name = self.name(key.as_ref());
        match self.engine.fetch_object(&name)? {
            None => Ok(None),
            Some(Fetched::Whole(bytes, range)) => Ok(Some(Guard::new(bytes, range))),
            Some(Fetched::Held(stat)) => match Reader::new(self, &stat).into_vec() {
                Err(error) if error.errno() == libc::EIO => Ok(None),
                outcome => outcome.map(|bytes| Some(Guard::owning(bytes))),
            },
        }
    }

    /// Opens the value of `key` for reading in parts.
    pub fn reader(&self, key: impl AsRef<[u8]>) -> Result<Option<Reader<'_>>> {
        let name = self.name(key.as_ref());
        Ok(self.engine.mutate(|tree| tree.open_object(&name))?.map(|stat| Reader::new(self, &stat)))
    }

    /// Starts a new value for `key`, which nobody sees until [`Writer::finish`].
    pub fn writer(&self, key: impl AsRef<[u8]>) -> Result<Writer<'_>> {
        Writer::new(self, self.name(key.as_ref()).into_owned())
    }

    /// Where the value of `key` lies in the store's files, for `sendfile` and the like.
    ///
    /// The whole value is written to the disk if need be, then read back and verified. A cache on memory alone has no
    /// file, and fails with `EOPNOTSUPP`.
    pub fn locate(&self, key: impl AsRef<[u8]>) -> Result<Option<Location<'_>>> {
        Location::find(self, &self.name(key.as_ref()))
    }

    /// Whether `key` has a value now. This does not count as a use of it.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let name = self.name(key.as_ref());
        self.engine.mutate(|tree| tree.has_object(&name))
    }

    /// Removes the value of `key`, and returns whether there was one.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let name = self.name(key.as_ref());
        self.engine.mutate(|tree| tree.remove_object(&name))
    }

    /// Makes every change that has returned durable.
    pub fn sync(&self) -> Result<()> {
        self.engine.sync()
    }

    /// Makes every change durable and unlocks the store. Dropping does the same, but can only log a failure.
    pub fn close(self) -> Result<()> {
        self.engine.close(Ending::Unmounted)
    }

    fn name<'k>(&self, key: &'k [u8]) -> Cow<'k, [u8]> {
        keys::name(key, &self.engine.layout().geometry.secret)
    }

    fn write_step_bytes(&self) -> usize {
        STEP_BYTES.min(self.engine.layout().max_write_bytes())
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if let Err(error) = self.engine.close(Ending::Unmounted) {
            log::error!("cannot close the cache: {error}");
        }
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let geometry = &self.engine.layout().geometry;
        let mut fields = formatter.debug_struct("Cache");
        fields.field("size_bytes", &geometry.total_bytes()).field("index", &geometry.index.kind).finish_non_exhaustive()
    }
}

/// A reference that keeps a file open until it is dropped.
#[derive(Debug)]
struct Held<'a> {
    cache: &'a Cache,
    ino: Ino,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.cache.engine.maintain(|tree| tree.forget(self.ino, 1));
    }
}
