//! Adding files to the new store as they were. Each is a draft without a name until it is whole.

use super::Tree;
use super::drafts::Draft;
use super::drafts::body::Body;
use crate::error::{Error, Result};
use crate::policy::Queue;
use crate::store::ids::Ino;
use crate::store::index::MAX_USES;
use crate::store::meta::{Meta, Priority};
use crate::store::record::{HEADER_BYTES, Head, encoded_bytes};
use crate::store::{Place, Standing};

impl Tree {
    /// Takes a reference to the file.
    pub(crate) fn begin_import(&mut self, head: Head, queue: Queue) -> Result<()> {
        let (ino, priority) = (head.ino, head.meta.hints().priority);
        // A file in a bin had no queue.
        let standing = match priority {
            _ if head.meta.is_pinned() => Standing { queue: Queue::Main, uses: MAX_USES },
            Some(Priority::High) => Standing { queue: Queue::Main, uses: MAX_USES },
            Some(Priority::Low) => Standing { queue: Queue::Low, uses: 0 },
            _ => Standing { queue, uses: 0 },
        };
        self.nodes.insert_new(ino, head.checked);
        self.refs.acquire(ino);
        self.attach_draft(Draft::new(head, Body::default(), standing));
        Ok(())
    }

    pub(crate) fn import_piece(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.edit(ino, |draft, store| {
            draft.body.write(store, offset, data);
            let is_large =
                draft.body.data_bytes >= store.layout().max_write_bytes().min(store.layout().chunk_bytes()) as u64;
            if is_large { draft.spill(store, 0) } else { Ok(()) }
        })
    }

    /// A head that finds no free slot evicts nothing: it is found through the catalog.
    pub(crate) fn end_import(&mut self, ino: Ino) -> Result<()> {
        let stored = self.edit(ino, |draft, store| {
            let inline_bytes = store.inline_bytes(&draft.head, draft.body.front().len(), draft.body.piece_count());
            draft.spill(store, inline_bytes as u64)?;
            let head = Head { extents: draft.body.extents().copied().collect(), ..draft.head.clone() };
            if head.extents.len() > store.layout().max_extents() {
                return Err(Error::plain(libc::EFBIG));
            }
            let has_bin = store.has_free_bin(&head, HEADER_BYTES + encoded_bytes(&head) + inline_bytes)?;
            // Heads that only pass through the log go apart from what stays, so that their segments empty by themselves.
            let queue = if has_bin { Queue::Low } else { draft.standing.queue };
            store.put(head, &draft.body.front()[..inline_bytes], None, Standing { queue, ..draft.standing })
        })?;
        if matches!(stored.place, Place::Resident(_)) {
            self.note_resident(stored.key.parent)?;
            self.drop_directory_node(stored.key.parent);
        }
        Ok(())
    }

    /// Leaves the next mount the work that follows from a file's going.
    pub(crate) fn forgo(&mut self, meta: &Meta, parent_is_disposable: bool) {
        meta.hints().depends.iter().filter_map(|dependency| dependency.path()).for_each(|path| self.store.doubt(path));
        if parent_is_disposable {
            self.store.note_vacancy(meta.parent);
        }
    }
}
