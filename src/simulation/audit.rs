//! Comparing a recovered store with the model.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::model::{Attributes, Body, File, IDS, Model, Moment, Name, PINNED_NAME};
use super::plan::{CALLER, NEW_FILE};
use crate::engine::Engine;
use crate::store::commit::Host;
use crate::store::ids::{Address, Ino, Key, SegmentId};
use crate::store::{Found, Store};
use crate::tree::Stat;

/// How much of a larger file a quick audit reads.
const SAMPLE_BYTES: usize = 16 << 10;

pub(super) struct Audit<'a> {
    pub engine: &'a Engine,
    pub model: &'a Model,
    pub now_secs: i64,
    pub reads_all: bool,
    /// How many files may be missing because of damage that the model does not know of.
    pub spare_losses: usize,
    pub losses: usize,
    pub rng: Rng,
}

impl Audit<'_> {
    /// Checks every file of the store against the model, and returns the files that it found.
    pub(super) fn run(&mut self) -> BTreeMap<Ino, File> {
        let (mut found, mut directories) = (BTreeMap::new(), vec![Ino::ROOT]);
        while let Some(directory) = directories.pop() {
            for (name, ino) in self.list(directory) {
                let Some(file) = self.examine(&name, ino) else {
                    assert!(!self.list(directory).contains_key(&name), "{name:?} is listed and cannot be found");
                    continue;
                };
                directories.extend(file.is_directory.then_some(ino));
                assert!(found.insert(ino, file).is_none(), "{ino:?} has two names");
            }
        }
        // All names must come from one moment. So the latest change that was kept must precede the earliest that was lost.
        let (mut newest, mut oldest) = ((0, Ino::ROOT), (Moment::MAX, Ino::ROOT));
        for (&ino, file) in &self.model.files {
            let period = match found.get(&ino) {
                Some(found) => file.name.period(|name| name == found.name.last()).expect("its name was checked"),
                None => self.excuse_absence(ino, file),
            };
            (newest, oldest) = (newest.max((period.start, ino)), oldest.min((period.end, ino)));
        }
        let tell = |ino: Ino| {
            format!(
                "{ino:?} is {:?} of {:?}",
                found.get(&ino).map(|file| file.name.last()),
                self.model.files[&ino].name
            )
        };
        assert!(
            newest.0 < oldest.0,
            "the names were never all as they are now: {}; {}",
            tell(newest.1),
            tell(oldest.1)
        );
        found
    }

    /// Checks only what lookups find, for a store whose listings are being rebuilt.
    pub(super) fn spot_check(&mut self) {
        for name in self.model.files.values().flat_map(|file| file.name.values().flatten()) {
            let Some(stat) = self.look_up(name) else { continue };
            self.examine(name, stat.ino);
            self.engine.maintain(|tree| tree.forget(stat.ino, 1));
        }
    }

    pub(super) fn check_new_ino(&self) {
        if let Ok(new) = self.engine.read(|tree| tree.create(Ino::ROOT, b"new", NEW_FILE, CALLER)) {
            assert!(new.ino.0 > self.model.highest_ino, "{:?} was used before", new.ino);
        }
    }

    fn list(&self, parent: Ino) -> BTreeMap<Name, Ino> {
        let (mut names, mut from) = (BTreeMap::new(), Key { parent, hash: 0 });
        loop {
            let entries = self.engine.mutate(|tree| tree.list(from, 50)).expect("a listing works");
            let Some((last, _)) = entries.last() else { return names };
            from.hash = last.hash + 1;
            for (_, entry) in entries {
                let name = (parent, String::from_utf8_lossy(&entry.name).into_owned());
                assert!(names.insert(name, entry.ino).is_none(), "a name is listed twice");
            }
        }
    }

    fn look_up(&self, name: &Name) -> Option<Stat> {
        match self.engine.read(|tree| tree.lookup(name.0, name.1.as_bytes())) {
            Err(error) if error.errno() == libc::ENOENT => None,
            found => Some(found.expect("a lookup works")),
        }
    }

    /// Checks one listed file, and returns it unless it turns out to be damaged.
    fn examine(&mut self, name: &Name, ino: Ino) -> Option<File> {
        let file = self.model.files.get(&ino).unwrap_or_else(|| panic!("{ino:?} is back at {name:?}"));
        assert!(file.name.values().flatten().any(|known| known == name), "{ino:?} is back at {name:?}");
        let Some(stat) = self.look_up(name) else {
            assert!(file.is_fragile || file.is_exposed || self.spare_losses > 0, "{name:?} is listed and missing");
            return None;
        };
        assert_eq!(stat.ino, ino, "the listing and a lookup of {name:?} differ");
        let attributes = self.attributes(ino, name, file);
        let body = if file.is_directory { Some(Body::default()) } else { self.body(&stat, file) };
        self.engine.maintain(|tree| tree.forget(ino, 1));
        let mut found = File::new(0, name.clone(), Some(body?), attributes);
        (found.is_directory, found.is_fragile) = (file.is_directory, file.is_fragile);
        found.is_exposed |= file.is_exposed;
        Some(found)
    }

    fn attributes(&self, ino: Ino, name: &Name, file: &File) -> Attributes {
        let [pin, expires, depends, note] = self.engine.maintain(|tree| {
            ["user.cache.pin", "user.cache.expires", "user.cache.depends", "user.note"]
                .map(|name| String::from_utf8(tree.attribute(ino, name.as_bytes()).ok()?).ok())
        });
        let has_rest =
            |known: &&Attributes| pin.is_some() == (known.is_pinned || name.1 == PINNED_NAME) && note == known.note;
        let has_life = |known: &&Attributes| {
            expires == known.expires_secs.map(|secs| secs.to_string())
                && depends.as_deref() == known.depends.map(|id| IDS[id])
        };
        let mixed = || {
            let (rest, life) =
                (file.attributes.values().find(has_rest)?, file.former.values().flatten().find(has_life)?);
            Some(Attributes { expires_secs: life.expires_secs, depends: life.depends, ..rest.clone() })
        };
        let known = file.attributes.values().filter(has_rest).find(has_life).cloned().or_else(mixed);
        let mut found = known.unwrap_or_else(|| panic!("{ino:?} has wrong attributes: {pin:?} {expires:?}"));
        assert!(found.expires_secs.is_none_or(|secs| secs > self.now_secs), "{ino:?} has expired");
        if name.1 == PINNED_NAME {
            // Only a pin by attribute is listed.
            let names = self.engine.maintain(|tree| tree.attribute_names(ino)).expect("attributes can be listed");
            found.is_pinned = names.split(|&byte| byte == 0).any(|name| name == b"user.cache.pin");
        }
        found
    }

    fn body(&mut self, stat: &Stat, file: &File) -> Option<Body> {
        let (ino, size_bytes) = (stat.ino, stat.size_bytes as usize);
        let len_bytes = if self.reads_all { size_bytes } else { size_bytes.min(SAMPLE_BYTES) };
        let offset = self.rng.usize(..=size_bytes - len_bytes);
        let Ok(bytes) = self.engine.read(|tree| tree.read(ino, offset as u64, len_bytes)) else {
            assert!(file.is_fragile || self.spare_losses > 0, "{ino:?} is lost: it cannot be read");
            return None;
        };
        let matches = |body: &&Body| body.len() == size_bytes && body[offset..][..len_bytes] == bytes;
        Some(
            file.versions
                .values()
                .flatten()
                .rfind(matches)
                .unwrap_or_else(|| panic!("{ino:?} has wrong bytes"))
                .clone(),
        )
    }

    /// Returns the moments at which a crash could have left the file absent. Fails if the file had to survive.
    fn excuse_absence(&mut self, ino: Ino, file: &File) -> Range<Moment> {
        for name in file.name.values().flatten() {
            let Some(other) = self.look_up(name) else { continue };
            assert_ne!(other.ino, ino, "{name:?} is found and not listed");
            self.engine.maintain(|tree| tree.forget(other.ino, 1));
        }
        let has_expired = |known: &Attributes| known.expires_secs.is_some_and(|secs| secs <= self.now_secs);
        let may_be_absent = file.was_dropped
            || file.is_fragile
            || file.is_exposed
            || file.versions.values().any(Option::is_none)
            || file.lives().any(has_expired);
        if may_be_absent {
            return 0..Moment::MAX;
        }
        file.name.period(Option::is_none).filter(|_| self.spare_losses == 0).unwrap_or_else(|| {
            if file.name.values().all(Option::is_some) {
                assert!(self.losses < self.spare_losses, "{ino:?} at {:?} is lost", file.name.last());
                self.losses += 1;
            }
            0..Moment::MAX
        })
    }
}

