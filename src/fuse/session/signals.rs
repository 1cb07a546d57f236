//! The signals that close a mount.

use std::{io, thread};

use crossbeam_channel::{Receiver, bounded};
use nix::sys::signal::{SigSet, Signal};

use crate::sys;

/// Proof that the signals are held back for `listen`.
pub(crate) struct StopSignals(SigSet);

impl StopSignals {
    /// Call it before any thread starts, as threads inherit the mask.
    pub(crate) fn block() -> Self {
        let mut signals = Signal::SIGTERM | Signal::SIGINT;
        if !sys::is_ignored(Signal::SIGHUP) {
            signals.add(Signal::SIGHUP);
        }
        signals.thread_block().expect("these signals can be blocked");
        Self(signals)
    }

    /// The channel disconnects at the first signal, even one that came earlier.
    pub(super) fn listen(self) -> io::Result<Receiver<()>> {
        let (sender, receiver) = bounded(0);
        thread::Builder::new().name("signals".into()).spawn(move || {
            let signal = self.0.wait().expect("these signals can be awaited");
            log::info!("closing on {signal}");
            drop(sender);
        })?;
        Ok(receiver)
    }
}
