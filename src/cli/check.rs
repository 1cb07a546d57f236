//! `hashcachefs check`.

use std::process::ExitCode;

use clap::Args;
use serde::Serialize;

use super::arguments::StoreArgument;
use super::{logging, output};
use crate::engine::Engine;
use crate::error::Result;
use crate::store::check::{Damage, Findings, Stage, check};
use crate::store::geometry::Shape;
use crate::store::volume::{StorePaths, Volume};
use crate::units::format_size;

const COULD_NOT_CHECK: u8 = 8;
/// A rebuild can list files again whose bodies no check has read yet.
const MAX_REPAIRS: usize = 8;

/// Verify every checksum of a store that is not mounted
///
/// Without --repair nothing is written. The exit status is that of fsck: 0 clean, 1 repaired, 4 damage is left, 8 the
/// store could not be checked.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs check /var/cache/web.store --repair")]
pub(super) struct Check {
    #[command(flatten)]
    store: StoreArgument,
    /// Drop damaged files, restore lost copies and rebuild the catalog
    #[arg(long)]
    repair: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// With its exit status.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Clean = 0,
    Repaired = 1,
    Damaged = 4,
}

#[derive(Serialize)]
struct Report {
    store: String,
    result: Outcome,
    /// What is sound is counted after any repair, and the rest before.
    #[serde(flatten)]
    findings: Findings,
}

impl Check {
    pub(super) fn run(self) -> ExitCode {
        let paths = self.store.paths();
        // The report tells of the damage, which the engine would log as well.
        if std::env::var_os("RUST_LOG").is_none() {
            log::set_max_level(log::LevelFilter::Off);
        }
        let printed = paths.and_then(|paths| self.examine(&paths)).and_then(|report| {
            let json = || serde_json::to_string_pretty(&report).expect("a report serialises") + "\n";
            output::print(if self.json { json() } else { report.table(self.repair) }).map(|()| report.result as u8)
        });
        ExitCode::from(printed.inspect_err(|error| logging::fatal(error)).unwrap_or(COULD_NOT_CHECK))
    }

    fn examine(&self, paths: &StorePaths) -> Result<Report> {
        let bar = output::progress_bar();
        let show = |stage: Stage, done, all| {
            if bar.length() != Some(all) || done < bar.position() || done == 0 {
                bar.reset();
                bar.set_length(all);
                bar.set_message(format!("{stage:?}").to_lowercase());
            }
            bar.set_position(done);
        };
        let found = check(paths, &show)?;
        let mut now = found.clone();
        for _ in 0..if self.repair { MAX_REPAIRS } else { 0 } {
            if now.damage.is_none() {
                break;
            }
            bar.set_message("repair");
            Engine::repair(Volume::open(paths, &Shape::default())?, &now)?;
            let before = std::mem::replace(&mut now, check(paths, &show)?);
            if (before.damage, before.damaged_paths) == (now.damage, now.damaged_paths.clone()) {
                break;
            }
        }
        let result = match (found.damage.is_none(), now.damage.is_none()) {
            (true, _) => Outcome::Clean,
            (false, true) => Outcome::Repaired,
            (false, false) => Outcome::Damaged,
        };
        let findings = Findings { files: now.files, bytes: now.bytes, directories: now.directories, ..found };
        Ok(Report { store: paths.to_string(), result, findings })
    }
}

impl Report {
    fn table(&self, has_tried: bool) -> String {
        let Findings { recorded_files, files, bytes, directories, damage, damaged_paths, .. } = &self.findings;
        let mut rows = vec![
            ("store", self.store.clone()),
            ("sound files", format!("{files} of {recorded_files}, {}", format_size(*bytes))),
            ("directories", directories.to_string()),
        ];
        rows.extend(
            counts(damage).into_iter().filter(|&(_, count)| count > 0).map(|(label, count)| (label, count.to_string())),
        );
        rows.extend(damaged_paths.iter().map(|path| ("", path.escape_debug().to_string())));
        let result = match self.result {
            Outcome::Clean => "clean",
            Outcome::Repaired => "repaired",
            Outcome::Damaged if has_tried => "damage is left; replace the disk, or start empty with `format --force`",
            Outcome::Damaged => "damaged; mend it with `hashcachefs check --repair`",
        };
        rows.push(("result", result.into()));
        output::table(&rows)
    }
}

fn counts(damage: &Damage) -> [(&'static str, u64); 10] {
    [
        ("damaged superblocks", damage.superblocks),
        ("damaged checkpoints", damage.checkpoints),
        ("journal frames with one copy", damage.journal_frames.one_copy),
        ("lost journal frames", damage.journal_frames.both_copies),
        ("catalog pages with one copy", damage.catalog_pages.one_copy),
        ("lost catalog pages", damage.catalog_pages.both_copies),
        ("disagreements", damage.disagreements),
        ("unfinished repairs", damage.unfinished_repair.into()),
        ("damaged heads", damage.heads),
        ("damaged files", damage.files),
    ]
}