/// Counts the totals and each segment's claims anew, in a store that has met no damage.
pub(super) fn recount(engine: &Engine) {
    engine.locked(|store: &mut Store| {
        assert_eq!(
            (store.stats().damaged_files, store.internals().0.dangling_entries),
            (0, 0),
            "a sound store reports damage"
        );
        let mut claims = vec![(0, 0); store.layout().segment_count() as usize];
        let (mut files, mut file_bytes, mut pinned_files, mut directories) = (0, 0, 0, 0);
        for (key, entry) in store.all_entries(Key { parent: Ino::ROOT, hash: 0 }, usize::MAX).expect("a listing") {
            let Found::File(stored) = store.find(key, true).expect("a search works").expect("a listed file is lost")
            else {
                directories += 1;
                continue;
            };
            let (head, is_pinned) = (&stored.head, stored.head.meta.is_pinned());
            assert_eq!(
                (entry.ino, entry.size_bytes, entry.is_pinned),
                (head.ino, head.size_bytes, is_pinned),
                "a listing is wrong"
            );
            (files, file_bytes) = (files + 1, file_bytes + head.size_bytes);
            pinned_files += u64::from(is_pinned);
            let own = stored.place.span().map(|span| (span.address, store.internals().0.footprint_bytes(span)));
            let extents = head.extents.iter().map(|extent| (extent.chunk, extent.footprint_bytes()));
            for (Address { segment, .. }, bytes) in extents.chain(own) {
                let claim = &mut claims[segment.0 as usize];
                *claim = (claim.0 + bytes, claim.1 + if is_pinned { bytes } else { 0 });
            }
        }
        let totals = *store.totals();
        let kept = (totals.files, totals.file_bytes, totals.pinned_files, totals.directories);
        assert_eq!(kept, (files, file_bytes, pinned_files, directories), "the totals are wrong");
        // Heads that are staged in the log until their bin is written claim space too.
        let staged_bytes = store.staged_heads().1;
        let mut surplus_bytes = 0;
        for (id, (stored_bytes, pinned_bytes)) in (0..).map(SegmentId).zip(claims) {
            let usage = store.segments().get(id).usage;
            assert!(usage.stored_bytes >= stored_bytes && usage.pinned_bytes == pinned_bytes, "{id:?} is miscounted");
            surplus_bytes += u64::from(usage.stored_bytes - stored_bytes);
        }
        assert_eq!(surplus_bytes, staged_bytes, "segments are claimed by nothing");
    });
}
