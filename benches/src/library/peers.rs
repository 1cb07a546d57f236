//! `Cache` and foyer behind one face, with the same RAM and disk.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::ValueEnum;
use foyer::{
    BlockEngineConfig, CacheBuilder, DeviceBuilder, FileDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy, PsyncIoEngineConfig, S3FifoConfig,
};
use tokio::runtime::Runtime;

use crate::support::Shape;
use crate::support::objects::{contents, name};

const FLUSHERS: usize = 2;
/// foyer drops what does not fit its buffers, so each of its writers waits after this many puts.
const PUTS_PER_WAIT: u64 = 256;

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Library {
    Hashcachefs,
    Foyer,
}

pub enum Peer {
    Hashcachefs(hashcachefs::Cache),
    FoyerInMemory(foyer::Cache<String, Vec<u8>>),
    Foyer { cache: HybridCache<String, Vec<u8>>, runtime: Runtime, path: PathBuf },
}

impl Library {
    pub const ALL: [Self; 2] = [Self::Hashcachefs, Self::Foyer];

    pub fn in_memory(self, shape: Shape) -> Result<Peer> {
        Ok(match self {
            Self::Hashcachefs => Peer::Hashcachefs(shape.options().open_in_memory()?),
            Self::Foyer => Peer::FoyerInMemory(
                CacheBuilder::new((shape.size_bytes + shape.budget_bytes()) as usize)
                    .with_eviction_config(S3FifoConfig::default())
                    .with_weighter(|key: &String, value: &Vec<u8>| key.len() + value.len())
                    .build(),
            ),
        })
    }

    /// Of foyer's RAM, three eighths are write buffers. It uses direct I/O and checksums, and writes every put.
    pub fn on_disk(self, shape: Shape, path: &Path) -> Result<Peer> {
        if let Self::Hashcachefs = self {
            return Ok(Peer::Hashcachefs(shape.open(path)?));
        }
        // Allocated beforehand, as a store is.
        nix::fcntl::posix_fallocate(File::create(path)?, 0, shape.size_bytes as _)?;
        let device = FileDeviceBuilder::new(path).with_capacity(shape.size_bytes as usize).with_direct(true).build()?;
        let buffer_bytes = shape.budget_bytes() as usize * 3 / 8;
        let engine = BlockEngineConfig::new(device).with_flushers(FLUSHERS).with_buffer_pool_size(buffer_bytes);
        let builder = HybridCacheBuilder::new()
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .memory(shape.budget_bytes() as usize - buffer_bytes)
            .with_eviction_config(S3FifoConfig::default())
            .with_weighter(|key: &String, value: &Vec<u8>| key.len() + value.len())
            .storage()
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(engine);
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
        Ok(Peer::Foyer { cache: runtime.block_on(builder.build())?, runtime, path: path.into() })
    }
}

impl Peer {
    /// `nth` counts the puts of the calling thread.
    pub fn put(&self, serial: u64, len_bytes: usize, nth: u64) -> Result<()> {
        let (key, value) = (name(serial), contents(serial, len_bytes));
        match self {
            Self::Hashcachefs(cache) => cache.put(key, value)?,
            Self::FoyerInMemory(cache) => drop(cache.insert(key, value.to_vec())),
            Self::Foyer { cache, runtime, .. } => {
                cache.insert(key, value.to_vec());
                if (nth + 1).is_multiple_of(PUTS_PER_WAIT) {
                    runtime.block_on(cache.storage().wait());
                }
            }
        }
        Ok(())
    }

    /// Whether the value is there. It is borrowed, and must have the right bytes.
    pub fn check(&self, serial: u64, len_bytes: usize) -> Result<bool> {
        let (key, value) = (name(serial), contents(serial, len_bytes));
        let is_right = match self {
            Self::Hashcachefs(cache) => cache.get_ref(&key)?.map(|found| *found == *value),
            Self::FoyerInMemory(cache) => cache.get(&key).map(|found| found.value() == value),
            Self::Foyer { cache, runtime, .. } => {
                runtime.block_on(async { cache.get(&key).await })?.map(|found| found.value() == value)
            }
        };
        anyhow::ensure!(is_right != Some(false), "{key} has wrong bytes");
        Ok(is_right.is_some())
    }

    pub fn sync(&self) -> Result<()> {
        match self {
            Self::Hashcachefs(cache) => cache.sync()?,
            Self::FoyerInMemory(_) => {}
            Self::Foyer { cache, runtime, path } => {
                runtime.block_on(cache.storage().wait());
                File::open(path)?.sync_data()?;
            }
        }
        Ok(())
    }

    pub fn close(self) -> Result<()> {
        match self {
            Self::Hashcachefs(cache) => cache.close()?,
            Self::FoyerInMemory(_) => {}
            Self::Foyer { cache, runtime, .. } => runtime.block_on(async move { cache.close().await })?,
        }
        Ok(())
    }
}
