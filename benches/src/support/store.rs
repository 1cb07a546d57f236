//! A store on a disk of its own.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use hashcachefs::{Attributes, Cache, Options};

use super::objects::{OBJECT_BYTES, Objects, TINY_BYTES, contents, name};
use super::{Bench, Disk, MIB, Mount};

const DEFAULT_MEMORY_BYTES: u64 = 64 * MIB;

#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub size_bytes: u64,
    pub object_bytes: u64,
    /// `None` leaves `--memory` out.
    pub memory_bytes: Option<u64>,
}

impl Shape {
    /// The defaults, at this size.
    pub fn of_size(size_bytes: u64) -> Self {
        Self { size_bytes, object_bytes: OBJECT_BYTES as u64, memory_bytes: None }
    }

    /// With under half of its bytes and slots in use, so that nothing is evicted.
    pub fn holding(count: u64, len_bytes: usize) -> Self {
        let object_bytes = len_bytes.max(512) as u64;
        Self { object_bytes, ..Self::of_size((count * (2 * object_bytes + 512) / MIB + 128) * MIB) }
    }

    /// With `--memory` given, so that it also bounds the table of the files that the kernel caches.
    pub fn bounded(self) -> Self {
        Self { memory_bytes: Some(self.budget_bytes()), ..self }
    }

    /// `--memory`, or its default.
    pub fn budget_bytes(self) -> u64 {
        self.memory_bytes.unwrap_or(DEFAULT_MEMORY_BYTES)
    }

    pub fn open(self, path: &Path) -> Result<Cache> {
        Ok(self.options().open(path)?)
    }

    pub fn options(self) -> Options {
        Cache::options()
            .size_bytes(self.size_bytes)
            .object_size_bytes(self.object_bytes)
            .memory_bytes(self.budget_bytes())
    }
}

pub struct Store<'a> {
    /// It is dropped before the disk.
    pub mount: Mount<'a>,
    pub disk: Disk,
    pub shape: Shape,
    path: PathBuf,
}

impl<'a> Store<'a> {
    /// Not yet mounted. `extra` are more arguments of `mount`.
    pub fn new(bench: &'a Bench, shape: Shape, extra: &[&str]) -> Result<Self> {
        let disk = Disk::new(bench, shape.size_bytes)?;
        let path = disk.root().join("store");
        let [size, object, memory] =
            [shape.size_bytes, shape.object_bytes, shape.budget_bytes()].map(|n| n.to_string());
        let mut arguments = [&["--size", &size, "--object-size", &object], extra].concat();
        if shape.memory_bytes.is_some() {
            arguments.extend(["--memory", &memory]);
        }
        Ok(Self { mount: Mount::stopped(bench, &path, &arguments, bench.arguments.time_limit())?, disk, shape, path })
    }

    /// Mounted, with `count` tiny objects in its root.
    pub fn of_tiny(bench: &'a Bench, count: u64, attributes: impl Fn(u64) -> Attributes) -> Result<Self> {
        let mut store = Self::new(bench, Shape::holding(count, TINY_BYTES), &[])?;
        store.fill(count, TINY_BYTES, attributes)?;
        Ok(store)
    }

    /// Puts objects in the root through the library, which is far quicker than a mount, and then mounts.
    pub fn fill(&mut self, count: u64, len_bytes: usize, attributes: impl Fn(u64) -> Attributes) -> Result<()> {
        let cache = self.shape.open(&self.path)?;
        for serial in 0..count {
            cache.put_with(name(serial), contents(serial, len_bytes), &attributes(serial))?;
        }
        cache.close()?;
        self.mount.start()?;
        let found = self.mount.stat("objects")?;
        ensure!(found == count, "the store kept {found} of {count} objects");
        Ok(())
    }

    pub fn tiny_objects(&self) -> Objects {
        Objects::flat(self.mount.root(), TINY_BYTES)
    }

    pub fn make_cold(&mut self) -> Result<()> {
        self.mount.stop()?;
        self.disk.drop_caches()?;
        self.mount.start()
    }

    /// The index and `--memory`.
    pub fn allowed_mib(&self) -> Result<f64> {
        Ok((self.mount.stat("index_bytes")? + self.shape.budget_bytes()) as f64 / MIB as f64)
    }

    pub fn peak_mib(&self) -> Result<f64> {
        Ok(self.mount.memory_bytes("VmHWM")? as f64 / MIB as f64)
    }
}
