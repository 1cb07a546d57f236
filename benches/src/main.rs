//! The benchmarks, one module each. Every one prints a Markdown table, and fails if it misses a target.

mod grouping;
mod index_ram;
mod support;

use clap::{Parser, Subcommand};
use support::{Bench, BenchArguments};

/// Measures the release build of hashcachefs through real mounts.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    bench: BenchArguments,
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(Subcommand)]
enum Benchmark {
    IndexRam(index_ram::IndexRam),
    Grouping(grouping::Grouping),
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let bench = Bench::new(arguments.bench)?;
    match arguments.benchmark {
        Benchmark::IndexRam(benchmark) => benchmark.run(&bench),
        Benchmark::Grouping(benchmark) => benchmark.run(&bench),
    }
}
