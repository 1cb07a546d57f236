//! What the benchmarks share.

mod bench;
mod mount;
mod table;

pub use bench::{Bench, BenchArguments};
pub use mount::Mount;
pub use table::Table;

pub const INDEXES: [&str; 6] = ["basic", "set", "setmem", "setmem-lru", "log", "log-lru"];
pub const MIB: u64 = 1 << 20;

/// Of at least one value.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}
