//! Rebuilding the catalog after both copies of a page were lost.
//!
//! The rows of a lost page read as deleted, so the cache keeps serving. This sweep then puts back all that can be derived
//! from what is left: every list from the heads, directories from their listings and listings from their directories,
//! and each edge from its other end. It starts again after a crash, and may run any number of times.

use serde_bytes::ByteBuf;

use super::Tree;
use super::names::Loss;
use crate::cache::graph::{Edge, Graph, is_path};
use crate::error::Result;
use crate::store::catalog::{Health, List, Row, decode, malformed};
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Key};
use crate::store::listings::Entry;
use crate::store::meta::Meta;
use crate::store::reader::gather;
use crate::store::{Found, Stored};

const ROWS_AT_ONCE: usize = 32;
/// In the order in which they are gone through. The sets of the index follow.
const LISTS: [List; 5] = [List::Entry, List::Directory, List::Resident, List::Outbound, List::Inbound];

#[derive(Clone, Default)]
pub(super) enum Rebuild {
    #[default]
    Start,
    List {
        nth: usize,
        from: Row,
        must_repeat: bool,
    },
    Set(u64),
}

fn list(nth: usize) -> Rebuild {
    LISTS.get(nth).map_or(Rebuild::Set(0), |list| Rebuild::List { nth, from: list.row(), must_repeat: false })
}

impl Tree {
    /// The root has no listing to be found in.
    pub(super) fn restore_root(&mut self) -> Result<()> {
        if self.store.directory(Ino::ROOT)?.is_none() {
            self.store.save_directory(Ino::ROOT, &Directory { has_residents: true, ..Directory::root(self.now()) });
        }
        Ok(())
    }

    pub(super) fn is_repairing(&self) -> bool {
        self.store.is_rebuilding()
            || self.store.is_suspect()
            || self.store.is_auditing_pins()
            || self.store.backing.catalog.health() != Health::Sound
    }

    /// Takes one step, and returns whether there was one to take.
    pub(super) fn rebuild(&mut self) -> Result<bool> {
        if self.store.backing.catalog.health() == Health::Broken {
            // A merge must first make the loss final, or what is put back could hide behind it.
            self.sweeps.rebuild = Rebuild::Start;
            return Ok(self.store.backing.catalog.allow_salvage() && self.begin_rebuild());
        }
        self.sweeps.rebuild = match self.sweeps.rebuild.clone() {
            Rebuild::Start => list(0),
            Rebuild::List { nth, from, must_repeat } => self.rebuild_from_list(nth, &from, must_repeat)?,
            Rebuild::Set(set) if set < self.store.layout().sets() => {
                let occupants = self.store.index.occupants(&mut self.store.backing, set)?;
                self.without_deferring(|tree| occupants.into_iter().try_for_each(|stored| tree.rebuild_file(stored)))?;
                Rebuild::Set(set + 1)
            }
            Rebuild::Set(_) => {
                self.store.recount()?;
                self.sweeps.audit = None;
                log::warn!("the catalog has been rebuilt");
                Rebuild::Start
            }
        };
        self.store.backing.slots_stay = matches!(self.sweeps.rebuild, Rebuild::Set(_));
        Ok(true)
    }

    /// Writes again the rows that RAM still has.
    fn begin_rebuild(&mut self) -> bool {
        log::error!("both copies of a part of the catalog are damaged; rebuilding it");
        self.store.begin_rebuild();
        self.sweeps.change = None;
        self.changes.save(&mut self.store);
        self.store.backing.catalog.put(&List::Tunables.row(), &self.tunables);
        self.doubt_membership();
        for (&ino, node) in self.nodes.directories.iter().filter(|(_, node)| !node.removed) {
            self.store.add_directory(ino, &node.record);
        }
        true
    }

