//! The binary under test, and a directory to work in.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::Value;
use tempfile::TempDir;

#[derive(Args)]
pub struct BenchArguments {
    /// A directory on the disk to measure [default: the temporary directory]
    #[arg(long, global = true)]
    directory: Option<PathBuf>,
    /// Measure this binary instead of building one
    #[arg(long, global = true)]
    binary: Option<PathBuf>,
}

pub struct Bench {
    directory: TempDir,
    binary: PathBuf,
}

impl Bench {
    pub fn new(arguments: BenchArguments) -> Result<Self> {
        let built = arguments.binary.map_or_else(build, Ok)?;
        let directory =
            TempDir::with_prefix_in("hashcachefs-bench-", arguments.directory.unwrap_or_else(env::temp_dir))?;
        // A copy, so that a build during the run changes nothing.
        let binary = directory.path().join("hashcachefs");
        fs::copy(&built, &binary).with_context(|| format!("cannot copy {}", built.display()))?;
        Ok(Self { directory, binary })
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.stdin(Stdio::null());
        command
    }

    pub fn scratch(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.directory)?)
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
