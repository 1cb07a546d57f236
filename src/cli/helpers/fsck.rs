//! `fsck.hashcachefs`.

use std::ffi::{OsStr, OsString};
use std::process::ExitCode;

use clap::Parser;

use crate::cli::{Command, conclude, execute, logging, output, report_usage};
use crate::error::Result;
use crate::store::volume::{Outlook, StorePaths, Volume};

pub(super) const NAME: &str = "fsck.hashcachefs";
const COULD_NOT_CHECK: u8 = 8;
const USAGE_FAILURE: u8 = 16;

/// Check a store, for fsck(8)
///
/// Verifies every checksum, as `hashcachefs check` does, and writes nothing unless told to. The exit status is that of
/// fsck: 0 clean, 1 repaired, 4 damage is left, 8 the store could not be checked, 16 bad usage.
#[derive(Parser)]
#[command(name = NAME, version, args_override_self = true)]
#[command(after_help = "Example:\n  fsck -t hashcachefs /var/cache/web.store -y")]
pub(super) struct Arguments {
    /// The store: one file, or one file per disk joined by `:`
    store: OsString,
    /// As at boot: read only the superblocks, since a mount recovers by itself. -a is the same
    #[arg(short, short_alias = 'a')]
    preen: bool,
    /// With -p: verify everything all the same, and repair
    #[arg(short)]
    force: bool,
    /// Repair
    #[arg(short, short_alias = 'r')]
    yes: bool,
    /// Change nothing, whatever else is given
    #[arg(short)]
    no: bool,
    /// Ignored: the report is always printed
    #[arg(short)]
    verbose: bool,
    /// Ignored: a terminal always shows progress
    #[arg(short = 'C', value_name = "FD")]
    progress: Option<i32>,
}

pub(super) fn run() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return report_usage(&error, USAGE_FAILURE),
    };
    if arguments.preen && !arguments.force {
        return conclude(preen(&arguments.store), COULD_NOT_CHECK);
    }
    let repair = ((arguments.yes || arguments.preen) && !arguments.no).then_some("--repair");
    let words = [logging::PROGRAM, "check"].into_iter().chain(repair).chain(["--"]).map(OsString::from);
    match Command::try_parse_from(words.chain([arguments.store])) {
        Ok(check) => execute(check),
        Err(error) => report_usage(&error, USAGE_FAILURE),
    }
}

/// Whatever the next mount can deal with must not stop a boot.
fn preen(store: &OsStr) -> Result<()> {
    let paths = StorePaths::parse(store)?;
    let state = match Volume::outlook(&paths)? {
        Outlook::Creation => "does not exist yet; the next mount creates it",
        Outlook::Replacement => "one file is missing or blank; the next mount replaces it",
        Outlook::Opening => "is a store; -f verifies its contents",
    };
    output::print(format!("{paths}: {state}\n"))
}
