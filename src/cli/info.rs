//! `hashcachefs info`.

use std::collections::BTreeMap;

use clap::Args;
use serde::Serialize;

use super::arguments::StoreArgument;
use super::output;
use crate::error::Result;
use crate::store::geometry::IndexKind;
use crate::store::index::ram_bytes;
use crate::store::volume::{StorePaths, Volume};
use crate::tree::Settings;
use crate::units::format_size;

/// Show the geometry of a store and the RAM that it needs
///
/// The store may be mounted.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs info /var/cache/web.store --json")]
pub(super) struct Info {
    #[command(flatten)]
    store: StoreArgument,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Info {
    pub(super) fn run(self) -> Result<()> {
        let report = Report::read(&self.store.paths()?)?;
        if self.json {
            output::print(serde_json::to_string_pretty(&report).expect("a report serialises") + "\n")
        } else {
            output::print(report.table())
        }
    }
}

#[derive(Serialize)]
struct Report {
    store: String,
    format_version: u32,
    in_use: bool,
    size_bytes: u64,
    sparse: bool,
    capacity_bytes: u64,
    max_object_bytes: u64,
    segment_bytes: u32,
    segments: u32,
    object_size_bytes: u64,
    index: IndexKind,
    /// As `--index-option` takes them.
    index_options: BTreeMap<&'static str, String>,
    index_slots: u64,
    index_bytes: u64,
    /// With the default `--memory`.
    ram_bytes: u64,
}

impl Report {
    fn read(paths: &StorePaths) -> Result<Self> {
        let layout = Volume::describe(paths)?;
        let index_bytes = ram_bytes(&layout);
        Ok(Self {
            store: paths.to_string(),
            format_version: Volume::format_version(paths)?,
            in_use: Volume::is_in_use(paths)?,
            size_bytes: layout.geometry.total_bytes(),
            sparse: layout.geometry.sparse,
            capacity_bytes: layout.capacity_bytes(),
            max_object_bytes: layout.max_object_bytes(),
            segment_bytes: layout.segment_bytes(),
            segments: layout.segment_count(),
            object_size_bytes: layout.geometry.object_bytes,
            index: layout.geometry.index.kind,
            index_options: layout.geometry.index.options().map(|option| (option.name(), option.value())).collect(),
            index_slots: layout.slots(),
            index_bytes,
            ram_bytes: index_bytes + Settings::default().memory_bytes,
        })
    }

    fn table(&self) -> String {
        let allocation = if self.sparse { "sparse" } else { "preallocated" };
        let [ram, index, memory] =
            [self.ram_bytes, self.index_bytes, self.ram_bytes - self.index_bytes].map(format_size);
        let options: Vec<_> = self.index_options.iter().map(|(name, value)| format!("{name}={value}")).collect();
        output::table(&[
            ("store", self.store.clone()),
            ("format", self.format_version.to_string()),
            ("in use", if self.in_use { "yes" } else { "no" }.into()),
            ("size", format!("{}, {allocation}", format_size(self.size_bytes))),
            ("capacity", format_size(self.capacity_bytes)),
            ("largest file", format_size(self.max_object_bytes)),
            ("log", format!("{} segments of {}", self.segments, format_size(self.segment_bytes.into()))),
            ("object size", format_size(self.object_size_bytes)),
            ("index", format!("{}, {} slots", self.index.name(), self.index_slots)),
            ("index options", options.join(" ")),
            ("RAM needed", format!("{ram}: {index} for the index, and --memory ({memory} by default)")),
        ])
    }
}
