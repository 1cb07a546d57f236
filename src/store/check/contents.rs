//! Verifying the files, and that the index, the lists and the totals tell of the same ones.

use std::ops::ControlFlow;

use super::{Checker, MAX_CHANGED_BYTES, Stage};
use crate::error::Result;
use crate::store::catalog::{List, malformed};
use crate::store::files::Unindexed;
use crate::store::ids::{Ino, Key};
use crate::store::listings::Entry;
use crate::store::reader::Reuse;
use crate::store::{Found, Stored, Totals};

const ROWS_AT_ONCE: usize = 256;
const MAX_PATHS: usize = 20;
const MAX_PATH_DEPTH: usize = 256;
const MAX_DAMAGED_BODIES: usize = 1 << 20;
/// For the progress, a file's head counts as this much of a body.
const HEAD_BYTES: u64 = 16 << 10;

impl Checker<'_> {
    pub(super) fn check_contents(&mut self) -> Result<()> {
        let totals = self.store.totals;
        self.findings.recorded_files = totals.files;
        self.check_counts(&totals)?;
        self.check_index()?;
        self.check_unindexed()?;
        self.check_listings(&totals)
    }

    fn expect(&mut self, agrees: bool) {
        self.findings.damage.disagreements += u64::from(!agrees);
    }

    fn check_counts(&mut self, totals: &Totals) -> Result<()> {
        let edges = [(List::Outbound, totals.edges), (List::Inbound, totals.edges)];
        for (list, expected) in
            [(List::Directory, totals.directories + 1), (List::Source, totals.sources)].into_iter().chain(edges)
        {
            let mut count = 0;
            self.store.backing.catalog.load_raw(list, |_, _| {
                count += 1;
                Ok(ControlFlow::Continue(()))
            })?;
            self.expect(count == expected);
        }
        Ok(())
    }

    /// Checks that every head in the index is sound, and has its rows.
    fn check_index(&mut self) -> Result<()> {
        let sets = self.store.layout().sets();
        for set in 0..sets {
            (self.progress)(Stage::Index, set, sets);
            self.shed_changes(MAX_CHANGED_BYTES)?;
            let occupants = self.store.index.occupants(&mut self.store.backing, set)?;
            self.findings.damage.heads += self.store.backing.dangling_entries;
            occupants.iter().try_for_each(|stored| self.check_rows(stored))?;
        }
        Ok(())
    }

    /// The same for the heads that are found through the catalog.
    fn check_unindexed(&mut self) -> Result<()> {
        let (list, mut from) = (List::Unindexed.row(), List::Unindexed.row());
        loop {
            self.shed_changes(MAX_CHANGED_BYTES)?;
            let rows = self.store.backing.scan::<Unindexed>(&list, &from, ROWS_AT_ONCE)?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            from = last.clone().successor();
            for (row, _) in rows {
                match self.store.find_unindexed(row.after(&list).key().ok_or_else(malformed)?)? {
                    Some(Found::File(stored)) => self.check_rows(&stored)?,
                    Some(Found::Directory(_)) => {}
                    None => self.findings.damage.heads += 1,
                }
            }
        }
    }

    fn check_rows(&mut self, stored: &Stored) -> Result<()> {
        let is_listed = self.store.missing_rows(stored)?.is_empty();
        self.expect(is_listed);
        Ok(())
    }

    /// Checks that every listed name leads to a directory or a whole file, and that they add up to the totals.
    fn check_listings(&mut self, totals: &Totals) -> Result<()> {
        let (mut from, mut files, mut bytes, mut pinned, mut directories) =
            (Key { parent: Ino::ROOT, hash: 0 }, 0, 0, 0, 0);
        self.check_subdirectories(Ino::ROOT)?;
        loop {
            let entries = self.store.all_entries(from, ROWS_AT_ONCE)?;
            let Some(&(last, _)) = entries.last() else { break };
            from = Key { hash: last.hash + 1, ..last };
            for (key, entry) in entries {
                (self.progress)(
                    Stage::Files,
                    files * HEAD_BYTES + bytes,
                    totals.files * HEAD_BYTES + totals.file_bytes,
                );
                self.shed_changes(MAX_CHANGED_BYTES)?;
                self.check_entry(key, &entry)?;
                if entry.is_directory() {
                    directories += 1;
                } else {
                    (files, bytes, pinned) = (files + 1, bytes + entry.size_bytes, pinned + u64::from(entry.is_pinned));
                }
            }
        }
        let expected = (totals.files, totals.file_bytes, totals.pinned_files, totals.directories);
        self.expect((files, bytes, pinned, directories) == expected);
        Ok(())
    }

    fn check_entry(&mut self, key: Key, entry: &Entry) -> Result<()> {
        let parent = self.store.directory(key.parent)?;
        self.expect(parent.is_some());
        match self.store.find(key, parent.is_none_or(|parent| parent.has_unindexed))? {
            Some(Found::Directory(ino)) if ino == entry.ino => {
                let name = self.store.directory(ino)?.map(|found| self.store.backing.key_of(&found.meta));
                self.expect(name == Some(key));
                self.findings.directories += 1;
                self.check_subdirectories(ino)?;
            }
            Some(Found::File(stored)) if stored.head.ino == entry.ino => {
                if self.has_sound_body(&stored)? {
                    self.findings.files += 1;
                    self.findings.bytes += entry.size_bytes;
                    return Ok(());
                }
                if self.findings.damaged_bodies.len() < MAX_DAMAGED_BODIES {
                    self.findings.damaged_bodies.push(key);
                }
                self.note_damaged(key, entry)?;
            }
            None if !entry.is_directory() => self.note_damaged(key, entry)?,
            _ => self.expect(false),
        }
        Ok(())
    }

    fn check_subdirectories(&mut self, ino: Ino) -> Result<()> {
        let (directory, count) = (self.store.directory(ino)?, self.store.count_subdirectories(ino)?);
        self.expect(directory.is_some_and(|directory| directory.subdirectories == count));
        Ok(())
    }

    /// Reads only the extents, because the inline body was verified with the head.
    fn has_sound_body(&mut self, stored: &Stored) -> Result<bool> {
        let mut bytes = Vec::new();
        for extent in &stored.head.extents {
            bytes.resize(extent.len_bytes as usize, 0);
            match self.store.read_extent(extent, &mut bytes, Reuse::Unlikely) {
                Err(error) if error.errno() == libc::EIO => return Ok(false),
                outcome => outcome?,
            }
        }
        Ok(true)
    }

    fn note_damaged(&mut self, key: Key, entry: &Entry) -> Result<()> {
        self.findings.damage.files += 1;
        if self.findings.damaged_paths.len() == MAX_PATHS {
            return Ok(());
        }
        let (mut path, mut above) = ([b"/", &*entry.name].concat(), key.parent);
        for _ in 0..MAX_PATH_DEPTH {
            let Some(directory) = self.store.directory(above)?.filter(|_| above != Ino::ROOT) else { break };
            (path, above) = ([b"/", &*directory.meta.name, &path].concat(), directory.meta.parent);
        }
        let start = if above == Ino::ROOT { "" } else { "..." };
        self.findings.damaged_paths.push(format!("{start}{}", String::from_utf8_lossy(&path)));
        Ok(())
    }
}
