//! What `advise` prints.

use std::path::Path;

use serde::Serialize;

use super::choice::{Budget, Choice};
use crate::policy::advice::Workload;
use crate::store::geometry::Geometry;
use crate::store::volume::Survey;
use crate::units::{format_exact_size, format_size};

#[derive(Serialize)]
pub(super) struct Report {
    size_bytes: u64,
    object_size_bytes: u64,
    memory_bytes: u64,
    disks: Vec<DiskReport>,
    workload: Workload,
    /// Best first.
    indexes: Vec<Choice>,
    recommended: Choice,
    mount_arguments: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct DiskReport {
    path: String,
    temporary_file: bool,
    direct: bool,
    span_bytes: u64,
    /// The time of the smallest read.
    seek_ms: f64,
    reads: Vec<Read>,
}

#[derive(Serialize)]
struct Read {
    size_bytes: u64,
    median_ms: f64,
    reads_per_sec: u64,
    bytes_per_sec: u64,
}

impl DiskReport {
    pub(super) fn new(path: &Path, survey: &Survey) -> Self {
        let read = |(size_bytes, secs): (u64, f64)| Read {
            size_bytes,
            median_ms: secs * 1e3,
            reads_per_sec: secs.recip().round() as u64,
            bytes_per_sec: (size_bytes as f64 / secs) as u64,
        };
        Self {
            path: path.display().to_string(),
            temporary_file: survey.used_temporary_file,
            direct: survey.direct,
            span_bytes: survey.span_bytes,
            seek_ms: survey.times.secs(0) * 1e3,
            reads: survey.times.iter().map(read).collect(),
        }
    }

    fn text(&self) -> String {
        let source = if self.temporary_file { "a temporary file beside it" } else { "the file" };
        let manner = if self.direct { "direct reads" } else { "reads that a cache may have served" };
        let (path, seek_ms, span) = (&self.path, self.seek_ms, format_size(self.span_bytes));
        let row = |read: &Read| {
            let [size, rate] = [read.size_bytes, read.bytes_per_sec].map(format_size);
            [size, format!("{:.3}", read.median_ms), read.reads_per_sec.to_string(), rate]
        };
        let table = columns(["read", "ms", "reads/s", "bytes/s"], self.reads.iter().map(row));
        format!("{path}: a seek takes {seek_ms:.3} ms ({manner}, one at a time, across {span} of {source})\n{table}\n")
    }
}

impl Report {
    pub(super) fn new(geometry: &Geometry, budget: &Budget, disks: Vec<DiskReport>, indexes: Vec<Choice>) -> Self {
        let recommended = indexes.iter().find(|choice| choice.fits).expect("`set` needs no RAM").clone();
        let sizes: Vec<_> = geometry.disk_bytes.iter().copied().map(format_exact_size).collect();
        let flags = [
            ("--size", sizes.join(":")),
            ("--object-size", format_exact_size(geometry.object_bytes)),
            ("--memory", format_exact_size(budget.daemon_bytes)),
            ("--index", recommended.index.name().into()),
        ];
        let options = recommended.index_options.iter().map(|option| ("--index-option", option.clone()));
        Self {
            size_bytes: geometry.total_bytes(),
            object_size_bytes: geometry.object_bytes,
            memory_bytes: budget.total_bytes,
            disks,
            workload: Workload::WEB,
            mount_arguments: flags.into_iter().chain(options).flat_map(|(flag, value)| [flag.into(), value]).collect(),
            indexes,
            recommended,
        }
    }

    pub(super) fn text(&self) -> String {
        let row = |choice: &Choice| {
            [
                choice.index.name().into(),
                choice.index_options.join(" "),
                choice.index_slots.to_string(),
                format_size(choice.ram_bytes),
                if choice.fits { "yes" } else { "no" }.into(),
                choice.requests_per_sec.to_string(),
                choice.grouped_requests_per_sec.to_string(),
            ]
        };
        let header = ["index", "options", "slots", "RAM", "fits", "requests/s", "grouped"];
        let disks: String = self.disks.iter().map(DiskReport::text).collect();
        let indexes = columns(header, self.indexes.iter().map(row));
        let Workload { hit_rate, cacheable_rate, related_objects } = self.workload;
        let (hits, stored, memory) = (hit_rate * 100.0, cacheable_rate * 100.0, format_size(self.memory_bytes));
        let arguments = self.mount_arguments.join(" ");
        format!(
            "{disks}{indexes}\nThe rates are a model of the disk alone: {hits}% hits, {stored}% of misses stored, \
             groups of {related_objects}.\nFor {memory} of RAM, mount a new store with:\n  {arguments}\n"
        )
    }
}

fn columns<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = std::iter::once(header.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|nth| rows.iter().map(|row| row[nth].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("  {cell:width$}")).collect();
        cells.trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
