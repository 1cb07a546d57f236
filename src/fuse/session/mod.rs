//! The life of a mount: attaching it, serving it, and ending it.

mod attach;
mod connection;
mod detach;
mod health;
mod nesting;
mod probe;
mod signals;
mod table;
mod utab;
pub(crate) mod watcher;

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

pub(crate) use attach::Target;
use connection::Connection;
use crossbeam_channel::{Receiver, bounded, select};
pub(crate) use detach::{Closing, clear_dead, unmount};
pub(crate) use health::Health;
pub(crate) use probe::{CONTROL_FILE, STATS_FILE};
pub(crate) use signals::StopSignals;
pub(crate) use table::{MountEntry, MountTable};

use super::Fleet;
use super::protocol::Adapter;
use crate::engine::{Ending, Engine};
use crate::error::{Error, Result};

/// How long programs that still use a detached mount are served. This and the close must fit the next mount's wait.
const BUSY_GRACE: Duration = Duration::from_secs(2);

/// Mounts `engine`, calls `ready` once the mount answers, serves until an unmount or a signal, and closes `engine`.
///
/// The process must exit afterwards: only that cuts off programs that still use a busy mount.
pub(crate) fn serve(
    engine: &Arc<Engine>,
    fleet: Option<Arc<dyn Fleet>>,
    target: &Target,
    signals: StopSignals,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (ending, outcome) = match Running::start(engine, fleet, target, signals) {
        Ok(running) => match running.check().and_then(|()| ready()) {
            Ok(()) => running.wait(),
            Err(error) => (running.stop(), Err(error)),
        },
        Err(error) => (Ending::Unmounted, Err(error)),
    };
    let closed = engine.close(ending);
    if let (Err(_), Err(error)) = (&outcome, &closed) {
        log::error!("{error}");
    }
    outcome.and(closed)
}

struct Running {
    device: File,
    /// This is `None` if somebody unmounted it straight after it was attached.
    entry: Option<MountEntry>,
    connection: Option<Connection>,
    ended: Receiver<io::Result<()>>,
    signalled: Receiver<()>,
    _utab_line: Option<utab::Line>,
}

impl Running {
    fn start(
        engine: &Arc<Engine>,
        fleet: Option<Arc<dyn Fleet>>,
        target: &Target,
        signals: StopSignals,
    ) -> Result<Self> {
        let failed = |error: io::Error| Error::io("cannot start serving", &error);
        let signalled = signals.listen().map_err(failed)?;
        let (adapter, services) = Adapter::new(Arc::clone(engine), fleet, target.purge_group);
        let session = target.attach(adapter)?;
        let entry = MountTable::read()?.cache_at(&target.mountpoint).cloned();
        entry.as_ref().inspect(|entry| entry.widen_read_ahead(engine.layout().max_write_bytes()));
        let connection = entry.as_ref().and_then(|entry| Connection::open(entry).ok());
        let duplicate = || session.as_fd().try_clone_to_owned().map_err(failed);
        let device = duplicate()?.into();
        if let Some(Err(error)) = entry.as_ref().map(|entry| watcher::start(entry, &device)) {
            log::info!("if this daemon is killed, its mount may hang until the next mount or unmount: {error}");
        }
        let cache = entry.clone();
        let may_drop_directories = Box::new(move || cache.as_ref().is_some_and(nesting::has_nothing_inside));
        services.start(session.notifier(), duplicate()?, may_drop_directories);
        let (end, ended) = bounded(1);
        let name = entry.as_ref().map_or("session".into(), health::session_thread_name);
        thread::Builder::new().name(name).spawn(move || drop(end.send(session.run()))).map_err(failed)?;
        Ok(Self { device, entry, connection, ended, signalled, _utab_line: utab::Line::add(&target.mountpoint) })
    }

    /// Checks that the mount answers. This first open also tells the kernel to send no more opens.
    fn check(&self) -> Result<()> {
        let Some(entry) = &self.entry else { return Ok(()) };
        match probe::read_stats(&entry.mountpoint) {
            // Others can see the mount before it is reported ready, and may have used and unmounted it already.
            Err(error) if MountTable::read()?.places_of(entry).next().is_some() => {
                Err(Error::io(format!("the new mount at {} does not answer", entry.mountpoint.display()), &error))
            }
            _ => Ok(()),
        }
    }

    fn wait(&self) -> (Ending, Result<()>) {
        select! {
            recv(self.signalled) -> _ => (self.stop(), Ok(())),
            recv(self.ended) -> served => match (self.ending(), served) {
                (ending, Ok(Err(error))) => (ending, Err(Error::io("cannot read the kernel's requests", &error))),
                (Ending::Unmounted, _) => (Ending::Unmounted, Ok(())),
                (Ending::Aborted, _) => {
                    let cause = "the connection was aborted, so files being written were dropped; mount again";
                    (Ending::Aborted, Err(Error::new(libc::ECONNABORTED, cause)))
                }
            },
        }
    }

    fn stop(&self) -> Ending {
        if let Err(error) = self.entry.as_ref().map_or(Ok(()), withdraw) {
            log::error!("{error}");
        }
        if self.ended.recv_timeout(BUSY_GRACE).is_ok() {
            return self.ending();
        }
        log::warn!("closing a mount that is still in use; files being written are dropped");
        Ending::Aborted
    }

    /// Only after a real unmount is every file known to be closed, and so complete. Any doubt counts as an abort.
    fn ending(&self) -> Ending {
        let is_gone = |entry| MountTable::read().is_ok_and(|table| table.places_of(entry).next().is_none());
        let lingers = |entry| probe::lingers(entry, self.connection.as_ref());
        if probe::is_unmounted(&self.device)
            && self.entry.as_ref().is_none_or(|entry| !lingers(entry) && is_gone(entry))
        {
            Ending::Unmounted
        } else {
            Ending::Aborted
        }
    }
}

/// Detaches the mount wherever it shows, leaving alone whatever has since taken or covered its place.
fn withdraw(entry: &MountEntry) -> Result<()> {
    let table = MountTable::read()?;
    let visible: Vec<_> =
        table.places_of(entry).filter(|&place| table.cache_at(&place.mountpoint) == Some(place)).collect();
    // If the mount turns out to be busy there is no real unmount, and closed files are kept only if stored by then.
    if let Some(Err(error)) = visible.first().map(|place| probe::sync(&place.mountpoint)) {
        log::warn!("cannot store the latest files before unmounting: {error}");
    }
    for place in visible {
        // Detaching one place also detaches those that it propagates to.
        if MountTable::read()?.cache_at(&place.mountpoint) == Some(place) {
            detach::detach(&place.mountpoint)?;
        }
    }
    Ok(())
}
