//! What a disk table keeps in RAM: the marks of no sets, of the most recently used, or of all.

use smallvec::SmallVec;

use super::packed::{Packed, bits_for};
use super::sets::{Mark, Sets};
use crate::store::geometry::IndexKind;
use crate::store::layout::Layout;

/// With the two bits of state, this makes the 11 bits a slot of the HashCache paper.
pub(super) const TAG_BITS: u32 = 9;
/// Sets compete for RAM in groups of this many lines, each kept most recent first.
const LINES_PER_GROUP: u64 = 4;

pub(super) type Marks = SmallVec<[Mark; 16]>;

pub(super) enum Summary {
    None,
    Recent { groups: u64, owners: Packed, marks: Packed },
    All(Packed),
}

/// The groups of lines, and the bits that say which set of its group a line holds.
fn cache_shape(layout: &Layout) -> (u64, u32) {
    let groups = (layout.sets() * u64::from(layout.geometry.index.resident_percent) / 100 / LINES_PER_GROUP).max(1);
    (groups, bits_for(layout.sets().div_ceil(groups) + 1))
}

pub(super) fn ram_bits(layout: &Layout) -> u64 {
    let sets = Sets::new(layout, TAG_BITS);
    let set_bits = sets.ways * u64::from(sets.mark_bits());
    let (groups, owner_bits) = cache_shape(layout);
    match layout.geometry.index.kind {
        IndexKind::Setmem => sets.count * set_bits,
        IndexKind::SetmemLru => groups * LINES_PER_GROUP * (set_bits + u64::from(owner_bits)),
        _ => 0,
    }
}

impl Summary {
    pub(super) fn new(layout: &Layout, sets: Sets) -> Self {
        let (groups, owner_bits) = cache_shape(layout);
        let lines = groups * LINES_PER_GROUP;
        match layout.geometry.index.kind {
            IndexKind::Setmem => Self::All(Packed::new(sets.slot_count(), sets.mark_bits())),
            IndexKind::SetmemLru => {
                let marks = Packed::new(lines * sets.ways, sets.mark_bits());
                Self::Recent { groups, owners: Packed::new(lines, owner_bits), marks }
            }
            _ => Self::None,
        }
    }

    /// The marks, and where a set's start in them.
    fn locate(&self, sets: Sets, set: u64) -> Option<(&Packed, u64)> {
        match self {
            Self::None => None,
            Self::All(marks) => Some((marks, set * sets.ways)),
            Self::Recent { groups, owners, marks } => {
                let first = set % groups * LINES_PER_GROUP;
                let line = (first..first + LINES_PER_GROUP).find(|&line| owners.get(line) == set / groups + 1)?;
                Some((marks, line * sets.ways))
            }
        }
    }

    pub(super) fn marks(&self, sets: Sets, set: u64) -> Option<Marks> {
        let (marks, first) = self.locate(sets, set)?;
        Some((first..first + sets.ways).map(|nth| Mark::unpack(marks.get(nth))).collect())
    }

    /// A slot's mark, if it is in RAM.
    pub(super) fn mark(&self, sets: Sets, slot: u64) -> Option<Mark> {
        let (marks, first) = self.locate(sets, slot / sets.ways)?;
        Some(Mark::unpack(marks.get(first + slot % sets.ways)))
    }

    /// Changes a slot's mark, if it is in RAM.
    pub(super) fn update(&mut self, sets: Sets, slot: u64, change: impl FnOnce(Mark) -> Mark) {
        if let Some((_, first)) = self.locate(sets, slot / sets.ways)
            && let Self::All(marks) | Self::Recent { marks, .. } = self
        {
            let nth = first + slot % sets.ways;
            marks.set(nth, change(Mark::unpack(marks.get(nth))).pack());
        }
    }

    /// Makes a set the most recently used of its group.
    pub(super) fn keep(&mut self, sets: Sets, set: u64, fresh: &[Mark]) {
        let known = self.locate(sets, set).map(|(_, first)| first / sets.ways);
        let Self::Recent { groups, owners, marks } = self else { return };
        let first = set % *groups * LINES_PER_GROUP;
        let line = known.unwrap_or(first + LINES_PER_GROUP - 1);
        owners.set(line, set / *groups + 1);
        (line * sets.ways..).zip(fresh).for_each(|(nth, mark)| marks.set(nth, mark.pack()));
        owners.move_to_front(first, line + 1, 1);
        marks.move_to_front(first * sets.ways, (line + 1) * sets.ways, sets.ways);
    }
}
