//! Numbered objects, whose bytes can be checked at the cost of a comparison.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};

pub const OBJECT_BYTES: usize = 8192;
/// For stores of millions.
pub const TINY_BYTES: usize = 64;
pub const MAX_BYTES: usize = 8 << 20;
/// A prime, and few enough for the bytes to stay in the processor's cache.
const STARTS: u64 = 65_521;
const DIRECTORIES: u64 = 256;
/// The lowest directories of nginx's `levels=1:2`.
const LEVEL_DIRECTORIES: u64 = 4096;

static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; MAX_BYTES + STARTS as usize];
    fastrand::Rng::with_seed(0).fill(&mut bytes);
    bytes
});

pub fn contents(serial: u64, len_bytes: usize) -> &'static [u8] {
    &POOL[(serial % STARTS) as usize..][..len_bytes]
}

pub fn name(serial: u64) -> String {
    format!("{serial:016x}")
}

/// Creates the directories of nginx's `levels=1:2`.
pub fn make_levels(root: &Path) -> Result<()> {
    Ok((0..LEVEL_DIRECTORIES).try_for_each(|nth| fs::create_dir_all(root.join(levels_of(nth))))?)
}

fn levels_of(hash: u64) -> String {
    format!("{:x}/{:02x}", hash % 16, hash / 16 % 256)
}

enum Layout {
    Flat,
    Spread,
    Levels,
}

/// Objects of one size beneath a directory.
pub struct Objects {
    root: PathBuf,
    len_bytes: usize,
    layout: Layout,
}

impl Objects {
    /// In `root` itself, where the library puts them.
    pub fn flat(root: PathBuf, len_bytes: usize) -> Self {
        LazyLock::force(&POOL);
        Self { root, len_bytes, layout: Layout::Flat }
    }

    /// Over 256 new directories.
    pub fn spread(root: PathBuf, len_bytes: usize) -> Result<Self> {
        (0..DIRECTORIES).try_for_each(|nth| fs::create_dir(root.join(format!("{nth:02x}"))))?;
        Ok(Self { layout: Layout::Spread, ..Self::flat(root, len_bytes) })
    }

    /// Over new directories and under hashed names, as nginx has them with `levels=1:2`.
    pub fn in_levels(root: PathBuf, len_bytes: usize) -> Result<Self> {
        make_levels(&root)?;
        Ok(Self { layout: Layout::Levels, ..Self::flat(root, len_bytes) })
    }

    pub fn path(&self, serial: u64) -> PathBuf {
        self.root.join(match self.layout {
            Layout::Flat => name(serial),
            Layout::Spread => format!("{:02x}/{serial:016x}", serial % DIRECTORIES),
            Layout::Levels => {
                let hash = fastrand::Rng::with_seed(serial).u64(..);
                format!("{}/{serial:016x}{hash:016x}", levels_of(hash))
            }
        })
    }

    pub fn write(&self, serial: u64) -> Result<()> {
        Ok(File::create_new(self.path(serial))?.write_all(contents(serial, self.len_bytes))?)
    }

    pub fn store(&self, serial: u64) -> Result<()> {
        store(&self.path(serial), contents(serial, self.len_bytes))
    }

    /// One open, read and close. `buffer` is for reuse.
    pub fn check(&self, serial: u64, buffer: &mut Vec<u8>) -> Result<()> {
        self.open_and_check(serial, buffer).map(drop)
    }

    pub fn open_and_check(&self, serial: u64, buffer: &mut Vec<u8>) -> Result<File> {
        let path = self.path(serial);
        let mut file = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
        buffer.resize(self.len_bytes, 0);
        file.read_exact(buffer)?;
        ensure!(buffer == contents(serial, self.len_bytes), "{} has wrong bytes", path.display());
        Ok(file)
    }

    pub fn check_absent(&self, serial: u64) -> Result<()> {
        ensure!(!self.path(serial).try_exists()?, "{} should be absent", self.path(serial).display());
        Ok(())
    }
}

/// As a proxy does: create under a temporary name, write, rename, close.
pub fn store(path: &Path, bytes: &[u8]) -> Result<()> {
    let temporary = path.with_extension("new");
    let mut file = File::create_new(&temporary)?;
    file.write_all(bytes)?;
    Ok(fs::rename(temporary, path)?)
}

/// Up to `wanted` different numbers below `count`, in a random order.
pub fn sample(count: u64, wanted: u64, seed: u64) -> Vec<u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut chosen = random.choose_multiple(0..count, wanted as usize);
    random.shuffle(&mut chosen);
    chosen
}
