//! `mkfs.hashcachefs`.

use std::process::ExitCode;

use clap::{ArgAction, Parser};

use crate::cli::format::Format;
use crate::cli::{conclude, report_usage};

pub(super) const NAME: &str = "mkfs.hashcachefs";
const FAILURE: u8 = 1;

#[derive(Parser)]
#[command(name = NAME, version, next_help_heading = None)]
#[command(about = "Create an empty store, for mkfs(8)")]
#[command(long_about = "Create an empty store, for mkfs(8)\n\nThe exit status is 0 for success and 1 for failure.")]
#[command(after_help = "Example:\n  mkfs -t hashcachefs --size 10G /var/cache/web.store")]
#[command(mut_arg("force", |force| force.short('f').short_alias('F')))]
pub(super) struct Arguments {
    /// Ignored: only failures are reported
    #[arg(short, long, short_alias = 'v', action = ArgAction::Count)]
    quiet: u8,
    #[command(flatten)]
    format: Format,
}

pub(super) fn run() -> ExitCode {
    match Arguments::try_parse() {
        Ok(arguments) => conclude(arguments.format.run(), FAILURE),
        Err(error) => report_usage(&error, FAILURE),
    }
}
