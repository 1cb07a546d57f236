//! `hashcachefs top`.

mod history;
mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use crossbeam_channel::Receiver;
use history::History;
use screen::{Event, Screen};
use view::View;

use super::arguments::MountpointArgument;
use super::output;
use super::stats::Counters;
use crate::error::{Error, Result};
use crate::fuse::session::MountTable;

const INTERVAL: Duration = Duration::from_secs(1);
/// The longest that a sample waits to be drawn.
const GLANCE: Duration = Duration::from_millis(100);
/// After this long without a sample, the view says so.
const PATIENCE: Duration = Duration::from_secs(3);

/// Watch a mounted cache: rates, hit ratio, the log's lap, the oldest file and RAM
///
/// It is redrawn every second until q is pressed.
#[derive(Args)]
#[command(after_help = "Example:\n  hashcachefs top /var/cache/web")]
pub(super) struct Top {
    #[command(flatten)]
    mountpoint: MountpointArgument,
}

impl Top {
    pub(super) fn run(self) -> Result<()> {
        let mountpoint = self.mountpoint.resolve()?;
        let cache = MountTable::read()?.require_root_at(&mountpoint)?.clone();
        let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        if !io::stdin().is_terminal() || !io::stdout().is_terminal() || is_dumb {
            return Err(Error::invalid("top needs a terminal; use `hashcachefs stats`, or read .hashcache/metrics"));
        }
        let title = output::printable(mountpoint.as_os_str().as_bytes());
        let first = cache.ask(move || Counters::read(&mountpoint))??;
        let mut history = History::new(Instant::now(), first);
        let failed = |error| Error::io("cannot use the terminal", &error);
        let mut screen = Screen::enter().map_err(failed)?;
        let samples = sample(cache.mountpoint).map_err(|error| Error::io("cannot start a thread", &error))?;
        loop {
            if let Ok((time, counters)) = samples.try_recv() {
                history.add(time, counters?);
            }
            let (columns, rows) = screen.size();
            let is_stalled = history.last_time().elapsed() > PATIENCE;
            let view = View { title: &title, history: &history, is_stalled, columns, is_unicode: is_unicode() };
            screen.draw(view.lines(rows)).map_err(failed)?;
            if screen.wait(GLANCE).map_err(failed)? == Some(Event::Quit) {
                return Ok(());
            }
        }
    }
}

/// On a thread, so that the keys work while the daemon does not answer.
fn sample(mountpoint: PathBuf) -> io::Result<Receiver<(Instant, Result<Counters>)>> {
    let (sender, samples) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().spawn(move || {
        loop {
            std::thread::sleep(INTERVAL);
            let counters = Counters::read(&mountpoint);
            if sender.send((Instant::now(), counters)).is_err() {
                return;
            }
        }
    })?;
    Ok(samples)
}

fn is_unicode() -> bool {
    let mut given = ["LC_ALL", "LC_CTYPE", "LANG"].into_iter().filter_map(|name| std::env::var(name).ok());
    given
        .find(|locale| !locale.is_empty())
        .is_some_and(|locale| locale.to_lowercase().replace('-', "").contains("utf8"))
}
