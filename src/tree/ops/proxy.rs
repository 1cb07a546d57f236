//! What `--proxy` adds: the URL and tags from a file's header, and the removal of Apache's empty directories.

use std::collections::HashSet;

use serde_bytes::ByteBuf;

use crate::control::RemovedCount;
use crate::control::words::{self, MAX_IDS_PER_FILE};
use crate::error::Result;
use crate::proxy::{MAX_HEADER_BYTES, Object, Recognition};
use crate::store::ids::Ino;
use crate::store::meta::{Dependency, Meta, Origin, UNREAD_TAGS, Weight, Xattrs};
use crate::tree::Tree;
use crate::tree::drafts::Watch;
use crate::tree::events::{Event, Loss};

/// Each takes a row of the catalog, and they are all written in one hold of the lock.
const MAX_TAGS: usize = 10_000;
/// A header of the largest size has room in this for that many tags.
const MAX_RESPONSE_XATTR_BYTES: usize = 256 << 10;

fn forget_header(xattrs: &mut Xattrs) {
    xattrs.declare(Origin::Proxy, Vec::new());
    (xattrs.url, xattrs.stale_at_secs) = (None, None);
}

pub(super) fn take_header(xattrs: &mut Xattrs, object: Object) {
    (xattrs.url, xattrs.stale_at_secs) = (object.url.map(ByteBuf::from), object.stale_at_secs);
    // A tag that no command could name is of no use. One more than the most shows that there are too many.
    let (mut seen, ids) = (HashSet::new(), object.tags.found.iter().filter_map(|tag| words::id(tag).ok()));
    let unread = object.tags.is_partial.then(|| UNREAD_TAGS.to_vec());
    let distinct = ids.filter(|id| seen.insert(id.clone())).chain(unread).take(MAX_TAGS + 1);
    let tags = distinct.map(|id| Dependency { id: id.into(), weight: Weight::ONE, origin: Origin::Proxy });
    xattrs.declare(Origin::Proxy, tags.collect());
}

impl Tree {
    /// A file was truncated to nothing, to hold another response.
    pub(super) fn restart_recognition(&mut self, ino: Ino) -> Result<()> {
        if self.proxy().is_some() {
            let begun = Some(self.store.new_ino());
            let draft = self.drafts.get_mut(ino)?;
            draft.watch = Watch { begun, ..Watch::default() };
            draft.head.meta.edit_xattrs(forget_header);
        }
        Ok(())
    }

    /// Reads a file's header again after a write at `offset`.
    pub(super) fn recognise(&mut self, ino: Ino, offset: u64) -> Result<()> {
        let (Some(proxy), Ok(draft)) = (self.proxy(), self.drafts.get_mut(ino)) else { return Ok(()) };
        if !draft.watch.covers(offset) || !proxy.expects_header(&draft.head.meta.name) {
            return Ok(());
        }
        let front = draft.body.front();
        let is_enough = front.len() as u64 >= draft.head.size_bytes.min(MAX_HEADER_BYTES as u64);
        let found = match proxy.recognise(&front[..front.len().min(MAX_HEADER_BYTES)], &self.config.proxy.tag_headers) {
            Recognition::Incomplete if !is_enough => {
                let front = self.read_verified(ino, 0, MAX_HEADER_BYTES)?;
                proxy.recognise(&front, &self.config.proxy.tag_headers)
            }
            found => found,
        };
        match found {
            Recognition::Incomplete => self.drafts.get_mut(ino)?.watch.end_bytes = MAX_HEADER_BYTES as u64,
            // A header may yet be written over the start.
            Recognition::Plain => self.drafts.get_mut(ino)?.watch.end_bytes = 1,
            Recognition::Object(object) => self.take_object(ino, object)?,
        }
        Ok(())
    }

    /// Such a body is being revalidated. A purge that hits its old header takes it along, and a new header is of no use then.
    fn is_stored_body(&mut self, ino: Ino) -> bool {
        // A body that cannot be loaded counts as new, which can only cost a miss.
        _ = self.load_file(ino);
        self.proxy().zip(self.name_of(ino)).is_some_and(|(proxy, (_, name))| !proxy.is_scratch(&name))
    }

