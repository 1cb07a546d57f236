//! The library's get, which reads and verifies a small value outside the lock.

use super::Engine;
use super::tasks::Task;
use crate::error::Result;
use crate::store::ids::{Ino, Key};
use crate::tree::{Fetched, Op, Tree, is_expired};

impl Engine {
    pub(crate) fn fetch_object(&self, name: &[u8]) -> Result<Option<Fetched>> {
        let key = Key::new(self.disks().secret(), Ino::ROOT, name);
        let Some(head_location) = self.use_read_cache(|tree| tree.head_location(key)) else {
            return self.read(|tree| tree.fetch_object(name, true));
        };
        let (whole, read_buffer) = head_location.follow(self.disks());
        let Some(whole) = whole
            .filter(|whole| (whole.meta.parent, &*whole.meta.name) == (Ino::ROOT, name))
            .filter(|whole| whole.meta.kind() == libc::S_IFREG)
            .filter(|whole| !is_expired(whole.meta.xattrs().expires, || self.inspect(Tree::now)))
        else {
            let mut op = Op::default();
            read_buffer.into_iter().for_each(|read_buffer| op.reads.add(read_buffer));
            return self.run_rounds(&mut op, |tree| tree.fetch_object(name, false));
        };
        if let Some(read_buffer) = read_buffer {
            self.use_read_cache(|tree| tree.store_mut().keep_in_read_cache(&read_buffer));
        }
        Ok(Some(Fetched::Whole(whole.bytes, whole.body)))
    }

    /// A cheaper `maintain`, for a step that leaves no work behind but the pages that it touches in the read cache.
    fn use_read_cache<T>(&self, step: impl FnOnce(&mut Tree) -> T) -> T {
        let mut tree = self.lock();
        let outcome = step(&mut tree);
        let holds_buffers = tree.store().holds_buffers();
        drop(tree);
        if holds_buffers {
            self.workers.wake(Task::Tick);
        }
        outcome
    }
}
