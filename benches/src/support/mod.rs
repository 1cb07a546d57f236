//! What the benchmarks share.

mod bench;
mod cgroups;
mod disk;
mod mount;
pub mod objects;
mod process;
mod site;
mod store;
mod table;
pub mod timing;

pub use bench::{BINARY_FILE, Bench, BenchArguments};
pub use cgroups::Cgroups;
pub use disk::Disk;
pub use mount::Mount;
pub use process::{Daemon, memory_bytes, output_of};
pub use site::{Contender, Site};
pub use store::{Shape, Store};
pub use table::Table;

pub const INDEXES: [&str; 6] = ["basic", "set", "setmem", "setmem-lru", "log", "log-lru"];
pub const MIB: u64 = 1 << 20;

/// The pages that this machine has reclaimed with RAM to spare. Zero on kernels that do not count them.
pub fn proactively_reclaimed_pages() -> anyhow::Result<u64> {
    let counters = std::fs::read_to_string("/proc/vmstat")?;
    let pages = counters.lines().find_map(|line| line.strip_prefix("pgsteal_proactive "));
    Ok(pages.map_or(Ok(0), str::parse)?)
}

/// Of at least one value.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}
