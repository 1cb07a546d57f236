//! The commands and their output.

mod advise;
mod arguments;
mod check;
mod daemon;
mod format;
mod info;
mod logging;
mod mount;
mod mountpoint;
mod output;
mod purge;
mod stats;
mod transactions;
mod unmount;

use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;
use nix::sys::signal::{SigSet, Signal};

const USAGE_FAILURE: u8 = 2;

/// A cache that you mount: a filesystem that never fills, inside one file.
#[derive(Parser)]
#[command(name = "hashcachefs", version)]
#[command(after_help = "Example:\n  hashcachefs mount /var/cache/web.store /var/cache/web --size 10G")]
enum Command {
    Mount(mount::Mount),
    Unmount(unmount::Unmount),
    Format(format::Format),
    Info(info::Info),
    Check(check::Check),
    Stats(stats::Stats),
    Purge(purge::Purge),
    Advise(advise::Advise),
}

/// Runs the command that the process was started with. Only `main` calls it.
pub fn run() -> ExitCode {
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(error) => return report_usage(&error),
    };
    logging::start();
    // Passing `ulimit -f` then gives an error to report, rather than a sudden death.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    let outcome = match command {
        Command::Mount(command) => command.run(),
        Command::Unmount(command) => command.run(),
        Command::Format(command) => command.run(),
        Command::Info(command) => command.run(),
        Command::Check(command) => return command.run(),
        Command::Stats(command) => command.run(),
        Command::Purge(command) => command.run(),
        Command::Advise(command) => command.run(),
    };
    outcome.inspect_err(|error| logging::fatal(error)).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Prints the help that was asked for, or a mistake as one line.
fn report_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let said = paragraphs.take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more information"));
    let said: Vec<_> = said.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    logging::fatal(format_args!("{}; see --help", said.join("; ")));
    ExitCode::from(USAGE_FAILURE)
}
