//! The purges that `again` has asked to repeat. They are in RAM only.

use std::collections::BTreeMap;

use crate::control::command::Command;
use crate::error::{Error, Result};
use crate::time::Time;

const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Repeats {
    /// By their times and serial numbers.
    queue: BTreeMap<(Time, u64), Command>,
    next_serial: u64,
    /// Invariant 1: this is the sum of the commands' RAM.
    ram_bytes: usize,
}

fn ram_bytes(command: &Command) -> usize {
    128 + command.line().len()
}

impl Repeats {
    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn add(&mut self, time: Time, command: Command) -> Result<()> {
        if self.ram_bytes + ram_bytes(&command) > MAX_BYTES {
            return Err(Error::new(
                libc::ENOBUFS,
                "a purge is done, but too many wait to be repeated; use a shorter time",
            ));
        }
        (self.ram_bytes, self.next_serial) = (self.ram_bytes + ram_bytes(&command), self.next_serial + 1);
        self.queue.insert((time, self.next_serial), command);
        Ok(())
    }

    /// The earliest command, if its time has come by `now`. Without `now`, any time will do.
    pub(crate) fn first_due(&self, now: Option<Time>) -> Option<&Command> {
        let (&(time, _), command) = self.queue.first_key_value()?;
        now.is_none_or(|now| time <= now).then_some(command)
    }

    pub(crate) fn remove_first(&mut self) {
        self.ram_bytes -= self.queue.pop_first().map_or(0, |(_, command)| ram_bytes(&command));
        debug_assert!(!self.is_empty() || self.ram_bytes == 0, "invariant 1 of the repeats");
    }
}
