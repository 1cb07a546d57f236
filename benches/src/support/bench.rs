//! The binary under test, a directory to work in, and how much to run.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{array, env};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::Value;
use tempfile::TempDir;

/// The copy of the product in the working directory.
pub const BINARY_FILE: &str = "hashcachefs";
const MIN_COUNT: u64 = 100;
const MIN_RUN: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct BenchArguments {
    /// A directory on the disk to measure [default: the temporary directory]
    #[arg(long, global = true)]
    directory: Option<PathBuf>,
    /// Measure this binary instead of building one. It must read the stores that this source tree writes
    #[arg(long, global = true)]
    binary: Option<PathBuf>,
    /// How many times each contender runs, or how many passes it gets under nginx
    #[arg(long, default_value = "3")]
    pub runs: NonZeroUsize,
    /// Multiplies counts, sizes and durations. The targets are meant for 1
    #[arg(long, default_value = "1", value_parser = parse_scale)]
    pub scale: f64,
    /// The directory that has web07.keys and nasa-1995-08-01.log
    #[arg(long, value_name = "DIRECTORY")]
    pub traces: Option<PathBuf>,
    /// The policies for the hit ratios
    #[arg(long, value_delimiter = ',', default_value = "s3-fifo,fifo,lru")]
    pub retention: Vec<String>,
    /// The sizes of the stores for the hit ratios
    #[arg(long, value_delimiter = ',', default_value = "32,64,128")]
    pub store_mib: Vec<u64>,
    /// A benchmark that takes longer is killed
    #[arg(long, default_value = "1200")]
    timeout_seconds: u32,
}

fn parse_scale(text: &str) -> Result<f64> {
    text.parse().ok().filter(|&scale| scale > 0.0 && scale <= 100.0).context("give a number above 0, up to 100")
}

impl BenchArguments {
    pub fn binary(&self) -> Result<PathBuf> {
        self.binary.clone().map_or_else(build, Ok)
    }

    /// As the mount table spells it.
    pub fn directory(&self) -> Result<PathBuf> {
        let directory = self.directory.clone().unwrap_or_else(env::temp_dir);
        directory.canonicalize().with_context(|| format!("cannot use {}", directory.display()))
    }

    pub fn time_limit(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.into())
    }
}

pub struct Bench {
    pub arguments: BenchArguments,
    pub directory: PathBuf,
}

impl Bench {
    pub fn new(arguments: BenchArguments, directory: PathBuf) -> Self {
        Self { arguments, directory }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(self.directory.join(BINARY_FILE));
        command.stdin(Stdio::null());
        command
    }

    pub fn scratch(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.directory)?)
    }

    /// A count at the chosen scale.
    pub fn count(&self, full: u64) -> u64 {
        ((full as f64 * self.arguments.scale) as u64).max(full.min(MIN_COUNT))
    }

    pub fn duration(&self, full: Duration) -> Duration {
        full.mul_f64(self.arguments.scale).max(MIN_RUN)
    }

    /// Gives each contender a turn in every run, and lets another go first each time. Returns the samples of each
    /// quantity, by contender.
    pub fn interleave<T, const CONTENDERS: usize, const QUANTITIES: usize>(
        &self,
        mut contenders: [T; CONTENDERS],
        mut measure: impl FnMut(&mut T, u64) -> Result<[f64; QUANTITIES]>,
    ) -> Result<[[Vec<f64>; CONTENDERS]; QUANTITIES]> {
        let mut samples: [[Vec<f64>; CONTENDERS]; QUANTITIES] = array::from_fn(|_| array::from_fn(|_| Vec::new()));
        for run in 0..self.arguments.runs.get() {
            for nth in (run..run + CONTENDERS).map(|turn| turn % CONTENDERS) {
                for (quantity, value) in samples.iter_mut().zip(measure(&mut contenders[nth], run as u64)?) {
                    ensure!(value.is_finite(), "a run measured nothing; use a larger --scale");
                    quantity[nth].push(value);
                }
            }
        }
        Ok(samples)
    }
}

/// Builds the product, and returns where Cargo put it.
fn build() -> Result<PathBuf> {
    let output = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["build", "--release", "--bin", "hashcachefs", "--message-format=json-render-diagnostics"])
        .arg("--manifest-path")
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../Cargo.toml"))
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(output.status.success(), "the release build failed");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let executables = messages.filter_map(|message| message.ok()?["executable"].as_str().map(PathBuf::from));
    executables.last().context("cargo built no executable")
}
