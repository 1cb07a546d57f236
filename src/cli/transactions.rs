//! The arguments of `mount` for the transaction log.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::error::Result;
use crate::fuse::session::Target;
use crate::transactions::{Destination, Operation, TransactionLog};

/// Enough to make the cost of a write small beside that of its records.
const DEFAULT_RECORDS_PER_FLUSH: &str = "256";

#[derive(Args)]
#[command(next_help_heading = "Transaction log")]
pub(super) struct TransactionArguments {
    /// Append a line of JSON to FILE for each operation; SIGHUP reopens it. It cannot see hits that the kernel serves alone
    #[arg(long, value_name = "FILE")]
    transaction_log: Option<PathBuf>,
    /// The operations to log, separated by commas [default: all of them]
    #[arg(long, value_name = "LIST", requires = "transaction_log")]
    #[arg(value_delimiter = ',', value_parser = operation_parser(), ignore_case = true)]
    transaction_ops: Vec<Operation>,
    /// Write once this many records wait, or after a second
    #[arg(long, value_name = "RECORDS", requires = "transaction_log")]
    #[arg(default_value = DEFAULT_RECORDS_PER_FLUSH, value_parser = parse_records)]
    transaction_flush: NonZeroU32,
}

impl TransactionArguments {
    pub(super) fn log(&self) -> TransactionLog {
        match (&self.transaction_log, &self.transaction_ops[..]) {
            (None, _) => TransactionLog::default(),
            (Some(_), []) => TransactionLog::new(&Operation::ALL, self.transaction_flush),
            (Some(_), chosen) => TransactionLog::new(chosen, self.transaction_flush),
        }
    }

    pub(super) fn destination(&self, target: &Target) -> Result<Option<Destination>> {
        let store = || target.store.iter().map(Path::to_owned).collect();
        self.transaction_log.as_ref().map(|path| Destination::new(path, &target.mountpoint, store())).transpose()
    }
}

fn operation_parser() -> impl TypedValueParser<Value = Operation> {
    PossibleValuesParser::new(Operation::ALL.map(Operation::name)).try_map(|name| {
        Operation::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(&name)).ok_or("no such operation")
    })
}

fn parse_records(text: &str) -> std::result::Result<NonZeroU32, String> {
    text.trim().parse().map_err(|_| format!("give a whole number from 1 to {}", u32::MAX))
}
