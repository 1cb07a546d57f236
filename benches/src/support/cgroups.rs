//! Limits on memory and I/O, as children of the cgroups that the program started in.

use std::path::{Path, PathBuf};
use std::{fs, process};

use anyhow::{Context, Result};

use super::Disk;

const ROOT: &str = "/sys/fs/cgroup";

pub struct Cgroups {
    /// Version 1 has one for memory and one for I/O. Version 2 has one for both.
    homes: Vec<PathBuf>,
    name: String,
}

/// This process, and all that it starts, are within the limit until it is dropped.
pub struct Limit<'a>(&'a Cgroups);

fn set(group: &Path, file: &str, value: impl ToString) -> Result<()> {
    let (path, value) = (group.join(file), value.to_string());
    fs::write(&path, &value).with_context(|| format!("cannot write {value} to {}", path.display()))
}

fn enter(group: &Path) -> Result<()> {
    set(group, "cgroup.procs", process::id())
}

impl Cgroups {
    /// The children are named after the working directory.
    pub fn current(directory: &Path) -> Result<Self> {
        let table = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let home = |controller: &str| {
            let mut rows = table.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            let (_, path) = rows.find(|(controllers, _)| controllers.split(',').any(|each| each == controller))?;
            Some(Path::new(ROOT).join(controller).join(path.trim_start_matches('/')))
        };
        let homes = match home("memory").zip(home("blkio")) {
            Some(both) => <[_; 2]>::from(both).into(),
            None => home("").into_iter().collect(),
        };
        Ok(Self { homes, name: directory.file_name().context("the directory has no name")?.display().to_string() })
    }

    pub fn limit_memory(&self, limit_bytes: u64) -> Result<Limit<'_>> {
        let home = self.homes.first().context("this kernel has no cgroups")?;
        let (file, swap_file) = if self.is_unified() {
            self.delegate(home).context("run this alone in a cgroup, as with `systemd-run --scope -p Delegate=yes`")?;
            ("memory.max", "memory.swap.max")
        } else {
            ("memory.limit_in_bytes", "memory.swappiness")
        };
        let limit = Limit(self);
        self.limited().try_for_each(fs::create_dir).context("cannot create a cgroup")?;
        let group = home.join(&self.name);
        set(&group, file, limit_bytes)?;
        if group.join(swap_file).exists() {
            set(&group, swap_file, 0)?;
        }
        self.limited().try_for_each(|group| enter(&group))?;
        Ok(limit)
    }

    /// Undoes what a worker did. It must have ended.
    pub fn remove(&self) -> Result<()> {
        self.limited().filter(|group| group.exists()).try_for_each(fs::remove_dir)?;
        for home in self.homes.iter().filter(|home| self.lobby(home).exists()) {
            set(home, "cgroup.subtree_control", "-memory -io")?;
            enter(home)?;
            fs::remove_dir(self.lobby(home))?;
        }
        Ok(())
    }

    fn is_unified(&self) -> bool {
        self.homes.len() == 1
    }

    fn limited(&self) -> impl DoubleEndedIterator<Item = PathBuf> {
        self.homes.iter().map(|home| home.join(&self.name))
    }

    /// In version 2 a cgroup whose children have limits can hold no process, so worker and supervisor wait here.
    fn lobby(&self, home: &Path) -> PathBuf {
        home.join(format!("{}-lobby", self.name))
    }

    fn delegate(&self, home: &Path) -> Result<()> {
        let enable = || set(home, "cgroup.subtree_control", "+memory +io");
        enable().or_else(|_| {
            let lobby = self.lobby(home);
            fs::create_dir(&lobby)?;
            enter(&lobby)?;
            set(&lobby, "cgroup.procs", std::os::unix::process::parent_id())?;
            enable()
        })
    }
}

impl Limit<'_> {
    pub fn limit_io(&self, disk: &Disk, per_second: u64) -> Result<()> {
        let (group, device) = (self.0.limited().next_back().context("there is no cgroup")?, disk.number()?);
        if self.0.is_unified() {
            return set(&group, "io.max", format!("{device} riops={per_second} wiops={per_second}"));
        }
        let files = ["blkio.throttle.read_iops_device", "blkio.throttle.write_iops_device"];
        files.into_iter().try_for_each(|file| set(&group, file, format!("{device} {per_second}")))
    }
}

impl Drop for Limit<'_> {
    /// The supervisor tries again, and reports what fails.
    fn drop(&mut self) {
        for home in &self.0.homes {
            let lobby = self.0.lobby(home);
            let _ = enter(if lobby.exists() { &lobby } else { home });
            let _ = fs::remove_dir(home.join(&self.0.name));
        }
    }
}
