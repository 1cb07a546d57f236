//! Control lines, of which those that start with `fleet` are for every node.

use std::sync::Arc;
use std::time::Instant;

use super::Fleet;
use super::access::Access;
use crate::control::command::Command;
use crate::control::{RemovedCount, words};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::layout::Layout;

enum Step {
    Local(Vec<Command>),
    /// The lines as written, without the prefix. Printing the parsed commands again could make a line too long.
    Fleet(Arc<dyn Fleet>, Vec<u8>),
}

#[derive(Default)]
pub(super) struct Script(Vec<Step>);

fn after_prefix(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(b"fleet").filter(|rest| rest.first().is_none_or(u8::is_ascii_whitespace)).map(words::trim)
}

fn parse_line(line: &[u8], layout: &Layout, access: Access) -> Result<Vec<Command>> {
    let commands = Command::parse_all(line, layout)?;
    if commands.iter().all(|command| access.allows(command)) {
        return Ok(commands);
    }
    let fault = "--purge-group allows only purges; run it as root, or as the user who mounted";
    Err(Error::new(libc::EPERM, format!("control line {}: {fault}", words::shown(line))))
}

impl Script {
    /// Fails if any line is bad, or is more than `access` allows.
    pub(super) fn parse(text: &[u8], layout: &Layout, fleet: Option<&Arc<dyn Fleet>>, access: Access) -> Result<Self> {
        let mut steps = Vec::new();
        for line in words::lines(text) {
            let Some(rest) = after_prefix(line) else {
                match (parse_line(line, layout, access)?, steps.last_mut()) {
                    (commands, _) if commands.is_empty() => {}
                    (commands, Some(Step::Local(earlier))) => earlier.extend(commands),
                    (commands, _) => steps.push(Step::Local(commands)),
                }
                continue;
            };
            let bad = |fault: &str| Error::invalid(format!("control line {}: {fault}", words::shown(line)));
            let fleet = fleet.ok_or_else(|| bad("this mount is in no fleet; mount it with --fleet"))?;
            if parse_line(rest, layout, access)?.is_empty() {
                return Err(bad("use `fleet COMMAND`"));
            }
            match steps.last_mut() {
                Some(Step::Fleet(_, earlier)) => earlier.extend([rest, b"\n"].concat()),
                _ => steps.push(Step::Fleet(Arc::clone(fleet), [rest, b"\n"].concat())),
            }
        }
        Ok(Self(steps))
    }

    pub(super) fn uses_network(&self) -> bool {
        self.0.iter().any(|step| matches!(step, Step::Fleet(..)))
    }

    /// Lines for the fleet do not count, since other nodes may have a proxy.
    fn needs_proxy(&self) -> bool {
        let is_by_url = |command: &Command| matches!(command.bare(), Command::PurgeUrl(_) | Command::PurgeUrlPrefix(_));
        self.0.iter().any(|step| matches!(step, Step::Local(commands) if commands.iter().any(is_by_url)))
    }

    /// Runs the lines in order, up to the first failure. Only local commands add to `removed`.
    ///
    /// The lack of a proxy is reported after all lines have run, so that it makes no other purge miss.
    pub(super) fn run(
        &self,
        engine: &Engine,
        has_proxy: bool,
        removed: &RemovedCount,
        asked_at: Instant,
    ) -> Result<()> {
        self.0.iter().try_for_each(|step| match step {
            Step::Local(commands) => engine.execute(commands, removed),
            Step::Fleet(fleet, lines) => fleet.publish(lines, asked_at),
        })?;
        if !has_proxy && self.needs_proxy() {
            return Err(Error::new(libc::EOPNOTSUPP, "purge-url cannot find pages on this mount; mount with --proxy"));
        }
        Ok(())
    }
}
