//! Saying what is cached. It takes up no node and counts no use, so it leaves the cache as it finds it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Tree;
use super::invalidator::log::{Effect, Whereabouts};
use super::loading::MAX_DEPTH;
use super::validity::is_expired;
use crate::error::Result;
use crate::proxy::whole_url;
use crate::store::ids::{Ino, Key, Stamp};
use crate::store::listings::{all_files_row, dependents_row, url_row};
use crate::store::meta::Meta;
use crate::store::reader::gather;
use crate::store::{Found, Row};
use crate::time::Time;

/// The heads read in one hold of the lock.
const FILES_AT_ONCE: usize = 32;

/// A file must meet all that is given.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Query {
    pub tag: Option<Vec<u8>>,
    /// A final `*` stands for any ending.
    pub url: Option<Vec<u8>>,
}

impl Query {
    fn matches(&self, meta: &Meta) -> bool {
        let has_tag = |tag: &[u8]| meta.hints().depends.iter().any(|dependency| dependency.id == tag);
        let has_url = |wanted: &[u8]| {
            meta.hints().url.as_ref().is_some_and(|url| match wanted.strip_suffix(b"*") {
                Some(prefix) => whole_url(url).starts_with(prefix),
                None => **url == *wanted || whole_url(url) == wanted,
            })
        };
        self.tag.as_deref().is_none_or(has_tag) && self.url.as_deref().is_none_or(has_url)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Item {
    /// From the mount's root.
    pub path: ByteBuf,
    pub url: Option<ByteBuf>,
    pub size_bytes: u64,
    pub tags: Vec<ByteBuf>,
    pub expires: Option<Time>,
}

/// How far an inventory has come.
pub(crate) struct Inventory {
    query: Query,
    /// The files that had drafts at the start. They come first, since the catalog may not know them.
    drafts: BTreeSet<Key>,
    drafts_done: usize,
    list: Row,
    from: Row,
}

/// A directory and those above it.
#[derive(Default)]
pub(crate) struct Lineage {
    inos: Vec<Ino>,
    /// With a slash before each name.
    path: Vec<u8>,
    has_residents: bool,
}

impl Lineage {
    pub(crate) fn path_of(&self, name: &[u8]) -> Vec<u8> {
        [&self.path, &b"/"[..], name].concat()
    }
}

impl Tree {
    pub(crate) fn begin_inventory(&self, query: Query) -> Inventory {
        let list = match (&query.tag, &query.url) {
            (Some(tag), _) => dependents_row(self.store.id_hash(tag)),
            (None, Some(url)) => {
                url.strip_suffix(b"*").map_or_else(|| url_row(whole_url(url), true), |prefix| url_row(prefix, false))
            }
            (None, None) => all_files_row(),
        };
        let drafts = self.named_drafts().filter_map(|file| file.key).collect();
        Inventory { query, drafts, drafts_done: 0, from: list.clone(), list }
    }

    /// The next few files, which may be none. `None` at the end.
    pub(crate) fn continue_inventory(&mut self, inventory: &mut Inventory) -> Result<Option<Vec<Item>>> {
        self.store.browse();
        let Inventory { query, drafts, drafts_done, list, from } = inventory;
        if *drafts_done < drafts.len() {
            let items = self.items(drafts.iter().copied().skip(*drafts_done).take(FILES_AT_ONCE), query)?;
            *drafts_done += FILES_AT_ONCE;
            return Ok(Some(items));
        }
        // Tracing the path of each directory too would cost the square of a deep tree's size.
        let rows = self.store.files_in(list, from, FILES_AT_ONCE)?;
        let Some((last, _)) = rows.last() else { return Ok(None) };
        let keys = rows.iter().filter_map(|(_, key)| *key);
        let items = self.items(keys.filter(|key| !drafts.contains(key)), query)?;
        *from = last.clone().successor();
        Ok(Some(items))
    }

    fn items(&mut self, keys: impl Iterator<Item = Key>, query: &Query) -> Result<Vec<Item>> {
        let (mut items, mut known) = (Vec::new(), None::<Lineage>);
        gather(keys, |key| {
            if known.as_ref().is_none_or(|lineage| lineage.inos[0] != key.parent) {
                known = self.lineage(key.parent)?;
            }
            let Some(lineage) = &known else { return Ok(()) };
            let Some((meta, size_bytes, checked)) = self.glance(key, lineage.has_residents)? else { return Ok(()) };
            let hints = meta.hints();
            if query.matches(&meta)
                && !is_expired(hints.expires, || self.now())
                && !self.is_purged(&meta, lineage, checked)
            {
                items.push(Item {
                    path: lineage.path_of(&meta.name).into(),
                    url: hints.url.clone(),
                    size_bytes,
                    tags: hints.depends.iter().map(|dependency| dependency.id.clone()).collect(),
                    expires: hints.expires,
                });
            }
            Ok(())
        })?;
        Ok(items)
    }

    /// The attributes and the size of the file with this name, and how far it has been checked against changes.
    fn glance(&mut self, key: Key, has_residents: bool) -> Result<Option<(Meta, u64, Stamp)>> {
        if let Some(ino) = self.nodes.by_key(key) {
            let node = self.loaded(ino);
            return Ok(node.map(|node| (node.head().meta.clone(), node.head().size_bytes, node.checked)));
        }
        Ok(match self.store.find(key, has_residents)? {
            Some(Found::File(file)) => Some((file.head.meta, file.head.size_bytes, file.head.checked)),
            _ => None,
        })
    }

    /// `None` if the directory cannot be reached from the root, or lies too deep. It loads no node.
    pub(crate) fn lineage(&mut self, mut ino: Ino) -> Result<Option<Lineage>> {
        let (mut lineage, mut names) = (Lineage::default(), Vec::new());
        for _ in 0..MAX_DEPTH {
            let loaded = self.nodes.directory(ino).map(|node| Ok(Some(node.record.clone())));
            let Some(directory) = loaded.unwrap_or_else(|| self.store.directory(ino))? else { return Ok(None) };
            lineage.has_residents |= lineage.inos.is_empty() && directory.has_residents;
            lineage.inos.push(ino);
            if ino == Ino::ROOT {
                names.into_iter().rev().for_each(|name| lineage.path.extend([b'/'].into_iter().chain(name)));
                return Ok(Some(lineage));
            }
            names.push(directory.meta.name.into_vec());
            ino = directory.meta.parent;
        }
        Ok(None)
    }

    /// Whether a pending change hits a file in that directory.
    pub(crate) fn is_purged(&self, meta: &Meta, lineage: &Lineage, checked: Stamp) -> bool {
        let has_pinned_name = self.invalidator.log().needs_pins()
            && self.eviction.pins().matches(&meta.name, &lineage.path_of(&meta.name)[1..]);
        let place = Whereabouts { above: lineage.inos.clone(), has_pinned_name };
        matches!(self.invalidator.check(meta, &place, checked), Effect::Invalid(_))
    }
}