    fn take_object(&mut self, ino: Ino, object: Object) -> Result<()> {
        let new_body = object.body_ino.map(Ino).filter(|&body| !self.is_stored_body(body));
        let draft = self.drafts.get_mut(ino)?;
        let begun = draft.watch.begun.unwrap_or(ino).min(new_body.unwrap_or(Ino(u64::MAX)));
        if object.tags.is_partial && !draft.watch.is_recognised {
            self.events.record(Event::Unreadable);
        }
        draft.watch = Watch { end_bytes: object.header_bytes as u64, is_recognised: true, ..draft.watch };
        let mut meta = draft.head.meta.clone();
        // A revalidation's file has been checked against every invalidation all along.
        let is_new = meta.xattrs().url.is_none() && object.url.is_some();
        meta.edit_xattrs(|xattrs| take_header(xattrs, object));
        let last = self.store.stamp();
        if !self.can_index(&meta) || is_new && self.invalidator.was_overtaken(&meta, begun, last) {
            self.invalidate(ino, true, &RemovedCount::default());
            return Ok(());
        }
        self.note_dependencies(&meta);
        self.drafts.get_mut(ino)?.head.meta = meta;
        self.weigh(ino);
        Ok(())
    }

    /// A head lies in one segment, with its extents and its inline body.
    pub(super) fn max_response_xattr_bytes(&self) -> usize {
        MAX_RESPONSE_XATTR_BYTES.min(self.store.layout().segment_bytes() as usize / 2)
    }

    /// A response that cannot be indexed whole could survive a purge, so it is not kept. This logs why.
    pub(super) fn can_index(&self, meta: &Meta) -> bool {
        let (xattrs, most_bytes) = (meta.xattrs(), self.max_response_xattr_bytes());
        let why = if xattrs.depends.iter().filter(|tag| tag.origin != Origin::Attribute).count() > MAX_TAGS {
            format!("it has more than {MAX_TAGS} tags; have the origin send fewer")
        } else if meta.xattr_bytes() > most_bytes {
            let cure = if most_bytes < MAX_RESPONSE_XATTR_BYTES { "use a larger store" } else { "shorten them" };
            format!("its key and tags take {} bytes, and there is room for {most_bytes}; {cure}", meta.xattr_bytes())
        } else if xattrs.depends.len() > MAX_IDS_PER_FILE && self.is_catalog_large() {
            format!(
                "it has over {MAX_IDS_PER_FILE} tags, and lists of files take a quarter of the store; use a larger one"
            )
        } else {
            return true;
        };
        log::warn!("the response for {} is not kept: {why}", words::shown(xattrs.url.as_ref().map_or(&[], |url| url)));
        false
    }

    /// Evicting a file writes a row for each of its tags, which can take more room than it frees until a merge. So files
    /// with many tags must leave most of the store to others.
    fn is_catalog_large(&self) -> bool {
        self.store.stats().catalog_bytes > self.store.layout().log_capacity_bytes() / 4
    }

    /// Counts a draft that is being written back without a header that the proxy would know.
    pub(super) fn count_unrecognised(&mut self, ino: Ino) {
        let Some((proxy, node)) = self.proxy().zip(self.loaded(ino)) else { return };
        // A scratch file may be a body that has yet to get its name.
        let needs_header = |name: &[u8]| proxy.expects_header(name) && !proxy.is_scratch(name);
        let is_plain =
            |meta: &Meta| meta.kind() == libc::S_IFREG && meta.xattrs().url.is_none() && needs_header(&meta.name);
        let is_new =
            node.stored.is_none() && node.draft.is_some_and(|draft| draft.written && !draft.watch.is_recognised);
        if is_new && is_plain(&node.head().meta) {
            self.events.record(Event::Unrecognised);
        }
    }

    /// Removes the file that holds the body for an invalidated header, where the proxy keeps them apart. Another user's file
    /// is no such body, whatever its name.
    pub(super) fn drop_body_of(&mut self, parent: Ino, name: &[u8], owner_uid: Option<u32>) {
        let Some(key) = self.proxy().and_then(|proxy| proxy.body_name(name)).map(|body| self.store.key(parent, &body))
        else {
            return;
        };
        if let Ok(Some(ino)) = self.without_deferring(|tree| tree.load(key)) {
            if self.meta(ino).is_ok_and(|meta| Some(meta.uid) == owner_uid) {
                self.drop_file(ino, Loss::Invalidated);
            }
            self.release_if_idle(ino);
        }
    }

