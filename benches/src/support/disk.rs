//! A fresh ext4 on a loop device with direct I/O, whose traffic the kernel counts.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::mount::{MntFlags, MsFlags, mount, umount, umount2};
use tempfile::TempDir;

use super::{Bench, MIB, output_of};

const SECTOR_BYTES: u64 = 512;
/// With these, and with the mount's option, ext4 has nothing left to do in the background.
const MKFS_OPTIONS: &str = "-q -T default -b 4096 -i 8192 -m 0 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard";
const MOUNT_OPTIONS: &str = "no_prefetch_block_bitmaps";

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
}

pub struct Disk {
    directory: TempDir,
    device: PathBuf,
}

impl Disk {
    /// With room for `data_bytes`.
    pub fn new(bench: &Bench, data_bytes: u64) -> Result<Self> {
        let (directory, size_bytes) = (bench.scratch()?, (data_bytes / MIB * 9 / 8 + 512) * MIB);
        let path = directory.path().join("image");
        let image = File::create(&path)?;
        image.set_len(size_bytes)?;
        let device = output_of(Command::new("losetup").args(["--find", "--show", "--direct-io=on"]).arg(&path))?;
        let disk = Self { directory, device: device.into() };
        ensure!(disk.attribute("loop/dio")? == "1", "there is no direct I/O here; give another --directory");
        output_of(Command::new("mkfs.ext4").args(MKFS_OPTIONS.split(' ')).arg(&disk.device))?;
        // Only now, as mkfs may punch holes.
        fallocate(&image, FallocateFlags::empty(), 0, size_bytes as _)
            .with_context(|| format!("cannot allocate {} MiB; give another --directory", size_bytes / MIB))?;
        fs::create_dir(disk.root())?;
        disk.mount()?;
        Ok(disk)
    }

    pub fn root(&self) -> PathBuf {
        self.directory.path().join("ext4")
    }

    pub fn sync(&self) -> Result<()> {
        Ok(nix::unistd::syncfs(File::open(self.root())?)?)
    }

    /// Drops all that the kernel has cached of this device, pages, names and inodes, and nothing else.
    pub fn drop_caches(&self) -> Result<()> {
        umount(&self.root()).context("cannot unmount ext4")?;
        self.mount()
    }

    /// `MAJOR:MINOR`.
    pub fn number(&self) -> Result<String> {
        self.attribute("dev")
    }

    pub fn traffic_since(&self, before: Traffic) -> Result<Traffic> {
        let fields = self.attribute("stat")?.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        let [reads, _, read_sectors, _, writes, _, written_sectors, ..] = fields[..] else {
            anyhow::bail!("the device's counters are too few");
        };
        Ok(Traffic {
            reads: reads - before.reads,
            read_bytes: read_sectors * SECTOR_BYTES - before.read_bytes,
            writes: writes - before.writes,
            written_bytes: written_sectors * SECTOR_BYTES - before.written_bytes,
        })
    }

    pub fn traffic(&self) -> Result<Traffic> {
        self.traffic_since(Traffic::default())
    }

    fn mount(&self) -> Result<()> {
        mount(Some(&self.device), &self.root(), Some("ext4"), MsFlags::MS_NOATIME, Some(MOUNT_OPTIONS))
            .context("cannot mount ext4")
    }

    fn attribute(&self, name: &str) -> Result<String> {
        let path = Path::new("/sys/block").join(self.device.strip_prefix("/dev")?).join(name);
        Ok(fs::read_to_string(path)?.trim().into())
    }
}

impl Drop for Disk {
    /// The supervisor tries again, and reports what fails.
    fn drop(&mut self) {
        let _ = umount2(&self.root(), MntFlags::MNT_DETACH);
        let _ = output_of(Command::new("losetup").arg("--detach").arg(&self.device));
    }
}
