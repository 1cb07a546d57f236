//! A model of the `log` index: two sets for each name, and ghosts in the free slots.

use foldhash::HashMap;

use super::Id;

/// The default of `--index-option ways`.
const WAYS: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Slot {
    #[default]
    Empty,
    Ghost(Id),
    Taken(Id),
}

/// A set and a way.
type Place = (u64, usize);

pub(super) struct Slots {
    set_count: u64,
    /// Only the sets that have been used are here, so that a large store costs no more than a small one.
    sets: HashMap<u64, [Slot; WAYS]>,
}

impl Slots {
    pub(super) fn new(slots: u64) -> Self {
        Self { set_count: (slots / WAYS as u64).max(1), sets: HashMap::default() }
    }

    fn sets_of(&self, id: Id) -> [u64; 2] {
        [id.0, id.0.rotate_left(32)].map(|hash| hash % self.set_count)
    }

    fn set(&self, set: u64) -> &[Slot; WAYS] {
        self.sets.get(&set).unwrap_or(&[Slot::Empty; WAYS])
    }

    fn put(&mut self, (set, way): Place, slot: Slot) {
        self.sets.entry(set).or_default()[way] = slot;
    }

    fn find(&self, id: Id, wanted: Slot) -> Option<Place> {
        self.sets_of(id).into_iter().find_map(|set| Some((set, self.set(set).iter().position(|&slot| slot == wanted)?)))
    }

    /// A free slot in the emptier set of `id`: an empty one before a ghost.
    fn free_slot(&self, id: Id) -> Option<Place> {
        let in_set = |set| {
            let slots = self.set(set);
            let free = (0..WAYS).filter(|&way| !matches!(slots[way], Slot::Taken(_)));
            let way =
                free.clone().min_by_key(|&way| (slots[way] != Slot::Empty, (way + id.0 as u8 as usize) % WAYS))?;
            Some((free.count(), (set, way)))
        };
        self.sets_of(id).into_iter().filter_map(in_set).max().map(|(_, place)| place)
    }

    /// The objects in the slots that `id` could have.
    pub(super) fn collision_victims(&self, id: Id) -> impl Iterator<Item = Id> {
        let slots = self.sets_of(id).into_iter().flat_map(|set| self.set(set));
        slots.filter_map(|slot| if let Slot::Taken(victim) = slot { Some(*victim) } else { None })
    }

    pub(super) fn is_ghost(&self, id: Id) -> bool {
        self.find(id, Slot::Ghost(id)).is_some()
    }

    /// Returns whether there was a slot, if need be by moving another file to its other set.
    pub(super) fn insert(&mut self, id: Id) -> bool {
        let place = self.find(id, Slot::Ghost(id)).or_else(|| self.free_slot(id)).or_else(|| {
            let (victim, to) = self.collision_victims(id).find_map(|victim| Some((victim, self.free_slot(victim)?)))?;
            let from = self.find(victim, Slot::Taken(victim));
            self.put(to, Slot::Taken(victim));
            from
        });
        place.map(|place| self.put(place, Slot::Taken(id))).is_some()
    }

    pub(super) fn remove(&mut self, id: Id, leaves_ghost: bool) {
        if let Some(place) = self.find(id, Slot::Taken(id)) {
            self.put(place, if leaves_ghost { Slot::Ghost(id) } else { Slot::Empty });
        }
    }
}
