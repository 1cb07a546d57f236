//! The rows that let files be enumerated. All of them can be derived from the heads.

use serde::{Deserialize, Serialize};

use super::backing::Backing;
use super::catalog::{List, Row, malformed};
use super::checksum::Secret;
use super::ids::{IdHash, Ino, Key};
use super::meta::Meta;
use super::pin_audit::PinAudit;
use super::record::{Head, encode};
use super::{Store, Stored};
use crate::error::Result;
use crate::proxy::whole_url;
use crate::time::Time;

/// A URL's row holds only its start. The head has all of it.
pub(crate) const URL_ROW_BYTES: usize = 400;

/// A row of a list of files, and the name of its file.
type Member = (Row, Key);

/// A name in a directory's listing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub ino: Ino,
    /// The file type, as in `d_type`.
    pub kind: u8,
    /// So that the totals can be corrected when the head is lost.
    pub size_bytes: u64,
    pub is_pinned: bool,
    /// So that a listing leaves the file out on time.
    pub expires: Option<Time>,
    #[serde(with = "serde_bytes")]
    pub name: Box<[u8]>,
}

impl Entry {
    pub(crate) fn new(ino: Ino, meta: &Meta, size_bytes: u64) -> Self {
        Self {
            ino,
            kind: (meta.kind() >> 12) as u8,
            size_bytes,
            is_pinned: meta.is_pinned(),
            expires: meta.xattrs().expires,
            name: meta.name.clone(),
        }
    }

    pub(crate) fn of(head: &Head) -> Self {
        Self::new(head.ino, &head.meta, head.size_bytes)
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind == libc::DT_DIR
    }
}

/// The start of the rows of all listings.
pub(crate) fn all_files_row() -> Row {
    List::Entry.row()
}

/// The start of the rows of a group's members.
pub(crate) fn group_row(secret: &Secret, group: &[u8]) -> Row {
    List::Group.row().hash(secret.hash(0, group))
}

pub(crate) fn all_dependents_row() -> Row {
    List::Dependent.row()
}

pub(crate) fn dependents_row(id: IdHash) -> Row {
    List::Dependent.row().hash(id.0)
}

/// The start of the rows of the files with this URL, or unless it `is_whole` with one that starts so.
pub(crate) fn url_row(url: &[u8], is_whole: bool) -> Row {
    List::Url.row().bytes(&url[..url.len().min(URL_ROW_BYTES)]).bytes(if is_whole { &[0] } else { &[] })
}

/// The start of the URL in a file's row. A zero byte, the file's key and the length of that follow it.
pub(crate) fn url_of_row(row: &Row) -> &[u8] {
    let after_bytes = row.last().map_or(0, |&key_bytes| usize::from(key_bytes) + 2);
    row.get(1..row.len().saturating_sub(after_bytes)).unwrap_or_default()
}

/// An expiration group is a range of these rows, so its width can change at any time.
fn expiry_row(expires: Time) -> Row {
    List::Expiry.row().number(u64::try_from(expires.secs).map_or(0, |secs| secs + u64::from(expires.nanos > 0)))
}

/// All the rows of a file, sorted.
fn rows(secret: &Secret, key: Key, head: &Head) -> Vec<(Row, Vec<u8>)> {
    let mut rows = vec![(List::Entry.row().key(key), encode(&Entry::of(head)))];
    if !head.extents.is_empty() {
        rows.push((List::Owner.row().ino(head.ino), encode(&key)));
    }
    if let Some(xattrs) = &head.meta.xattrs {
        let lists = (xattrs.depends.iter().map(|dependency| dependents_row(IdHash::new(secret, &dependency.id))))
            .chain(xattrs.group.as_ref().map(|group| group_row(secret, group)))
            .chain(xattrs.url.as_ref().map(|url| url_row(whole_url(url), true)))
            .chain(xattrs.expires.map(expiry_row));
        rows.extend(lists.map(|list| (list.member(key), Vec::new())));
        rows.sort_unstable();
    }
    rows
}

