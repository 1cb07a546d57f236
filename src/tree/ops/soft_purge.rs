//! Soft purges, which leave a proxy's response in place but expired, and repeated purges.

use crate::control::RemovedCount;
use crate::error::Result;
use crate::proxy::{Proxy, TIMES_BYTES};
use crate::store::ids::Ino;
use crate::tree::Tree;
use crate::tree::eviction::space::Need;
use crate::tree::life_cycle::FileState;

/// What a soft purge does to a file that it hits.
pub(super) enum Softening {
    /// It gets these bytes at its start.
    Expire([u8; TIMES_BYTES]),
    /// It has expired already, or it is the body that goes with a header in another file.
    Keep,
    Remove,
}

impl Tree {
    /// Does the reading for `soften`.
    pub(super) fn plan_softening(&mut self, ino: Ino) -> Result<Softening> {
        let file = self.file(ino)?;
        // A response that is still being written may have more of the old data to come.
        let is_complete = matches!(file.state(), FileState::Stored | FileState::Ready);
        let (meta, proxy) = (&file.head().meta, self.proxy().filter(|_| is_complete));
        let Some(proxy) = proxy else { return Ok(Softening::Remove) };
        if meta.xattrs().url.is_none() {
            let is_body = proxy == Proxy::Apache && !proxy.expects_header(&meta.name) && meta.xattrs.is_none();
            return Ok(if is_body { Softening::Keep } else { Softening::Remove });
        }
        let times = match self.read_verified(ino, 0, TIMES_BYTES) {
            Err(error) if error.needs_read() => return Err(error),
            outcome => outcome.ok().and_then(|bytes| bytes.try_into().ok()),
        };
        Ok(match times.and_then(|times| proxy.expired(times, self.now().secs)) {
            None => Softening::Remove,
            expired if expired == times => Softening::Keep,
            Some(expired) => Softening::Expire(expired),
        })
    }

    /// Returns whether the file still has its name. One that cannot be written again is removed, which is always safe.
    pub(super) fn soften(&mut self, ino: Ino, softening: Softening, removed: &RemovedCount) -> bool {
        let is_done = match softening {
            Softening::Keep => return true,
            Softening::Expire(times) if self.space().has_room(Need::Removal) => {
                self.without_deferring(|tree| tree.write_times(ino, &times)).is_ok()
            }
            _ => false,
        };
        if is_done {
            removed.add_one();
        } else {
            self.invalidate(ino, true, removed);
        }
        is_done
    }

    /// The draft is ready at once, so it is durable no later than the end of the invalidation's sweep.
    fn write_times(&mut self, ino: Ino, times: &[u8]) -> Result<()> {
        self.open_draft(ino)?;
        let now_secs = self.now().secs;
        self.edit(ino, |draft, store| {
            draft.body.write(store, 0, times);
            draft.head.meta.edit_xattrs(|xattrs| xattrs.stale_at_secs = Some(now_secs - 1));
            Ok(())
        })?;
        self.mark_ready(ino);
        if self.refs.is_held(ino) {
            self.kernel.drop_first_page(ino);
        }
        Ok(())
    }

    /// Repeats one purge whose time has come, or with `is_closing` any. Returns whether there was one.
    pub(crate) fn repeat_purge(&mut self, is_closing: bool) -> Result<bool> {
        // The sweep must go on while the log is full, since nothing else would empty it.
        if self.invalidator.log().is_full() && !is_closing {
            return Ok(false);
        }
        let Some(command) = self.invalidator.repeats().first_due((!is_closing).then(|| self.now())).cloned() else {
            return Ok(false);
        };
        match self.execute(&command, &RemovedCount::default()) {
            Err(error) if error.needs_read() || error.must_wait() => return Err(error),
            Err(error) => log::error!("a purge could not be repeated: {error}"),
            Ok(()) => {}
        }
        self.invalidator.repeats_mut().remove_first();
        Ok(true)
    }
}
