//! The commands and their output.

mod advise;
mod arguments;
mod check;
mod daemon;
mod device;
mod fleet;
mod format;
mod helpers;
mod info;
mod list;
mod logging;
mod manuals;
mod mount;
mod mountpoint;
mod node;
mod output;
mod plan;
mod purge;
mod repeats;
mod resize;
mod serve;
mod simulate;
mod stats;
mod top;
mod transactions;
mod unmount;

use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;
use nix::sys::signal::{SigSet, Signal};

use crate::error::Result;

const FAILURE: u8 = 1;
const USAGE_FAILURE: u8 = 2;

/// A cache that you mount: a filesystem that never fills, inside one file.
#[derive(Parser)]
#[command(name = "hashcachefs", version)]
#[command(after_help = "Example:\n  hashcachefs mount /var/cache/web.store /var/cache/web --size 10G")]
enum Command {
    Mount(Box<mount::Mount>),
    Unmount(unmount::Unmount),
    Format(format::Format),
    Info(info::Info),
    Check(check::Check),
    Resize(resize::Resize),
    Stats(stats::Stats),
    Top(top::Top),
    List(list::List),
    Purge(purge::Purge),
    Serve(serve::Serve),
    Advise(advise::Advise),
    Plan(plan::Plan),
    Simulate(simulate::Simulate),
    Manuals(manuals::Manuals),
}

/// Runs the command that the process was started with. Only `main` calls it.
pub fn run() -> ExitCode {
    logging::start();
    // Passing `ulimit -f` then gives an error to report, rather than a sudden death.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    crate::sys::keep_exit_statuses();
    helpers::run().unwrap_or_else(|| match Command::try_parse() {
        Ok(command) => execute(command),
        Err(error) => report_usage(&error, USAGE_FAILURE),
    })
}

fn execute(command: Command) -> ExitCode {
    let outcome = match command {
        Command::Mount(command) => command.run(),
        Command::Unmount(command) => command.run(),
        Command::Format(command) => command.run(),
        Command::Info(command) => command.run(),
        Command::Check(command) => return command.run(),
        Command::Resize(command) => command.run(),
        Command::Stats(command) => command.run(),
        Command::Top(command) => command.run(),
        Command::List(command) => command.run(),
        Command::Purge(command) => command.run(),
        Command::Serve(command) => command.run(),
        Command::Advise(command) => command.run(),
        Command::Plan(command) => command.run(),
        Command::Simulate(command) => command.run(),
        Command::Manuals(command) => command.run(),
    };
    conclude(outcome, FAILURE)
}

fn conclude(outcome: Result<()>, failure: u8) -> ExitCode {
    outcome.inspect_err(|error| logging::fatal(error)).map_or(failure.into(), |()| ExitCode::SUCCESS)
}

/// Prints the help that was asked for, or a mistake as one line.
fn report_usage(error: &clap::Error, failure: u8) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    logging::fatal(format_args!("{}; see --help", mistake(error)));
    ExitCode::from(failure)
}

fn mistake(error: &clap::Error) -> String {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let said = paragraphs.take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more information"));
    let said: Vec<_> = said.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    said.join("; ")
}
