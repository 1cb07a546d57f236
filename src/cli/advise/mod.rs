//! `hashcachefs advise`.

mod choice;
mod report;

use std::path::Path;

use choice::Budget;
use clap::Args;
use report::{DiskReport, Report};

use super::arguments::StoreArgument;
use super::output;
use crate::error::{Error, Result};
use crate::policy::advice::Array;
use crate::store::geometry::{Geometry, Shape};
use crate::store::volume::{StorePaths, Survey, Volume};
use crate::tree::Settings;
use crate::units::parse_size;

/// The least `--memory` that a mount takes.
const MIN_DAEMON_BYTES: u64 = 8 << 20;

/// Measure the disk, and recommend an index for the RAM that you can spare
///
/// The store may be mounted, and is only read. If it holds little or does not exist yet, a temporary file beside it is
/// measured instead.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs advise /var/cache/web.store --size 1T --memory 256M")]
pub(super) struct Advise {
    #[command(flatten)]
    store: StoreArgument,
    /// All the RAM that the cache may take: the index and the mount's own --memory
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "256M")]
    memory: u64,
    /// The size of each file of the store, or one size per file joined by `:` [default: the store's, or 1G]
    #[arg(long, value_parser = parse_size, value_delimiter = ':', action = clap::ArgAction::Set)]
    size: Vec<u64>,
    /// The expected mean size of a file [default: the store's, or 8K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    object_size: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Advise {
    pub(super) fn run(self) -> Result<()> {
        let (paths, budget) = (self.store.paths()?, self.budget()?);
        let geometry = choice::geometry(&self.shape(&paths)?, paths.iter().len())?;
        let (mut array, mut disks) = (Array(Vec::new()), Vec::new());
        for Disk { path, file_bytes, all_bytes, .. } in Disk::all(&paths, &geometry)? {
            let survey = Survey::take(path, file_bytes)?;
            disks.push(DiskReport::new(path, &survey));
            array.0.push((survey.times, all_bytes as f64 / geometry.total_bytes() as f64));
        }
        let report = Report::new(&geometry, &budget, disks, choice::choices(&geometry, &array, &budget));
        if self.json {
            output::print(serde_json::to_string_pretty(&report).expect("a report serialises") + "\n")
        } else {
            output::print(report.text())
        }
    }

    /// The daemon gets a quarter, within its minimum and its default.
    fn budget(&self) -> Result<Budget> {
        if self.memory < MIN_DAEMON_BYTES {
            return Err(Error::invalid("no index works in so little RAM; use --memory 8M or more"));
        }
        let daemon_bytes = ((self.memory / 4) >> 20 << 20).clamp(MIN_DAEMON_BYTES, Settings::default().memory_bytes);
        Ok(Budget { total_bytes: self.memory, daemon_bytes })
    }

    /// What was asked for, and otherwise what the store has. Sizes are in the order of `paths`.
    fn shape(&self, paths: &StorePaths) -> Result<Shape> {
        let mut shape = Shape { size_bytes: self.size.clone(), object_bytes: self.object_size, ..Shape::default() };
        let lengths: Vec<_> = paths.iter().filter_map(|path| Some(path.metadata().ok()?.len())).collect();
        if !lengths.is_empty() {
            shape.object_bytes.get_or_insert(Volume::describe(paths)?.geometry.object_bytes);
            if shape.size_bytes.is_empty() {
                shape.size_bytes = lengths;
            }
        }
        Ok(shape)
    }
}

/// A host filesystem, by the first of the store's files on it.
struct Disk<'a> {
    filesystem: u64,
    path: &'a Path,
    file_bytes: u64,
    /// Of all the store's files on it.
    all_bytes: u64,
}

impl<'a> Disk<'a> {
    fn all(paths: &'a StorePaths, geometry: &Geometry) -> Result<Vec<Self>> {
        let mut disks = Vec::<Self>::new();
        for (path, &file_bytes) in paths.iter().zip(&geometry.disk_bytes) {
            let filesystem = Survey::filesystem_of(path)?;
            match disks.iter_mut().find(|disk| disk.filesystem == filesystem) {
                Some(disk) => disk.all_bytes += file_bytes,
                None => disks.push(Self { filesystem, path, file_bytes, all_bytes: file_bytes }),
            }
        }
        Ok(disks)
    }
}
