//! Finding the URLs and tags of files that were stored before the proxy's flags were given or changed.
//!
//! Such a file has its header read before it is checked against any invalidation, and a background pass loads them
//! all. No invalidation is swept until the pass has ended, because the lists by URL and by tag still lack files. So a
//! purge holds for a file whenever that is loaded. Announcements need no care: the kernel holds only files that this
//! mount has looked up, and so indexed.

use super::invalidate::FILES_AT_ONCE;
use super::proxy::take_header;
use crate::control::RemovedCount;
use crate::error::Result;
use crate::proxy::{MAX_HEADER_BYTES, Recognition};
use crate::store::ids::{Ino, Key};
use crate::store::meta::Meta;
use crate::store::reader::Reuse;
use crate::store::record::PIECE_BYTES;
use crate::store::settings::Setting;
use crate::tree::Tree;
use crate::tree::events::{Event, Loss};
use crate::tree::eviction::space::Need;
use crate::tree::remembered::Indexing;

impl Tree {
    pub(super) fn is_indexing(&self) -> bool {
        self.config.proxy.indexing.is_some()
    }

    /// Gives a file the URL and tags in its header, unless that has been done. Returns whether it still has its name.
    pub(super) fn index_if_due(&mut self, ino: Ino) -> Result<bool> {
        let Some(indexing) = self.config.proxy.indexing else { return Ok(true) };
        let file = self.file(ino)?;
        let checked = file.checked;
        // A file is indexed before it gets a draft.
        if checked >= indexing.stamp || file.key < Some(indexing.next) || file.draft.is_some() {
            return Ok(true);
        }
        let new = match self.meta_from_header(ino) {
            Err(error) if error.errno() == libc::EIO && !error.needs_read() => {
                self.read_failed(ino, error);
                return Ok(false);
            }
            new => new?,
        };
        // Opening the draft checks the file, which must not happen until it has its tags.
        self.nodes.mark_checked(ino, self.store.stamp());
        if new.is_some_and(|new| !self.without_deferring(|tree| tree.replace_header(ino, new))) {
            return Ok(false);
        }
        if self.has_pending_changes() {
            self.nodes.mark_checked(ino, checked);
        }
        Ok(true)
    }

    /// The attributes that a stored file should have by its header, if they differ in their URL or tags.
    fn meta_from_header(&mut self, ino: Ino) -> Result<Option<Meta>> {
        let (Some(proxy), Some(stored)) = (self.config.proxy.program, self.nodes.stored(ino)) else { return Ok(None) };
        let (old, size_bytes) = (&stored.head.meta, stored.head.size_bytes);
        if old.kind() != libc::S_IFREG || !proxy.expects_header(&old.name) {
            return Ok(None);
        }
        // Nearly every header is within the least that a read costs.
        for most_bytes in [PIECE_BYTES, MAX_HEADER_BYTES] {
            let mut front = Vec::new();
            self.store.read_stored(stored, 0..size_bytes.min(most_bytes as u64), &mut front, Reuse::Unlikely)?;
            match proxy.recognise(&front, &self.config.proxy.tag_headers) {
                Recognition::Incomplete if size_bytes > most_bytes as u64 => {}
                Recognition::Incomplete | Recognition::Plain => break,
                Recognition::Object(object) => {
                    let mut new = old.clone();
                    new.edit_xattrs(|xattrs| take_header(xattrs, object));
                    let (before, after) = (old.xattrs(), new.xattrs());
                    let is_same = before.url == after.url && before.depends == after.depends;
                    return Ok((!is_same).then_some(new));
                }
            }
        }
        Ok(None)
    }

    /// A file whose new head cannot be written could survive a purge, so it goes. Returns whether it stays.
    fn replace_header(&mut self, ino: Ino, new: Meta) -> bool {
        if !self.can_index(&new) {
            self.invalidate(ino, true, &RemovedCount::default());
            return false;
        }
        // Cleaning loads files too, and must not spend its reserve on them.
        if !self.space().has_room(Need::Name) && !new.is_pinned() {
            self.drop_file(ino, Loss::Evicted);
            return false;
        }
        if self.change_file(ino, true, |meta| meta.xattrs = new.xattrs.clone()).is_err() {
            self.drop_file(ino, Loss::Failed);
            return false;
        }
        self.note_dependencies(&new);
        if new.xattrs().has_unread_tags() {
            self.events.record(Event::Unreadable);
        }
        true
    }

    /// Takes one step of the pass, and returns whether there was one to take.
    pub(super) fn index_next_files(&mut self) -> Result<bool> {
        let Some(indexing) = self.config.proxy.indexing else { return Ok(false) };
        // Purges pile up until the pass ends, so it goes on even if no room can be made.
        if !self.is_store_full() {
            self.find_room(Need::Data(self.store.layout().max_write_bytes()))?;
        }
        let entries = self.store.all_entries(indexing.next, FILES_AT_ONCE)?;
        let next = entries.last().map(|&(key, _)| Key { hash: key.hash + 1, ..key });
        self.existing(entries)?;
        // The commit that takes this row also takes the drafts of the files before it, since they are ready.
        self.config.proxy.indexing = next.map(|next| Indexing { next, ..indexing });
        self.store.save_setting(Setting::ProxyFlags, &self.config.proxy);
        Ok(true)
    }
}
