//! Listing directories, in the order of their names' hashes, which no deletion disturbs.

use super::Tree;
use super::validity::is_expired;
use crate::error::{Error, Result};
use crate::store::ids::{Ino, Key};
use crate::store::listings::Entry;
use crate::store::reader::gather;

/// How many entries are checked against their heads in one go.
const CHECKED_AT_ONCE: usize = 32;

impl Tree {
    pub(crate) fn parent(&mut self, directory: Ino) -> Result<Ino> {
        Ok(self.directory(directory)?.record.meta.parent)
    }

    /// Up to `limit` entries, from the hash of `from` on. None only at the end. It may have to wait.
    pub(crate) fn list(&mut self, mut from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        let checks = self.store.is_suspect() || self.invalidator.log().pending() > 0;
        let limit = if checks { limit.min(CHECKED_AT_ONCE) } else { limit };
        loop {
            let mut entries = self.entries(from, limit)?;
            let Some(&(last, _)) = entries.last() else { return Ok(entries) };
            let now = self.now();
            entries.retain(|(_, entry)| !is_expired(entry.expires, || now) && !self.is_entry_hidden(entry));
            if checks {
                entries = self.existing(entries)?;
            }
            if !entries.is_empty() {
                return Ok(entries);
            }
            from.hash = last.hash + 1;
        }
    }

    /// Those in the catalog, and those of drafts, which are newer.
    fn entries(&mut self, from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        let mut entries = self.store.entries(from, limit)?;
        let last_hash = entries.get(limit - 1).map_or(u64::MAX, |(key, _)| key.hash);
        let unstored =
            self.nodes.children(from).take_while(|(key, _)| key.hash <= last_hash).filter_map(|(key, ino)| {
                let head = self.loaded(ino).filter(|node| node.draft.is_some())?.head();
                Some((key, Entry::of(head)))
            });
        entries.splice(0..0, unstored.take(limit));
        entries.sort_by_key(|(key, _)| key.hash);
        entries.dedup_by_key(|(key, _)| key.hash);
        entries.truncate(limit);
        Ok(entries)
    }

    /// The entries that a lookup would find. The others leave the catalog.
    pub(super) fn existing(&mut self, entries: Vec<(Key, Entry)>) -> Result<Vec<(Key, Entry)>> {
        let mut kept = Vec::new();
        gather(entries, |(key, entry)| {
            self.pace_removals()?;
            let found = if entry.is_directory() { Some(entry.ino) } else { self.load(key)? };
            match found {
                Some(ino) if self.has_lost_its_head(ino)? => {}
                Some(ino) => {
                    self.release_if_idle(ino);
                    kept.push((key, entry));
                }
                None => self.store.drop_entry(key)?,
            }
            Ok(())
        })?;
        Ok(kept)
    }

    /// A node outlives the loss of its head, and its name would stay listed once it has gone. So it is dropped now.
    fn has_lost_its_head(&mut self, ino: Ino) -> Result<bool> {
        let stored = self.nodes.stored(ino).filter(|_| self.store.is_suspect());
        match stored.map(|stored| self.store.head_record(stored)) {
            Some(Err(error)) if error.needs_read() => Err(error),
            Some(Err(error)) => Ok(self.read_failed(ino, error).errno() == libc::EIO),
            _ => Ok(false),
        }
    }

    pub(super) fn require_empty(&mut self, directory: Ino) -> Result<()> {
        self.directory(directory)?;
        loop {
            let entries = self.entries(Key { parent: directory, hash: 0 }, 1)?;
            if entries.is_empty() {
                return Ok(());
            }
            let Some((key, entry)) = self.existing(entries)?.pop() else { continue };
            // A directory that is listed as empty must be removable.
            match if self.is_entry_hidden(&entry) { self.load(key)? } else { None } {
                Some(ino) if self.is_hidden(ino)? => self.drop_hidden(ino),
                _ => return Err(Error::plain(libc::ENOTEMPTY)),
            }
        }
    }
}
