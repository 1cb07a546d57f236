//! The signals that close a mount.

use std::{io, thread};

use crossbeam_channel::{Receiver, bounded};
use nix::sys::signal::{SigSet, Signal};

use crate::sys;
use crate::transactions::TransactionLog;

/// While this exists the signals are blocked, so that none is lost before `listen`.
pub(crate) struct StopSignals {
    signals: SigSet,
    log: Option<TransactionLog>,
}

impl StopSignals {
    /// Call it before any thread starts, as threads inherit the mask. With a `log`, SIGHUP reopens that instead.
    pub(crate) fn block(log: Option<TransactionLog>) -> Self {
        let mut signals = Signal::SIGTERM | Signal::SIGINT;
        // A blocked signal can be awaited even if it is ignored, so the log also reopens under `nohup`.
        if log.is_some() || !sys::is_ignored(Signal::SIGHUP) {
            signals.add(Signal::SIGHUP);
        }
        signals.thread_block().expect("these signals can be blocked");
        Self { signals, log }
    }

    /// The channel disconnects at the first signal to stop, even one that came earlier.
    pub(super) fn listen(self) -> io::Result<Receiver<()>> {
        let (sender, receiver) = bounded(0);
        thread::Builder::new().name("signals".into()).spawn(move || {
            let signal = self.await_stop();
            log::info!("closing on {signal}");
            drop(sender);
        })?;
        Ok(receiver)
    }

    fn await_stop(&self) -> Signal {
        loop {
            match (self.signals.wait().expect("these signals can be awaited"), &self.log) {
                (Signal::SIGHUP, Some(log)) => log.reopen(),
                (signal, _) => return signal,
            }
        }
    }
}
