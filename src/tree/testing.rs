//! What the unit tests of the components share.

use crate::simulation::fuzz::blank_disks;
use crate::store::budget::Budget;
use crate::store::directories::Directory;
use crate::store::ids::{Ino, Stamp};
use crate::store::meta::Meta;
use crate::store::record::Head;
use crate::store::{EvictionState, Store, Stored};
use crate::time::Time;

/// An empty store on simulated disks.
pub(super) fn blank_store() -> Store {
    let disks = blank_disks();
    Store::create(&disks, Budget::new(64 << 20, &disks.layout), &Directory::root(Time::default())).unwrap().0
}

/// The attributes of a regular file in the root.
pub(super) fn meta(name: &str) -> Meta {
    Meta::new(Ino::ROOT, name.as_bytes(), libc::S_IFREG | 0o644, (0, 0), Time::default())
}

/// The head of a new, empty file in the root.
pub(super) fn head(store: &mut Store, name: &str) -> Head {
    Head::new(store.new_ino(), meta(name), 0, Stamp::default())
}

/// Stores an empty file in the root.
pub(super) fn put(store: &mut Store, name: &str) -> Stored {
    let head = head(store, name);
    store.put(head, &[], None, EvictionState::default()).unwrap()
}
