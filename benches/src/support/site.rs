//! The three filesystems that are compared, behind one face.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::stat::{major, minor};
use tempfile::TempDir;

use super::disk::Traffic;
use super::{Bench, Daemon, Disk, Shape, Store};

/// For the floor, as hashcachefs sets it.
const READ_AHEAD_KIB: u32 = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contender {
    Hashcachefs,
    Ext4,
    Floor,
}

impl Contender {
    pub const ALL: [Self; 3] = [Self::Hashcachefs, Self::Ext4, Self::Floor];
    pub const ON_DISK: [Self; 2] = [Self::Hashcachefs, Self::Ext4];
}

pub enum Site<'a> {
    Hashcachefs(Box<Store<'a>>),
    Ext4(Disk),
    Floor(Floor),
}

impl<'a> Site<'a> {
    /// Empty and mounted. ext4 gets a disk as large as the one that holds the store.
    pub fn new(bench: &'a Bench, contender: Contender, shape: Shape) -> Result<Self> {
        Ok(match contender {
            Contender::Hashcachefs => {
                let mut store = Store::new(bench, shape, &[])?;
                store.mount.start()?;
                Self::Hashcachefs(Box::new(store))
            }
            Contender::Ext4 => Self::Ext4(Disk::new(bench, shape.size_bytes)?),
            Contender::Floor => Self::Floor(Floor::new(bench)?),
        })
    }

    /// One of each, in the order of `Contender::ALL`, with what `prepare` makes of it.
    pub fn all<T>(bench: &'a Bench, shape: Shape, prepare: impl Fn(&Self) -> Result<T>) -> Result<[(T, Self); 3]> {
        let [ours, ext4, floor] = Contender::ALL.map(|contender| {
            let site = Self::new(bench, contender, shape)?;
            let prepared = prepare(&site)?;
            site.settle()?;
            anyhow::Ok((prepared, site))
        });
        Ok([ours?, ext4?, floor?])
    }

    pub fn root(&self) -> PathBuf {
        match self {
            Self::Hashcachefs(store) => store.mount.root(),
            Self::Ext4(disk) => disk.root(),
            Self::Floor(floor) => floor.directory.path().into(),
        }
    }

    pub fn disk(&self) -> Option<&Disk> {
        match self {
            Self::Hashcachefs(store) => Some(&store.disk),
            Self::Ext4(disk) => Some(disk),
            Self::Floor(_) => None,
        }
    }

    /// Makes all that was written durable.
    pub fn sync(&self) -> Result<()> {
        match self {
            Self::Hashcachefs(store) => store.mount.sync(),
            Self::Ext4(disk) => disk.sync(),
            Self::Floor(_) => Ok(()),
        }
    }

    /// Leaves nothing to be written later, not even by the ext4 beneath a store.
    pub fn settle(&self) -> Result<()> {
        self.sync()?;
        self.disk().map_or(Ok(()), Disk::sync)
    }

    /// Ends the store's daemon, until `make_cold`.
    pub fn rest(&mut self) -> Result<()> {
        if let Self::Hashcachefs(store) = self { store.mount.stop() } else { Ok(()) }
    }

    pub fn make_cold(&mut self) -> Result<()> {
        match self {
            Self::Hashcachefs(store) => store.make_cold(),
            Self::Ext4(disk) => disk.drop_caches(),
            Self::Floor(floor) => floor.drop_caches(),
        }
    }

    /// What `work` returns, and what reached the device meanwhile.
    pub fn counting<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Traffic)> {
        let Some(disk) = self.disk() else { return Ok((work()?, Traffic::default())) };
        let before = disk.traffic()?;
        Ok((work()?, disk.traffic_since(before)?))
    }
}

pub struct Floor {
    _daemon: Daemon,
    directory: TempDir,
}

impl Floor {
    fn new(bench: &Bench) -> Result<Self> {
        let directory = bench.scratch()?;
        let (root, beneath) = (directory.path(), fs::metadata(&directory)?.dev());
        let is_mounted = || fs::metadata(root).is_ok_and(|root| root.dev() != beneath);
        let mut command = Command::new("/proc/self/exe");
        let daemon = Daemon::start(command.arg("floor").arg(root), bench.arguments.time_limit(), is_mounted)?;
        let (first, floor) = (root.join("first"), Self { _daemon: daemon, directory });
        // The first open tells the kernel to send no more of them.
        fs::write(&first, "")?;
        fs::read(first)?;
        let device = fs::metadata(floor.directory.path())?.dev();
        fs::write(
            format!("/sys/class/bdi/{}:{}/read_ahead_kb", major(device), minor(device)),
            READ_AHEAD_KIB.to_string(),
        )?;
        Ok(floor)
    }

    /// A remount drops every unused name, and with a name FUSE drops the inode and its pages.
    fn drop_caches(&self) -> Result<()> {
        let flags = MsFlags::MS_REMOUNT | MsFlags::MS_NODEV | MsFlags::MS_NOSUID | MsFlags::MS_NOATIME;
        Ok(mount(None::<&str>, self.directory.path(), None::<&str>, flags, None::<&str>)?)
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        let _ = umount2(self.directory.path(), MntFlags::MNT_DETACH);
    }
}
