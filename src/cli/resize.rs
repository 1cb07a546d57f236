//! `hashcachefs resize`.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clap::{ArgGroup, Args};
use nix::sys::signal::{SigSet, Signal};

use super::arguments::{StoreArgument, index_parser};
use super::output;
use crate::engine::{Pass, Resized, resize};
use crate::error::{Error, Result};
use crate::store::geometry::{IndexKind, Shape};
use crate::store::index_option::IndexOption;
use crate::store::volume::Volume;
use crate::sys;
use crate::units::{format_size, parse_size};

/// Grow or shrink a store that is not mounted, or change its index
///
/// Directories, pinned files, attributes and inode numbers stay, and as many other files as fit, the most valuable
/// first. The new store is made beside the old one, so their disk needs room for both. If it is interrupted, one of the
/// two is left whole.
#[derive(Args)]
#[command(group(ArgGroup::new("change").required(true).multiple(true)))]
#[command(after_help = "Example:\n  hashcachefs resize /var/cache/web.store --size 20G")]
pub(super) struct Resize {
    #[command(flatten)]
    store: StoreArgument,
    /// The new size of each file of the store, at least 32M; or one size per file joined by `:`
    #[arg(long, group = "change", value_parser = parse_size, value_delimiter = ':', action = clap::ArgAction::Set)]
    size: Vec<u64>,
    /// The new index, which starts from its default options
    #[arg(long, group = "change", value_parser = index_parser())]
    index: Option<IndexKind>,
    /// As for `format`; may be repeated
    #[arg(long = "index-option", group = "change", value_name = "NAME=VALUE")]
    index_options: Vec<IndexOption>,
    /// The new expected mean size of a file; the store holds at most size ÷ object-size of them
    #[arg(long, group = "change", value_name = "SIZE", value_parser = parse_size)]
    object_size: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Resize {
    pub(super) fn run(self) -> Result<()> {
        let Self { store, size, index, index_options, object_size, json } = self;
        let shape = Shape { size_bytes: size, index, index_options, object_bytes: object_size, sparse: false };
        let (is_stopped, bar, shown) = (watch_signals()?, output::progress_bar(), Cell::new(None));
        let progress = |pass: Pass, done, all| {
            if shown.replace(Some(pass)) != Some(pass) {
                bar.set_length(all);
                bar.set_message(format!("{pass:?}").to_lowercase());
                bar.reset();
            }
            bar.set_position(done);
            let stopped = || Error::new(libc::EINTR, "interrupted; the store is as it was");
            if is_stopped.load(Relaxed) { Err(stopped()) } else { Ok(()) }
        };
        let resized = Volume::succeed(&store.paths()?, &shape, |old, new| resize(old, new, &progress))?;
        drop(bar);
        let as_json = || serde_json::to_string_pretty(&resized).expect("a report serialises") + "\n";
        output::print(if json { as_json() } else { table(&resized) })
    }
}

/// A resize that is asked to stop removes the new store first, since that may be most of a disk.
fn watch_signals() -> Result<Arc<AtomicBool>> {
    let heeded =
        [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().filter(|&signal| !sys::is_ignored(signal));
    let (signals, is_stopped) = (heeded.collect::<SigSet>(), Arc::new(AtomicBool::new(false)));
    let failed = |error| Error::io("cannot watch for signals", &error);
    signals.thread_block().map_err(|errno| failed(errno.into()))?;
    let flag = Arc::clone(&is_stopped);
    std::thread::Builder::new().spawn(move || flag.store(signals.wait().is_ok(), Relaxed)).map_err(failed)?;
    Ok(is_stopped)
}

fn table(resized: &Resized) -> String {
    let files = |count, bytes| format!("{count} ({})", format_size(bytes));
    output::table(&[
        ("size", format_size(resized.size_bytes)),
        ("directories", resized.directories.to_string()),
        ("files kept", files(resized.kept_objects, resized.kept_bytes)),
        ("files dropped", files(resized.dropped_objects, resized.dropped_bytes)),
    ])
}
