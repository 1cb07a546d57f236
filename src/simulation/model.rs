//! The reference model: what each file holds now, and every state in which a crash may leave it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::store::ids::Ino;
use crate::tree::Loss;

/// A logical time, which goes up with each operation of a run.
pub(super) type Moment = u64;
pub(super) type Name = (Ino, String);
pub(super) type Body = Arc<Vec<u8>>;

pub(super) const PINNED_NAME: &str = "swap.state";
/// The ids that files may depend on. The last is the path of a file, and the model does not track when that changes.
pub(super) const IDS: [&str; 5] = ["a", "b", "c", "d", "/f0"];
pub(super) const PATH_ID: usize = IDS.len() - 1;

#[derive(Debug)]
struct State<T> {
    since: Moment,
    /// Whether the next commit must make this value durable. If not, the store may or may not have it.
    is_firm: bool,
    value: T,
}

/// The values since the last one that is known to be durable.
#[derive(Debug)]
pub(super) struct History<T>(Vec<State<T>>);

impl<T> History<T> {
    fn new(since: Moment, value: T) -> Self {
        Self(vec![State { since, is_firm: true, value }])
    }

    /// Adds a value that the next commit must make durable.
    pub(super) fn push(&mut self, since: Moment, value: T) {
        self.0.push(State { since, is_firm: true, value });
    }

    /// Adds a value that the store may have, without ruling out the earlier ones.
    pub(super) fn allow(&mut self, since: Moment, value: T) {
        self.0.push(State { since, is_firm: false, value });
    }

    pub(super) fn last(&self) -> &T {
        &self.0.last().expect("a history has a value").value
    }

    pub(super) fn values(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.0.iter().map(|state| &state.value)
    }

    /// Returns the time from the first value that matches to the end of the last one that does.
    pub(super) fn period(&self, matches: impl Fn(&T) -> bool) -> Option<std::ops::Range<Moment>> {
        let first = self.0.iter().find(|state| matches(&state.value))?;
        let last = self.0.iter().rposition(|state| matches(&state.value))?;
        Some(first.since..self.0.get(last + 1).map_or(Moment::MAX, |next| next.since))
    }

