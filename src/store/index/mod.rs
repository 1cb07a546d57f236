//! The six indexes: two placements of heads, each with more or less in RAM.
//!
//! | Heads in | Nothing in RAM | Some of it | All of it |
//! |---|---|---|---|
//! | the disk table | `basic`, `set` | `setmem-lru` | `setmem` |
//! | the log | | `log-lru` | `log` |

mod log;
mod packed;
mod positions;
mod saved_uses;
mod sets;
mod summary;
mod table;

pub(crate) use saved_uses::ROW_BYTES as USE_ROW_BYTES;
pub(crate) use table::{Staged, disk_of as table_disk_of};

use super::backing::{Backing, HeadRecord, Place, Stored};
use super::catalog::Catalog;
use super::ids::{Address, Key, SegmentId, Span};
use super::layout::Layout;
use crate::error::Result;

/// The most uses that an index remembers of a file.
pub(crate) const MAX_USES: u8 = 2;

/// Leads from a name to its head. It writes what it must not forget to the catalog, and claims its heads' room in the log.
pub(crate) trait Index: Send {
    /// Slots whose heads turn out to be damaged are emptied.
    fn find(&mut self, backing: &mut Backing, key: Key) -> Result<Option<Stored>>;

    /// The one head that can be that of `key`, and about how long it is, if RAM knows. With `is_use` it counts a use.
    fn head_location(&mut self, _backing: &Backing, _key: Key, _is_use: bool) -> Option<(Address, usize)> {
        None
    }

    /// Whether a head of this length can have a slot.
    fn fits(&self, head_bytes: usize) -> bool;

    /// The slots that `key` could have if their files were evicted, least valuable first. None if it has a free one.
    fn collision_victims(&mut self, backing: &mut Backing, key: Key) -> Result<Vec<u64>>;

    /// The head in a slot. A slot whose head is damaged is emptied.
    fn occupant(&mut self, backing: &mut Backing, slot: u64) -> Result<Option<Stored>>;

    /// The heads of a set. The rows that RAM has for it are written again, in case the catalog has lost them.
    fn occupants(&mut self, backing: &mut Backing, set: u64) -> Result<Vec<Stored>>;

    /// Gives a free slot, if there is one, to a head that was just appended to the log.
    fn insert(&mut self, backing: &mut Backing, key: Key, span: Span, uses: u8) -> Option<Place>;

    /// With `leaves_ghost`, `is_ghost` holds for the name until its slot is needed.
    fn remove(&mut self, backing: &mut Backing, key: Key, place: Place, leaves_ghost: bool);

    fn is_ghost(&self, key: Key) -> bool;

    /// The head at a place that this index gave. `None` if it is damaged.
    fn read(&mut self, backing: &mut Backing, place: Place) -> Result<Option<HeadRecord>>;

    /// The place of the head at `span`, if that is still the head of `key`.
    fn place_of(&mut self, backing: &mut Backing, key: Key, span: Span) -> Result<Option<Place>>;

    /// How often the file was used since its count was last lowered, if this index has the RAM to know.
    fn uses(&self, key: Key, place: Place) -> u8;

    fn note_use(&mut self, key: Key, place: Place);

    /// Counts a use of every slot in RAM that has the tag of `key`.
    fn note_use_of(&mut self, layout: &Layout, key: Key);

    /// How many rows of the catalog lag behind the counts of uses in RAM.
    fn unsaved_use_rows(&self) -> usize;

    /// Brings up to `max_rows` of them up to date.
    fn save_uses(&mut self, catalog: &mut Catalog, max_rows: usize);

    /// Empties every slot that leads into `segment`. It may look at every slot, so it is for damage only.
    fn sweep(&mut self, backing: &mut Backing, segment: SegmentId);

    /// Slots in use, if this index evicts by age when they run short.
    fn occupied(&self) -> Option<u64>;

    /// How many heads are on their way from the log to the disk table, and their room in the log.
    fn backlog(&self) -> (usize, u64) {
        (0, 0)
    }

    fn staging(&mut self) -> Option<&mut table::TableIndex> {
        None
    }
}

/// Builds the store's index from the catalog.
pub(crate) fn open(backing: &mut Backing) -> Result<Box<dyn Index>> {
    Ok(if backing.disks.layout.geometry.index.kind.has_table() {
        Box::new(table::TableIndex::open(backing)?)
    } else {
        Box::new(log::LogIndex::open(backing)?)
    })
}

/// The RAM that the index takes when it is full.
pub(crate) fn ram_bytes(layout: &Layout) -> u64 {
    let bits = if layout.geometry.index.kind.has_table() { summary::ram_bits(layout) } else { log::ram_bits(layout) };
    bits / 8
}
