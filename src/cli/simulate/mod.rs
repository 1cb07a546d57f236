//! `hashcachefs simulate`.

mod chart;
mod report;
mod scenes;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use report::{Report, Row};

use super::arguments::parse_positive_size;
use super::logging::PROGRAM;
use super::output;
use crate::access_log::Reader;
use crate::error::{Error, Result};
use crate::policy::resource::Objective;
use crate::policy::{Retention, relevance, streams};
use crate::replay::{Id, Replay, media};
use crate::store::geometry::{DEFAULT_SIZE_BYTES, MIN_SIZE_BYTES};

/// Those of the paper's figures.
const MEDIA_SIZES_BYTES: [u64; 3] = [1 << 30, 4 << 30, 16 << 30];
const MEDIA_BYTES_PER_SEC: u64 = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Workload {
    /// Films on a disk with limited bandwidth
    Media,
    /// The same, with four requests for pages to each for a film
    Mixed,
    /// Peers that each read every few blocks, through the memory tier
    Peers,
    /// Viewers who follow one another through films, in the memory tier
    Viewers,
}

/// Predict hit ratios from an access log
///
/// Replays the GETs that returned 200 with a size against the mount's policies, in a model of a `log` store. Here `lru`
/// is exact LRU with no overhead, as a yardstick.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs simulate access.log.gz --size 1G,4G,16G --retention s3-fifo,resource")]
pub(super) struct Simulate {
    /// Common, Combined or Squid native logs, oldest first, or one key a line; may be gzipped; - is standard input
    #[arg(value_name = "LOG", required_unless_present = "workload", value_hint = clap::ValueHint::FilePath)]
    logs: Vec<PathBuf>,
    /// Sizes of the store, joined by commas [default: 1G]
    #[arg(long, value_parser = parse_positive_size, value_delimiter = ',')]
    size: Vec<u64>,
    /// Policies, joined by commas [default: s3-fifo]
    #[arg(long, value_name = "POLICY", value_enum, value_delimiter = ',')]
    retention: Vec<Retention>,
    /// What `resource` gets most of [default: hits, and bytes for a workload]
    #[arg(long, value_enum)]
    objective: Option<Objective>,
    /// The store's --object-size, and the size of each object in a list of keys
    #[arg(long, value_name = "SIZE", value_parser = parse_positive_size, default_value = "8K")]
    object_size: u64,
    /// Instead of a log, run a paper's workload against its policy and its baselines
    #[arg(long, value_enum, value_name = "NAME", conflicts_with_all = ["logs", "retention", "object_size"])]
    workload: Option<Workload>,
    /// The bytes a second of a workload's disk [default: 8M]
    #[arg(long, value_name = "SIZE", value_parser = parse_positive_size, conflicts_with = "logs")]
    disk_bandwidth: Option<u64>,
    /// The seed of a workload
    #[arg(long, value_name = "NUMBER", default_value_t = 1, conflicts_with = "logs")]
    seed: u64,
    /// Also draw the results
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn warn(message: &str) {
    _ = writeln!(io::stderr(), "{PROGRAM}: {message}");
}

impl Simulate {
    pub(super) fn run(self) -> Result<()> {
        self.plot.as_deref().map_or(Ok(()), check_plot)?;
        let report = match self.workload {
            None => self.replay()?,
            Some(Workload::Peers) => return self.play_scenes(relevance::workload::strided_peers),
            Some(Workload::Viewers) => return self.play_scenes(streams::workload::staggered_viewers),
            Some(kind) => self.play_media(kind),
        };
        output::print(if self.json { report.json() } else { report.table() })?;
        let Some(path) = &self.plot else { return Ok(()) };
        std::fs::write(path, chart::svg(&report.rows))
            .map_err(|error| Error::io(format_args!("cannot write {}", path.display()), &error))
    }

    fn sizes(&self, default: &[u64]) -> Vec<u64> {
        let mut sizes = if self.size.is_empty() { default.to_vec() } else { self.size.clone() };
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }

    fn retentions(&self) -> Result<Vec<Retention>> {
        let implied = if self.objective.is_some() { Retention::Resource } else { Retention::default() };
        let is_first = |&(nth, retention): &(usize, &Retention)| !self.retention[..nth].contains(retention);
        let mut retentions: Vec<_> = self.retention.iter().enumerate().filter(is_first).map(|(_, &it)| it).collect();
        retentions.extend(retentions.is_empty().then_some(implied));
        if self.objective.is_some() && !retentions.contains(&Retention::Resource) {
            return Err(Error::invalid("only `resource` has an --objective; add it to --retention"));
        }
        Ok(retentions)
    }

    fn replay(&self) -> Result<Report> {
        let (retentions, objective, mut caches) = (self.retentions()?, self.objective.unwrap_or_default(), Vec::new());
        for size_bytes in self.sizes(&[DEFAULT_SIZE_BYTES]) {
            for &retention in &retentions {
                caches.push((size_bytes, retention, Replay::new(retention, objective, size_bytes, self.object_size)?));
            }
        }
        let mut report = Report::default();
        for path in &self.logs {
            let mut reader = Reader::open(path)?;
            for request in &mut reader {
                let request = request?;
                let size_bytes = request.size_bytes.unwrap_or(self.object_size);
                let id = Id::new(&request.url, size_bytes);
                caches.iter_mut().for_each(|(.., replay)| replay.request(id, size_bytes));
                report.requested_bytes = report.requested_bytes.saturating_add(size_bytes);
            }
            reader.warning().inspect(|warning| warn(warning));
            report.requests += reader.summary().requests;
            report.skipped_lines += reader.summary().skipped_lines;
            report.unreadable_lines += reader.summary().unreadable_lines;
        }
        if caches.iter().any(|&(size_bytes, retention, _)| size_bytes < MIN_SIZE_BYTES && retention != Retention::Lru) {
            warn("no store is smaller than 32M, so smaller sizes are of one that is scaled down");
        }
        for (size_bytes, retention, replay) in caches {
            let value = retention.to_possible_value().expect("every policy has a name");
            report.rows.push(Row::new(size_bytes, value.get_name(), &replay.tally));
        }
        Ok(report)
    }

    fn play_scenes(&self, play: fn(u64) -> Vec<streams::workload::Row>) -> Result<()> {
        if !self.size.is_empty() || self.objective.is_some() || self.disk_bandwidth.is_some() || self.plot.is_some() {
            return Err(Error::invalid("this workload has fixed scenes; give it only --seed and --json"));
        }
        let rows = play(self.seed);
        output::print(if self.json { scenes::json(&rows) } else { scenes::table(&rows) })
    }

    fn play_media(&self, kind: Workload) -> Report {
        let (workload, mut report) = (media::Workload::new(self.seed, kind == Workload::Mixed), Report::default());
        let objective = self.objective.unwrap_or(Objective::Bytes);
        let bytes_per_sec = self.disk_bandwidth.unwrap_or(MEDIA_BYTES_PER_SEC);
        for size_bytes in self.sizes(&MEDIA_SIZES_BYTES) {
            for (name, policy) in media::Policy::ALL {
                let tally = media::run(&workload, policy, objective, size_bytes, bytes_per_sec);
                (report.requests, report.requested_bytes) = (tally.requests as u64, tally.bytes as u64);
                report.rows.push(Row::new(size_bytes, name, &tally));
            }
        }
        report
    }
}

/// Finds mistakes before a long replay, and keeps a log that was given in the wrong place from being overwritten.
fn check_plot(path: &Path) -> Result<()> {
    let name = path.display();
    if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
        return Err(Error::invalid(format!("the chart is SVG, and {name} is not named so; end the name with .svg")));
    }
    if path.parent().is_some_and(|parent| parent != "" && !parent.is_dir()) {
        return Err(Error::invalid(format!("the directory of {name} does not exist; create it")));
    }
    Ok(())
}
