//! Control lines, of which those that start with `fleet` are for every node.

use std::time::Instant;

use super::node::Node;
use crate::control::command::Command;
use crate::control::{RemovedCount, words};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::layout::Layout;

enum Step {
    Local(Vec<Command>),
    /// The lines as they were written, less the prefix. Another spelling could be too long for a line.
    Fleet(Box<Node>, Vec<u8>),
}

#[derive(Default)]
pub(crate) struct Script(Vec<Step>);

pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n' || byte == b'\r').map(words::trim)
}

fn after_prefix(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(b"fleet").filter(|rest| rest.first().is_none_or(u8::is_ascii_whitespace)).map(words::trim)
}

impl Script {
    /// Fails if any line is bad.
    pub(crate) fn parse(text: &[u8], layout: &Layout, node: Option<&Node>) -> Result<Self> {
        let mut steps = Vec::new();
        for line in lines(text) {
            let Some(rest) = after_prefix(line) else {
                match (Command::parse_all(line, layout)?, steps.last_mut()) {
                    (commands, _) if commands.is_empty() => {}
                    (commands, Some(Step::Local(earlier))) => earlier.extend(commands),
                    (commands, _) => steps.push(Step::Local(commands)),
                }
                continue;
            };
            let bad = |fault: &str| Error::invalid(format!("control line {}: {fault}", words::shown(line)));
            let node = node.ok_or_else(|| bad("this mount is in no fleet; mount it with --fleet"))?;
            if Command::parse_all(rest, layout)?.is_empty() {
                return Err(bad("use `fleet COMMAND`"));
            }
            match steps.last_mut() {
                Some(Step::Fleet(_, earlier)) => earlier.extend([rest, b"\n"].concat()),
                _ => steps.push(Step::Fleet(Box::new(node.clone()), [rest, b"\n"].concat())),
            }
        }
        Ok(Self(steps))
    }

    pub(crate) fn uses_network(&self) -> bool {
        self.0.iter().any(|step| matches!(step, Step::Fleet(..)))
    }

    /// Runs the lines in order, up to the first failure. `removed` counts for the local ones.
    pub(crate) fn run(&self, engine: &Engine, removed: &RemovedCount, asked_at: Instant) -> Result<()> {
        self.0.iter().try_for_each(|step| match step {
            Step::Local(commands) => engine.execute(commands, removed),
            Step::Fleet(node, lines) => node.publish(lines, asked_at),
        })
    }
}