    pub(super) fn make_durable(&mut self, through: Moment) {
        self.0.drain(..self.0.iter().rposition(|state| state.is_firm && state.since <= through).unwrap_or(0));
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Attributes {
    pub is_pinned: bool,
    pub expires_secs: Option<i64>,
    /// One of `IDS`.
    pub depends: Option<usize>,
    pub note: Option<String>,
}

pub(super) struct File {
    pub is_directory: bool,
    pub name: History<Option<Name>>,
    /// The contents that a crash may leave. `None` means that the store need not have any.
    pub versions: History<Option<Body>>,
    pub attributes: History<Attributes>,
    /// The attributes that were replaced during a rewrite. The old contents may keep their expiry and dependency.
    pub former: History<Option<Attributes>>,
    /// What a read gives now.
    pub body: Body,
    pub handles: u32,
    /// Whether the engine still counts a reference to the file, because it is open or its FORGET has not arrived.
    pub is_held: bool,
    /// When the file was closed. A new open clears this, and so does a sync or tick that must have found it closed.
    pub closed_at: Option<Moment>,
    /// Whether the file has been written since its last complete version.
    pub is_rewritten: bool,
    /// The engine took its name, at a moment that is not known exactly.
    pub was_dropped: bool,
    /// A fault may have cost this file: one of its records was damaged or never written, or the disk table was damaged.
    pub is_fragile: bool,
    /// The last write to it failed, so it may be dropped when it is closed.
    pub has_failed_write: bool,
    /// It may have been invalidated without the model knowing.
    pub is_exposed: bool,
    was_pinned: bool,
}

impl File {
    pub(super) fn new(now: Moment, name: Name, body: Option<Body>, attributes: Attributes) -> Self {
        Self {
            is_directory: false,
            name: History::new(now, Some(name)),
            body: body.clone().unwrap_or_default(),
            versions: History::new(now, body),
            is_exposed: attributes.depends == Some(PATH_ID),
            attributes: History::new(now, attributes),
            former: History::new(now, None),
            handles: 0,
            is_held: false,
            closed_at: None,
            is_rewritten: false,
            was_dropped: false,
            is_fragile: false,
            has_failed_write: false,
            was_pinned: false,
        }
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.name.last().as_ref().is_some_and(|(_, name)| name == PINNED_NAME || self.attributes.last().is_pinned)
    }

    /// Whether the engine may still have to write something for it.
    fn has_unsaved_change(&self) -> bool {
        let is_saved = |version: &Option<Body>| version.as_ref().is_some_and(|body| Arc::ptr_eq(body, &self.body));
        self.name.0.len() > 1 || self.attributes.0.len() > 1 || !self.versions.values().all(is_saved)
    }

    /// Makes the present contents a version that the next commit must store, as a close, `fsync` or rename does.
    pub(super) fn complete_version(&mut self, now: Moment) {
        self.versions.push(now, Some(Arc::clone(&self.body)));
        self.former.push(now, None);
        self.is_rewritten = false;
    }

    pub(super) fn open(&mut self) {
        (self.handles, self.is_held, self.closed_at) = (self.handles + 1, true, None);
    }

    /// The engine may store a pinned file at any time, even while it is being written.
    pub(super) fn note_contents(&mut self, now: Moment) {
        if self.is_pinned() {
            self.versions.allow(now, Some(Arc::clone(&self.body)));
        }
    }

    pub(super) fn drop_name(&mut self, now: Moment) {
        self.was_dropped = true;
        if self.name.last().is_some() {
            self.name.push(now, None);
        }
    }

    /// Returns every set of attributes whose expiry and dependency the file may have after a crash.
    pub(super) fn lives(&self) -> impl Iterator<Item = &Attributes> {
        self.attributes.values().chain(self.former.values().flatten())
    }

    pub(super) fn has_expired(&self, now_secs: i64) -> bool {
        self.attributes.last().expires_secs.is_some_and(|secs| secs <= now_secs)
    }
}

#[derive(Default)]
pub(super) struct Model {
    pub files: BTreeMap<Ino, File>,
    pub links: BTreeSet<(usize, usize)>,
    pub now: Moment,
    pub highest_ino: u64,
    /// Whether a block has been damaged or a write lost. Unlike a refusal by the disk, that outlasts a restart.
    pub has_lost_bytes: bool,
    pub has_damaged_table: bool,
}

impl Model {
    pub(super) fn file(&mut self, ino: Ino) -> &mut File {
        self.files.get_mut(&ino).expect("the model has the file")
    }

    pub(super) fn add(&mut self, ino: Ino, mut file: File) {
        assert!(ino.0 > self.highest_ino, "{ino:?} was used before");
        self.highest_ino = ino.0;
        file.name.0.insert(0, State { since: 0, is_firm: true, value: None });
        file.is_fragile = self.has_damaged_table && !file.is_directory;
        self.files.insert(ino, file);
    }

    pub(super) fn make_fragile(&mut self, inos: BTreeSet<Ino>) {
        for (ino, file) in &mut self.files {
            file.is_fragile |= inos.contains(ino) && !file.is_directory;
        }
    }

    pub(super) fn named(&self) -> impl Iterator<Item = (Ino, &Name, &File)> {
        self.files.iter().filter_map(|(&ino, file)| Some((ino, file.name.last().as_ref()?, file)))
    }

    pub(super) fn at(&self, name: &Name) -> Option<Ino> {
        self.named().find(|(_, other, _)| *other == name).map(|(ino, ..)| ino)
    }

    /// The names that lead to a directory, each with its inode, nearest first.
    pub(super) fn ancestry(&self, directory: Ino) -> impl Iterator<Item = (Ino, &Name)> {
        let named = |ino: Ino| Some((ino, self.files.get(&ino)?.name.last().as_ref()?));
        std::iter::successors(named(directory), move |(_, name)| named(name.0))
    }

    pub(super) fn path(&self, (parent, name): &Name) -> String {
        self.ancestry(*parent).fold(format!("/{name}"), |below, (_, (_, name))| format!("/{name}{below}"))
    }

    /// The ids that a change to `id` reaches.
    pub(super) fn reach(&self, id: usize) -> BTreeSet<usize> {
        let mut reached = BTreeSet::from([id]);
        for _ in IDS {
            let next: Vec<_> = self.links.iter().filter(|link| reached.contains(&link.0)).map(|link| link.1).collect();
            reached.extend(next);
        }
        reached
    }

    /// Returns a new moment for something that the engine did of its own accord. It cannot share the moment of the last
    /// operation, because a commit may have come between the two.
    pub(super) fn next_moment(&mut self) -> Moment {
        self.now += 1;
        self.now
    }

    /// Records the files that the engine has dropped, and fails if a reason is false. `has_refused` says whether a disk
    /// has refused anything since the store was mounted.
    pub(super) fn note_losses(&mut self, losses: Vec<(Ino, Option<Loss>)>, now_secs: i64, has_refused: bool) {
        for (ino, loss) in losses.into_iter().filter(|&(_, loss)| loss != Some(Loss::Removed)) {
            let now = self.next_moment();
            let Some(file) = self.files.get_mut(&ino) else { continue };
            let is_pinned = file.was_pinned && file.is_pinned();
            let is_allowed = match loss {
                Some(Loss::Removed) => true,
                Some(Loss::Overflowed) => false,
                None => !is_pinned,
                Some(Loss::Evicted) => !is_pinned && file.handles == 0,
                Some(Loss::Failed) => {
                    let may_fail_to_save = (has_refused || file.is_fragile) && file.has_unsaved_change();
                    !is_pinned && (file.has_failed_write || may_fail_to_save)
                }
                Some(Loss::Expired) => file.has_expired(now_secs) || file.name.last().is_none(),
                Some(Loss::Invalidated) => file.is_exposed || file.name.last().is_none(),
                Some(Loss::Damaged) => file.is_fragile,
            };
            assert!(is_allowed, "{ino:?} at {:?} was wrongly dropped: {loss:?}", file.name.last());
            match loss {
                Some(_) => file.drop_name(now),
                None => file.versions.allow(now, None),
            }
        }
        for file in self.files.values_mut() {
            file.was_pinned = file.is_pinned();
            file.has_failed_write &= file.is_held;
        }
    }

    /// Requires the engine to have found every file that was closed by `through`. The kernel reports no close, so the
    /// engine has to probe for them.
    pub(super) fn complete_closed_files(&mut self, through: Moment) {
        for file in self.files.values_mut() {
            if file.closed_at.take_if(|closed_at| *closed_at <= through).is_some() {
                file.complete_version(through);
            }
        }
    }

    pub(super) fn make_durable(&mut self, through: Moment) {
        self.files.retain(|_, file| {
            file.name.make_durable(through);
            file.versions.make_durable(through);
            file.attributes.make_durable(through);
            file.former.make_durable(through);
            file.handles > 0 || file.name.values().any(Option::is_some)
        });
    }
}
