//! What may differ from one mount of a store to the next.

use std::sync::Arc;

use super::eviction::pins::Pins;
use super::remembered::ProxyFlags;
use crate::error::{Error, Result};
use crate::policy::Retention;
use crate::policy::resource::Objective;
use crate::time::{Clock, SystemClock};
use crate::transactions::TransactionLog;

const DEFAULT_MEMORY_BYTES: u64 = 64 << 20;
/// The program and its threads take about half of this.
const MIN_MEMORY_BYTES: u64 = 8 << 20;
const MAX_MEMORY_BYTES: u64 = 1 << 40;

#[derive(Clone)]
pub(crate) struct Settings {
    /// All RAM other than the index.
    pub memory_bytes: u64,
    /// RAM beside that for the table of the inodes that the kernel holds. Without it, the table takes a share.
    pub inode_table_bytes: Option<u64>,
    /// Patterns of names to pin, beside the default ones.
    pub pins: Vec<String>,
    pub proxy: ProxyFlags,
    pub retention: Retention,
    /// These two are for `Retention::Resource`.
    pub objective: Objective,
    pub disk_bytes_per_sec: Option<u64>,
    pub transactions: TransactionLog,
    pub clock: Arc<dyn Clock>,
    /// Without threads, background work is done by whoever waits for it.
    pub threads: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory_bytes: DEFAULT_MEMORY_BYTES,
            inode_table_bytes: None,
            pins: Vec::new(),
            proxy: ProxyFlags::default(),
            retention: Retention::default(),
            objective: Objective::default(),
            disk_bytes_per_sec: None,
            transactions: TransactionLog::default(),
            clock: Arc::new(SystemClock),
            threads: true,
        }
    }
}

impl Settings {
    pub(crate) fn validate(&self) -> Result<()> {
        if !(MIN_MEMORY_BYTES..=MAX_MEMORY_BYTES).contains(&self.memory_bytes) {
            let bytes = self.memory_bytes;
            return Err(Error::invalid(format!(
                "a memory of {bytes} bytes cannot work; use --memory between 8M and 1T"
            )));
        }
        Pins::new(&self.pins).map(drop)
    }
}
