//! Writing a value in parts.

use std::io::{self, Write};

use super::{Attributes, Cache, Held};
use crate::error::{Error, Result};

/// A value being written, from [`Cache::writer`]. Dropped without [`finish`](Self::finish), it changes nothing.
///
/// Once a write has failed, so does every later call: a value with a part missing is never stored. Each write takes the
/// cache's lock, so gather very small ones in a [`BufWriter`](io::BufWriter).
#[derive(Debug)]
#[must_use = "nothing is stored until `finish` is called"]
pub struct Writer<'a> {
    held: Held<'a>,
    name: Vec<u8>,
    size_bytes: u64,
    failure: Option<Error>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(cache: &'a Cache, name: Vec<u8>) -> Result<Self> {
        let ino = cache.engine.mutate(|tree| tree.begin_object(&name, cache.caller))?;
        Ok(Self { held: Held { cache, ino }, name, size_bytes: 0, failure: None })
    }

    /// Makes what was written the value of the key, in one step. Of several writers, the last to finish wins.
    pub fn finish(self) -> Result<()> {
        self.finish_with(&Attributes::new())
    }

    /// The same, with attributes. If something that the value depends on has changed since the writer was made, the key
    /// is left without a value.
    pub fn finish_with(self, attributes: &Attributes) -> Result<()> {
        self.check()?;
        self.held.cache.engine.change(|tree| tree.publish_object(self.held.ino, &self.name, &attributes.texts))
    }

    pub(super) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.check()?;
        let Held { cache, ino } = self.held;
        for step in bytes.chunks(cache.write_step_bytes()) {
            let written = cache.engine.mutate(|tree| tree.write(ino, self.size_bytes, step));
            written.inspect_err(|error| self.failure = Some(error.clone()))?;
            self.size_bytes += step.len() as u64;
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.append(bytes).map(|()| bytes.len())?)
    }

    /// Neither stores the value nor makes it durable.
    fn flush(&mut self) -> io::Result<()> {
        Ok(self.check()?)
    }
}