    /// Apache makes its files in its cache's own directory. Those of its own that it moves one into beneath that are
    /// its to lose.
    pub(super) fn note_move(&mut self, file: Ino, (from, name): (Ino, &[u8]), to: Ino) -> Result<()> {
        if !self.proxy().is_some_and(|proxy| proxy.is_scratch(name)) {
            return Ok(());
        }
        let (mut above, owner_uid) = (Vec::new(), self.meta(file)?.uid);
        self.ascend(to, |ino, _| above.push(ino))?;
        for &ino in &above[..above.iter().position(|&ino| ino == from).unwrap_or(0)] {
            let record = &self.directory(ino)?.record;
            if record.meta.uid == owner_uid && !record.is_disposable {
                self.save_directory(ino, |record| record.is_disposable = true);
            }
        }
        Ok(())
    }

    /// Something in a directory has gone, which may have left it empty.
    pub(super) fn suspect_empty_dir(&mut self, directory: Ino) {
        let may_go = self.nodes.directory(directory).is_none_or(|node| node.record.is_disposable);
        if may_go && self.proxy() == Some(crate::proxy::Proxy::Apache) {
            self.store.suspect_empty_dir(directory);
        }
    }

    /// Looks at one directory that may be empty. Returns whether there was one.
    pub(super) fn sweep_empty_dirs(&mut self) -> Result<bool> {
        let Some(directory) = self.store.next_empty_dir_candidate()? else { return Ok(false) };
        match self.drop_if_empty(directory) {
            Err(error) if ![libc::ENOENT, libc::ENOTEMPTY].contains(&error.errno()) => return Err(error),
            _ => self.store.remove_empty_dir_candidate(directory),
        }
        Ok(true)
    }

    fn drop_if_empty(&mut self, ino: Ino) -> Result<()> {
        let node = self.live_directory(ino)?;
        // One with defaults is an operator's.
        if !node.record.is_disposable || node.record.meta.is_pinned() || node.record.meta.xattrs.is_some() {
            return Ok(());
        }
        let (parent, name) = (node.record.meta.parent, node.record.meta.name.clone());
        self.require_empty(ino)?;
        self.directory(parent)?;
        self.drop_directory(ino)?;
        self.kernel.drop_entry(parent, &name);
        self.kernel.drop_attributes(parent);
        self.suspect_empty_dir(parent);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::Tags;

    fn tagged(tags: impl IntoIterator<Item = String>) -> Object {
        let tags = Tags { found: tags.into_iter().map(String::into_bytes).collect(), is_partial: false };
        Object { url: None, tags, stale_at_secs: None, body_ino: None, header_bytes: 1 }
    }

    fn declare(xattrs: &mut Xattrs, attribute: &str) {
        xattrs.declare(Origin::Attribute, words::dependencies(attribute.as_bytes()).unwrap());
    }

    fn ids(xattrs: &Xattrs) -> Vec<&[u8]> {
        xattrs.depends.iter().map(|dependency| &dependency.id[..]).collect()
    }

    #[test]
    fn an_id_stays_until_both_the_header_and_the_attribute_have_dropped_it() {
        let mut xattrs = Xattrs::default();
        declare(&mut xattrs, "early=0.5");
        take_header(&mut xattrs, tagged(["early", "late"].map(String::from)));
        declare(&mut xattrs, "early, late=0.5, extra");
        let mut rewritten = xattrs.clone();
        forget_header(&mut rewritten);
        assert_eq!(rewritten.depends, words::dependencies(b"early, late=0.5, extra").unwrap());
        declare(&mut xattrs, "");
        assert_eq!(ids(&xattrs), [&b"early"[..], b"late"]);
        assert!(xattrs.depends.iter().all(|dependency| dependency.weight == Weight::ONE));
        forget_header(&mut xattrs);
        assert_eq!(xattrs, Xattrs::default());
    }

    #[test]
    fn two_spellings_of_a_tag_hide_no_excess() {
        let mut xattrs = Xattrs::default();
        let others = (0..MAX_TAGS).map(|nth| nth.to_string());
        take_header(&mut xattrs, tagged(["/a", "/a/"].map(String::from).into_iter().chain(others)));
        assert_eq!(xattrs.depends.len(), MAX_TAGS + 1);
    }
}