    fn rebuild_from_list(&mut self, nth: usize, from: &Row, mut must_repeat: bool) -> Result<Rebuild> {
        let prefix = LISTS[nth].row();
        let rows = self.store.backing.catalog.scan_with(
            &mut self.store.backing.reader,
            (&prefix, from),
            ROWS_AT_ONCE,
            |value| Ok(value.to_vec()),
        )?;
        let Some(from) = rows.last().map(|(row, _)| row.clone().successor()) else {
            // What is in a directory that was dropped or restored may have been passed already.
            return Ok(list(if must_repeat { nth } else { nth + 1 }));
        };
        // A step that is run again would forget that the list must be gone through again.
        if matches!(LISTS[nth], List::Entry | List::Directory) {
            self.store.stop_deferring();
        }
        gather(rows, |(row, value)| {
            let mut parts = row.after(&prefix);
            match LISTS[nth] {
                List::Entry => {
                    let key = parts.key().ok_or_else(malformed)?;
                    self.rebuild_from_entry(key, &decode(&value)?).map(|is_restored| must_repeat |= is_restored)
                }
                List::Directory => {
                    let ino = Ino(parts.number().ok_or_else(malformed)?);
                    self.rebuild_directory(ino).map(|stays| must_repeat |= !stays)
                }
                List::Resident => match self.store.find_resident(parts.key().ok_or_else(malformed)?)? {
                    Some(Found::File(stored)) => self.without_deferring(|tree| tree.rebuild_file(*stored)),
                    _ => Ok(()),
                },
                _ => self.rebuild_edge(&decode(&value)?),
            }
        })?;
        Ok(Rebuild::List { nth, from, must_repeat })
    }

    /// A directory of which only the name is left becomes its parent's owner's, and nobody else's. Returns whether
    /// it was one.
    fn rebuild_from_entry(&mut self, key: Key, entry: &Entry) -> Result<bool> {
        if entry.is_directory()
            && self.store.directory(entry.ino)?.is_none()
            && let Some(Directory { meta: above, .. }) = self.store.directory(key.parent)?
        {
            let meta = Meta::new(key.parent, &entry.name, libc::S_IFDIR | 0o700, (above.uid, above.gid), self.now());
            self.store.add_directory(entry.ino, &Directory { has_residents: true, ..Directory::new(meta) });
            return Ok(true);
        }
        Ok(false)
    }

    /// Returns whether the directory can still be reached.
    fn rebuild_directory(&mut self, ino: Ino) -> Result<bool> {
        let subdirectories = self.store.count_subdirectories(ino)?;
        let node = self.directory(ino)?;
        node.record.subdirectories = subdirectories;
        let record = node.record.clone();
        let (parent, key) = (record.meta.parent, self.store.key(record.meta.parent, &record.meta.name));
        let is_taken = match self.store.find(key, true)? {
            Some(Found::Directory(other)) => other != ino,
            found => found.is_some(),
        };
        if ino != Ino::ROOT && (is_taken || self.store.directory(parent)?.is_none()) {
            self.store.backing.catalog.delete(&List::Directory.row().ino(ino));
            self.directory(ino)?.removed = true;
            if self.nodes.names.get(&key) == Some(&ino) {
                self.nodes.names.remove(&key);
            }
            self.forget(ino, 0);
            return Ok(false);
        }
        self.store.add_directory(ino, &record);
        self.note_resident(parent).map(|()| true)
    }

    fn rebuild_file(&mut self, stored: Stored) -> Result<()> {
        let is_reachable = self.store.directory(stored.key.parent)?.is_some();
        let has_node = self.nodes.files.contains_key(&stored.head.ino);
        if !has_node && self.nodes.names.contains_key(&stored.key) {
            // Its name was given away while it could not be found.
            self.store.unplace(&stored, false);
            return Ok(());
        }
        self.store.relist_anew(&stored)?;
        let paths: Vec<ByteBuf> = (stored.head.meta.hints().depends.iter())
            .filter_map(|dependency| dependency.path().map(ByteBuf::from))
            .collect();
        paths.iter().for_each(|path| self.want_source(path));
        let ino = if has_node { stored.head.ino } else { self.adopt(stored) };
        if !is_reachable {
            self.drop_file(ino, Loss::Damaged);
        } else if self.validate(ino)? {
            self.note_placed(ino)?;
            self.release_if_idle(ino);
        }
        Ok(())
    }

    fn rebuild_edge(&mut self, edge: &Edge) -> Result<()> {
        Graph(&mut self.store).add(edge)?;
        [&edge.from, &edge.to].into_iter().filter(|id| is_path(id)).for_each(|path| self.want_source(path));
        Ok(())
    }
}
