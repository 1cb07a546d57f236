//! The state of one request.
//!
//! A request may take several *rounds* under the engine's lock, with reads or waits for room between them. It owns an
//! `Op`, which the tree borrows for each round. So nothing that belongs to one request is ever seen by another.

use crate::store::reader::Reads;

/// What must happen after an operation has ended, before its caller is answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ReplyWait {
    /// The change must be durable, because it takes effect before the next periodic commit.
    pub commit: bool,
    /// The kernel must have dropped the names that the change has made wrong.
    pub kernel: bool,
}

#[derive(Default)]
pub(crate) struct Op {
    pub reads: Reads,
    /// No room can be made, so a removal goes ahead without it.
    pub may_overcommit: bool,
    /// What the last round has asked for.
    pub reply_wait: ReplyWait,
    /// Whether this round has made a change that it would make a second time if it were run again.
    has_changed: bool,
}

impl Op {
    pub(crate) fn has_reply_wait(&self) -> bool {
        self.reply_wait != ReplyWait::default()
    }

    pub(super) fn begin_round(&mut self) {
        (self.reply_wait, self.has_changed) = (ReplyWait::default(), false);
    }

    /// Notes a change that must not be repeated. From here on, the round must not end by asking for a read.
    pub(super) fn note_change(&mut self) {
        self.has_changed = true;
    }

    /// Says that the changes so far will not be repeated, because the operation has noted or undone them.
    pub(crate) fn note_restart_point(&mut self) {
        self.has_changed = false;
    }

    pub(super) fn has_changed(&self) -> bool {
        self.has_changed
    }
}
