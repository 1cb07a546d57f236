//! The benchmarks. They print Markdown tables, and fail if they miss a target.

mod catalog;
mod floor;
mod grouping;
mod hit_ratio;
mod idle;
mod index_ram;
mod invalidation;
mod kernel_cache;
#[cfg(feature = "foyer")]
mod library;
mod limited;
mod media;
mod nginx;
mod reads;
mod recovery;
mod remount;
mod report;
mod scaling;
mod supervisor;
mod support;
mod writes;

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};
use nix::sys::signal::SigSet;
use report::Report;
use supervisor::{Ending, Supervisor};
use support::{Bench, BenchArguments};

const FIGURES_FILE: &str = "figures.json";
/// For the commands, whose mounts have shorter limits of their own.
const COMMAND_TIME_LIMIT: Duration = Duration::from_secs(24 * 3600);

/// Measures the release build of hashcachefs through real mounts. The named benchmarks need root.
#[derive(Parser)]
#[command(subcommand_negates_reqs = true)]
struct Arguments {
    /// The benchmarks to run
    #[arg(required = true, value_parser = catalog::name_parser())]
    names: Vec<String>,
    /// Write every sample to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw the ratios and their targets in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    bench: BenchArguments,
    /// The supervisor's directory, given to the process that does the work.
    #[arg(long, hide = true)]
    worker: Option<PathBuf>,
    /// The one name that this worker runs.
    #[arg(long, hide = true)]
    only: Option<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    IndexRam(index_ram::IndexRam),
    Grouping(grouping::Grouping),
    #[command(hide = true)]
    Floor {
        mountpoint: PathBuf,
    },
    #[cfg(feature = "foyer")]
    #[command(hide = true)]
    Resident(library::Resident),
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    SigSet::empty().thread_set_mask()?;
    match (arguments.command, arguments.worker) {
        (Some(Command::Floor { mountpoint }), _) => floor::serve(&mountpoint),
        #[cfg(feature = "foyer")]
        (Some(Command::Resident(resident)), _) => resident.run(),
        (Some(Command::IndexRam(command)), Some(directory)) => command.run(&Bench::new(arguments.bench, directory)),
        (Some(Command::Grouping(command)), Some(directory)) => command.run(&Bench::new(arguments.bench, directory)),
        (Some(_), None) => {
            let ending = Supervisor::new(&arguments.bench)?.run(None, COMMAND_TIME_LIMIT)?;
            ensure!(ending == Ending::Done, "the benchmark {ending}");
            Ok(())
        }
        (None, Some(directory)) => {
            let (file, bench) = (directory.join(FIGURES_FILE), Bench::new(arguments.bench, directory));
            let figures = (catalog::find(&arguments.only.unwrap_or_default())?.run)(&bench)?;
            Ok(fs::write(file, serde_json::to_vec(&figures)?)?)
        }
        (None, None) => {
            let report = run_named(&arguments.names, &arguments.bench)?;
            arguments.json.map_or(Ok(()), |path| fs::write(path, report.json()))?;
            arguments.svg.map_or(Ok(()), |path| fs::write(path, report.svg()))?;
            report.verdict()
        }
    }
}

/// One that fails does not stop the others.
fn run_named(names: &[String], arguments: &BenchArguments) -> Result<Report> {
    let benchmarks = catalog::choose(names, arguments.traces.is_some())?;
    ensure!(nix::unistd::geteuid().is_root(), "loop devices and cgroups need root; run this with sudo");
    let mut supervisor = Supervisor::new(arguments)?;
    let mut report = Report::start(arguments);
    for benchmark in benchmarks {
        let started = Instant::now();
        match supervisor.run(Some(benchmark.name), arguments.time_limit())? {
            Ending::Done => {
                let figures = serde_json::from_slice(&fs::read(supervisor.directory().join(FIGURES_FILE))?)?;
                report.add(benchmark.name, figures, started.elapsed());
            }
            ending => {
                report.add_failure(format!("{} {ending}", benchmark.name));
                if ending == Ending::Interrupted {
                    break;
                }
            }
        }
    }
    Ok(report)
}
