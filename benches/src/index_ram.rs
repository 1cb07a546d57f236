//! The daemon's resident size under each index.

use std::fs::File;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use crate::support::{Bench, INDEXES, MIB, Mount, Table};

const PAGE_BYTES: u64 = 4096;
/// Each file writes to a random page of each of the index's arrays, so a page is missed with a chance of at most e⁻⁴,
/// which is under 2%.
const FILES_PER_PAGE: u64 = 4;
/// A log index takes the later of two equally empty sets, so its first pages fill slowly. With `n` files a page, at most
/// 1 ÷ 2n of the pages are missed.
const LOG_FILES_PER_PAGE: u64 = 16;
/// Enough to fill the daemon's table of nodes.
const MIN_FILES: u64 = 50_000;
const WRITERS: u64 = 4;
const SETMEM_TARGET_BYTES: u64 = 256 * MIB;
const TIME_LIMIT: Duration = Duration::from_secs(1800);

/// Resident size of the daemon with sparse stores, after enough empty files to touch about 97% or more of the index's pages
#[derive(Args)]
pub struct IndexRam {
    /// Sizes of the store, in GiB
    #[arg(long, value_delimiter = ',', default_value = "16,128,1024")]
    gib: Vec<u64>,
    #[arg(long, value_delimiter = ',', default_values = INDEXES, value_parser = INDEXES)]
    index: Vec<String>,
}

impl IndexRam {
    pub fn run(self, bench: &Bench) -> Result<()> {
        let table = Table::start(["GiB", "index", "slots", "index MiB", "files", "empty RSS MiB", "peak RSS MiB"]);
        for gib in self.gib {
            for index in &self.index {
                let mount =
                    Mount::new(bench, &["--sparse", "--size", &format!("{gib}G"), "--index", index], TIME_LIMIT)?;
                let (index_bytes, empty_bytes) = (mount.stat("index_bytes")?, mount.memory_bytes("VmRSS")?);
                let per_page = if index.starts_with("log") { LOG_FILES_PER_PAGE } else { FILES_PER_PAGE };
                let files = (index_bytes / PAGE_BYTES * per_page).max(MIN_FILES);
                create_files(&mount, files)?;
                let peak_bytes = mount.memory_bytes("VmHWM")?;
                let [gib_cell, slots, files] = [gib, mount.stat("index_slots")?, files].map(|count| count.to_string());
                let [computed, empty, peak] =
                    [index_bytes, empty_bytes, peak_bytes].map(|bytes| format!("{:.1}", bytes as f64 / MIB as f64));
                table.row([gib_cell, index.clone(), slots, computed, files, empty, peak]);
                let has_target = index == "setmem" && gib <= 1024;
                ensure!(!has_target || peak_bytes < SETMEM_TARGET_BYTES, "setmem must serve 1 TiB in under 256 MiB");
            }
        }
        Ok(())
    }
}

/// Each writer has its own directory, as the kernel lets only one at a time create files in each.
fn create_files(mount: &Mount, files: u64) -> Result<()> {
    let root = mount.root();
    let write = |writer: u64| {
        let directory = root.join(writer.to_string());
        std::fs::create_dir(&directory)?;
        let mut serials = (writer..files).step_by(WRITERS as usize);
        serials.try_for_each(|serial| File::create(directory.join(serial.to_string())).map(drop))
    };
    thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS).map(|writer| scope.spawn(move || write(writer))).collect();
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer does not panic"))
    })?;
    mount.sync()
}
