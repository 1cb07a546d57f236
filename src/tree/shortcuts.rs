//! Getting and putting a small, plain object without a node or a draft.
//!
//! Each shortcut applies only where the general way would do no more, and otherwise leaves the object to it.

use super::objects::OBJECT;

use super::{Caller, Tree};
use crate::error::Result;
use crate::policy::{Queue, Retention};
use crate::store::ids::{Ino, Key};
use crate::store::lead::Lead;
use crate::store::meta::Pin;
use crate::store::record::{Head, MAX_INLINE_BYTES};
use crate::store::{Found, Place, Standing};
use crate::transactions::Operation;

impl Tree {
    /// Whether the store alone knows all about this name, and nobody wants to hear of `operation`.
    fn is_plain(&self, key: Key, operation: Operation) -> bool {
        self.nodes.by_key(key).is_none() && !self.has_pending_changes() && !self.events.transactions().wants(operation)
    }

    pub(crate) fn lead(&mut self, key: Key) -> Option<Lead> {
        self.is_plain(key, Operation::Hit).then(|| self.store.lead(key, self.eviction.retention().counts_uses()))?
    }

    /// Returns whether it has stored the value. If not, nothing has changed.
    pub(super) fn put_plain(&mut self, name: &[u8], value: &[u8], caller: Caller) -> Result<bool> {
        let (key, index) = (self.key(Ino::ROOT, name)?, self.store.layout().geometry.index);
        let needs_draft = value.len() > MAX_INLINE_BYTES || index.kind.has_table() || index.prefetch;
        let has_observers = self.eviction.retention() == Retention::Resource || self.store.totals().sources > 0;
        if needs_draft || has_observers || !self.is_plain(key, Operation::Store) {
            return Ok(false);
        }
        let meta = self.new_meta(Ino::ROOT, name, OBJECT.mode, caller)?;
        let root = &self.directory(Ino::ROOT)?.record;
        let (has_defaults, has_residents) = (root.meta.hints.is_some() || root.meta.is_pinned(), root.has_residents);
        if has_defaults || self.pin_for(&meta)? != Pin::No {
            return Ok(false);
        }
        let old = match self.store.find(key, has_residents)? {
            None if self.store.rivals(key)?.is_empty() => None,
            Some(Found::File(old)) if old.head.meta.name == meta.name && matches!(old.place, Place::Log(_)) => {
                Some(old)
            }
            _ => return Ok(false),
        };
        self.begin_mutation();
        let queue = if self.store.remembers(key) { Queue::Main } else { Queue::Probation };
        let head = Head::new(self.store.new_ino(), meta, value.len() as u64, self.store.stamp());
        if let Place::Resident(_) = self.store.put(head, value, old.as_deref(), Standing { queue, uses: 0 })?.place {
            self.note_resident(Ino::ROOT)?;
        }
        self.touch_directory(Ino::ROOT).map(|()| true)
    }
}
