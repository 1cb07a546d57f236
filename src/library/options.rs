//! Opening a cache.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use nix::unistd::{getegid, geteuid};

use super::Cache;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::checksum::Secret;
use crate::store::device::MemoryDevice;
use crate::store::geometry::{Geometry, IndexKind, Shape};
use crate::store::layout::Layout;
use crate::store::volume::{StorePaths, Volume};
use crate::tree::{Caller, Settings};

/// How to open a [`Cache`]. Each option is a flag of `hashcachefs mount`, and errors call it by that name.
///
/// Size, index and object size are fixed when a store is created. Leave them out to open any store; one that differs
/// from the store's is an error.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Options {
    shape: Shape,
    memory_bytes: Option<u64>,
}

impl Options {
    /// `--size`: of each file of the store, at least 32 MiB. The default is 1 GiB.
    pub fn size_bytes(mut self, size_bytes: u64) -> Self {
        self.shape.size_bytes = vec![size_bytes];
        self
    }

    /// `--index`: the default is [`IndexKind::Log`].
    pub fn index(mut self, index: IndexKind) -> Self {
        self.shape.index = Some(index);
        self
    }

    /// `--object-size`: the expected mean size of a value, which sets the number of index slots. The default is 8 KiB.
    pub fn object_size_bytes(mut self, object_size_bytes: u64) -> Self {
        self.shape.object_bytes = Some(object_size_bytes);
        self
    }

    /// `--memory`: the RAM for buffers, beside the index, at least 8 MiB. The default is 64 MiB.
    pub fn memory_bytes(mut self, memory_bytes: u64) -> Self {
        self.memory_bytes = Some(memory_bytes);
        self
    }

    /// Opens the store at `path`, or creates it. It fails while a mount or another `Cache` has the store open.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.open_disks([path])
    }

    /// The same for a store of one file on each of several disks.
    pub fn open_disks(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Cache> {
        let paths: Vec<_> = paths.into_iter().map(|path| path.as_ref().as_os_str().as_bytes().to_vec()).collect();
        if let Some(path) = paths.iter().find(|path| path.contains(&b':')) {
            let path = OsStr::from_bytes(path).display();
            return Err(Error::invalid(format!("{path} has a colon; rename it, or give several files to open_disks")));
        }
        let (settings, paths) = (self.settings()?, StorePaths::parse(OsStr::from_bytes(&paths.join(&b':')))?);
        let (volume, new_store) = Volume::open_or_create(&paths, &self.shape, Engine::format)?;
        start(volume, settings).inspect(|_| new_store.keep())
    }

    /// Creates a store in RAM, which ends with the `Cache`. It grows to its size, on top of the buffers and the index.
    pub fn open_in_memory(&self) -> Result<Cache> {
        let (settings, mut key) = (self.settings()?, [0; 16]);
        getrandom::fill(&mut key)
            .map_err(|error| Error::new(libc::EIO, format!("cannot get random bytes: {error}")))?;
        let geometry = Geometry::new(&self.shape, 1, Secret(key))?;
        let device = MemoryDevice::new(geometry.total_bytes())
            .map_err(|error| Error::io("cannot map the store in memory; use a smaller --size", &error))?;
        let volume = Volume { layout: Layout::new(geometry), devices: vec![Arc::new(device)], replaced: Vec::new() };
        Engine::format(&volume)?;
        start(volume, settings)
    }

    fn settings(&self) -> Result<Settings> {
        let defaults = Settings::default();
        let settings = Settings { memory_bytes: self.memory_bytes.unwrap_or(defaults.memory_bytes), ..defaults };
        settings.validate().map(|()| settings)
    }
}

fn start(volume: Volume, settings: Settings) -> Result<Cache> {
    let caller = Caller { uid: geteuid().as_raw(), gid: getegid().as_raw(), pid: std::process::id() };
    Ok(Cache { devices: volume.devices.clone(), engine: Engine::open(volume, settings)?, caller })
}