impl Store {
    /// Changes the rows of `key` from those of one head to those of another. Most of them stay as they are.
    pub(super) fn relist(&mut self, key: Key, old: Option<&Head>, new: Option<&Head>) {
        let [old_rows, new_rows] =
            [old, new].map(|head| head.map(|head| rows(self.backing.disks.secret(), key, head)).unwrap_or_default());
        for (row, _) in old_rows.iter().filter(|(row, _)| new_rows.binary_search_by(|(kept, _)| kept.cmp(row)).is_err())
        {
            self.backing.catalog.delete(row);
        }
        for (row, value) in new_rows.iter().filter(|row| old_rows.binary_search(row).is_err()) {
            self.backing.catalog.set(row, Some(value));
        }
        new.inspect(|head| self.note_expiry(head));
        let [old_depends, new_depends] =
            [old, new].map(|head| head.map_or(&[][..], |head| &head.meta.xattrs().depends));
        if old_depends != new_depends {
            old_depends
                .iter()
                .filter_map(|dependency| dependency.path())
                .for_each(|path| self.suspect_unused_source(path));
        }
        let totals = &mut self.totals;
        for (head, sign) in [(new, 1), (old, -1)] {
            let Some(head) = head else { continue };
            totals.files = totals.files.saturating_add_signed(sign);
            totals.file_bytes = totals.file_bytes.saturating_add_signed(sign * head.size_bytes as i64);
            if head.meta.is_pinned() {
                totals.pinned_files = totals.pinned_files.saturating_add_signed(sign);
                let row_bytes = super::directories::row_bytes(&head.meta.name, 0) as i64;
                totals.fixed_row_bytes = totals.fixed_row_bytes.saturating_add_signed(sign * row_bytes);
            }
        }
    }

    /// The rows of a file that the catalog lacks, or has with another value.
    pub(super) fn missing_rows(&mut self, stored: &Stored) -> Result<Vec<(Row, Vec<u8>)>> {
        let Backing { catalog, reader, disks, .. } = &mut self.backing;
        let mut missing = Vec::new();
        for (row, value) in rows(disks.secret(), stored.key, &stored.head) {
            let first = catalog.scan(reader, (&row, &row), 1, |found| Ok(found == value))?.pop();
            if first != Some((row.clone(), true)) {
                missing.push((row, value));
            }
        }
        Ok(missing)
    }

    /// Writes a file's missing rows again.
    pub(crate) fn relist_anew(&mut self, stored: &Stored) -> Result<()> {
        for (row, value) in self.missing_rows(stored)? {
            self.backing.catalog.set(&row, Some(&value));
        }
        self.note_expiry(&stored.head);
        Ok(())
    }

    fn note_expiry(&mut self, head: &Head) {
        if let Some(row) = head.meta.xattrs().expires.map(expiry_row) {
            self.expiries_from = self.expiries_from.take().into_iter().chain([row]).min();
        }
    }

    /// Up to `limit` entries of a directory, from the hash of `from` on.
    pub(crate) fn entries(&mut self, from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        self.entries_within(&List::Entry.row().ino(from.parent), from, limit)
    }

    /// The same, going on through the directories that follow.
    pub(crate) fn all_entries(&mut self, from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        self.entries_within(&List::Entry.row(), from, limit)
    }

    fn entries_within(&mut self, prefix: &Row, from: Key, limit: usize) -> Result<Vec<(Key, Entry)>> {
        let list = List::Entry.row();
        let rows = self.backing.scan(prefix, &list.clone().key(from), limit)?;
        rows.into_iter().map(|(row, entry)| Ok((row.after(&list).key().ok_or_else(malformed)?, entry))).collect()
    }

    /// Up to `limit` of the files whose rows are `prefix` and their keys.
    pub(crate) fn members(&mut self, prefix: &Row, limit: usize) -> Result<Vec<Key>> {
        Ok(self.members_from(prefix, prefix, limit)?.into_iter().map(|(_, key)| key).collect())
    }

    pub(crate) fn members_from(&mut self, prefix: &Row, from: &Row, limit: usize) -> Result<Vec<Member>> {
        let rows = self.backing.scan::<()>(prefix, from, limit)?;
        rows.into_iter().map(|(row, ())| row.member_key().map(|key| (row, key)).ok_or_else(malformed)).collect()
    }

