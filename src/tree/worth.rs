//! What `--retention resource` is told of files.

use super::nodes::FileNode;
use super::{Settings, Tree};
use crate::error::Result;
use crate::policy::resource::{File, Keeper, Moment};
use crate::policy::{Queue, Retention};
use crate::store::Store;
use crate::store::ids::Ino;
use crate::store::meta::Priority;
use crate::time::Time;

pub(super) fn keeper(store: &Store, settings: &Settings) -> Option<Keeper> {
    let log = (store.layout().segment_count(), store.layout().segment_bytes());
    (settings.retention == Retention::Resource)
        .then(|| Keeper::new(settings.objective, settings.disk_bytes_per_sec, log, moment(store, settings.clock.now())))
}

fn moment(store: &Store, now: Time) -> Moment {
    Moment { lap: store.segments().next_lap.0, secs: now.secs as f64 + f64::from(now.nanos) / 1e9 }
}

/// A file that was stored under another policy has no estimate, and counts as new when its head was written.
pub(super) fn describe(keeper: &Keeper, node: &FileNode, now: Moment) -> File {
    let (head, span) = (node.head(), node.stored.as_ref().and_then(|stored| stored.place.span()));
    let first = || keeper.first_estimate(span.map_or(now.lap, |span| span.address.lap.0), false);
    let reaccess = head.reaccess.unwrap_or_else(first);
    File { id: head.ino.0, size_bytes: head.size_bytes, bits_per_sec: head.meta.hints().bitrate, reaccess }
}

impl Tree {
    pub(super) fn moment(&self) -> Moment {
        moment(&self.store, self.now())
    }

    /// Gives new contents their estimate and, unless their owner has chosen one, their queue.
    pub(super) fn weigh_admission(&mut self, ino: Ino) -> Result<()> {
        if self.keeper.is_none() {
            return Ok(());
        }
        let (now, has_space, node) = (self.moment(), self.space().is_roomy(), self.nodes.file(ino)?);
        let (Some(keeper), Some(draft)) = (&mut self.keeper, node.draft.as_mut().filter(|draft| draft.written)) else {
            return Ok(());
        };
        draft.head.reaccess.get_or_insert(keeper.first_estimate(now.lap, draft.standing.queue == Queue::Main));
        let meta = &draft.head.meta;
        if !meta.is_pinned() && matches!(meta.hints().priority, None | Some(Priority::Normal)) {
            let queue = keeper.admit(&describe(keeper, node, now), has_space, now);
            self.draft(ino)?.standing.queue = queue;
        }
        Ok(())
    }

    /// A file has a new reader, who takes bandwidth if it is continuous media.
    pub(super) fn note_stream(&mut self, ino: Ino) {
        let Some(node) = self.nodes.files.get(&ino).filter(|node| node.head().meta.hints().bitrate.is_some()) else {
            return;
        };
        let now = self.moment();
        if let Some(keeper) = &mut self.keeper {
            keeper.note_read(&describe(keeper, node, now), now);
        }
    }
}