    /// No file expires before this.
    pub(crate) fn earliest_expiry_secs(&self) -> Option<u64> {
        self.expiries_from.as_ref()?.after(&List::Expiry.row()).number()
    }

    /// The name of a file that has extents.
    pub(crate) fn owner(&mut self, ino: Ino) -> Result<Option<Key>> {
        self.backing.get(&List::Owner.row().ino(ino))
    }

    /// Whether damage may have left names listed that have no file.
    pub(crate) fn needs_scrub(&self) -> bool {
        self.backing.dangling_entries > 0
    }

    /// Takes a name that has no head out of its listing.
    pub(crate) fn drop_entry(&mut self, key: Key) -> Result<()> {
        let row = List::Entry.row().key(key);
        if let Some(entry) = self.backing.get::<Entry>(&row)?.filter(|entry| !entry.is_directory()) {
            self.backing.catalog.delete(&row);
            self.backing.catalog.delete(&List::Owner.row().ino(entry.ino));
            self.totals.files = self.totals.files.saturating_sub(1);
            self.totals.file_bytes = self.totals.file_bytes.saturating_sub(entry.size_bytes);
            if entry.is_pinned {
                let row_bytes = super::directories::row_bytes(&entry.name, 0);
                self.totals.pinned_files = self.totals.pinned_files.saturating_sub(1);
                self.totals.pin_audit = PinAudit::Due;
                self.totals.fixed_row_bytes = self.totals.fixed_row_bytes.saturating_sub(row_bytes);
            }
            self.backing.dangling_entries = self.backing.dangling_entries.saturating_sub(1);
            self.damaged_files += 1;
        }
        Ok(())
    }

    /// Takes a file out of one list.
    pub(crate) fn remove_member(&mut self, row: &Row) {
        self.backing.catalog.delete(row);
    }

    /// Up to `most` of the files that expired by `end_secs`, and the row at which a sweep goes on after them.
    pub(crate) fn expired_members(&mut self, end_secs: i64, most: usize) -> Result<(Vec<Member>, Option<Row>)> {
        let has_passed = |secs: u64| i64::try_from(secs).is_ok_and(|secs| secs <= end_secs);
        let Some(from) = self.expiries_from.clone().filter(|_| self.earliest_expiry_secs().is_some_and(has_passed))
        else {
            return Ok((Vec::new(), self.expiries_from.clone()));
        };
        let list = List::Expiry.row();
        let mut members = self.members_from(&list, &from, most + 1)?;
        let count =
            members.iter().take(most).take_while(|(row, _)| row.after(&list).number().is_some_and(has_passed)).count();
        let next = members.split_off(count).into_iter().next().map(|(row, _)| row);
        Ok((members, next))
    }

    /// Notes that no file of an expiration group comes before `row`.
    pub(crate) fn skip_expired(&mut self, row: Option<Row>) {
        self.expiries_from = row;
    }

    /// Up to `limit` rows of a list of files, from `from` on. Each comes with its file, unless it is a directory's.
    pub(crate) fn files_in(&mut self, list: &Row, from: &Row, limit: usize) -> Result<Vec<(Row, Option<Key>)>> {
        if *list != all_files_row() {
            return Ok(self.members_from(list, from, limit)?.into_iter().map(|(row, key)| (row, Some(key))).collect());
        }
        let with_key = |(row, entry): (Row, Entry)| {
            let key = row.after(list).key().ok_or_else(malformed)?;
            Ok((row, (!entry.is_directory()).then_some(key)))
        };
        self.backing.scan(list, from, limit)?.into_iter().map(with_key).collect()
    }

    /// How often a head has been lost to damage since the store was opened.
    pub(crate) fn lost_heads(&self) -> u64 {
        self.backing.lost_heads
    }

    /// Notes that every listed name has been found to have its file.
    pub(crate) fn end_scrub(&mut self) {
        self.backing.dangling_entries = 0;
    }
}
